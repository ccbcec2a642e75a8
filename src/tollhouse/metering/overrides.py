"""Prices that the platform or an organization sets, in place of list prices."""

from datetime import datetime
from decimal import Decimal
from typing import Annotated, Final

from pydantic import AfterValidator, BaseModel, Field
from sqlalchemy import func, select

from tollhouse.catalog.connections import live_connections
from tollhouse.errors import ConflictError
from tollhouse.metering import money
from tollhouse.metering.fields import Dollars, typed_dollars
from tollhouse.metering.money import dollars
from tollhouse.metering.tables import PriceRow
from tollhouse.providers.kinds import KINDS, find_kind, kind_named
from tollhouse.storage.transaction import Transaction
from tollhouse.tenancy.fields import Blankable
from tollhouse.web.schemas import Input, Name

MOST_PRICES = 5000  # of one owner; all of them are kept in memory

_MILLION: Final = 10**6
_RATES: Final = ("input", "output", "cache_read", "cache_write", "cache_write_1h")

Rate = Annotated[Decimal, typed_dollars(places=6, most=10**7), Field(description="US dollars a million tokens")]


class NewPrice(Input):
    provider: Annotated[
        Name,
        AfterValidator(lambda name: kind_named(name).name),
        Field(description="A kind, such as openai or openai-compatible"),
    ]
    model: Annotated[Name, AfterValidator(str.lower)]
    input_per_mtok: Rate
    output_per_mtok: Rate
    cache_read_per_mtok: Annotated[Rate | None, Blankable] = None
    cache_write_per_mtok: Annotated[Rate | None, Blankable] = None
    cache_write_1h_per_mtok: Annotated[Rate | None, Blankable] = None


class PriceView(BaseModel):
    id: str
    provider: str
    model: str
    input_per_mtok: Dollars
    output_per_mtok: Dollars
    cache_read_per_mtok: Dollars | None
    cache_write_per_mtok: Dollars | None
    cache_write_1h_per_mtok: Dollars | None
    created_at: datetime


def set_price(tx: Transaction, new: NewPrice) -> PriceRow:
    """Replaces the price of the same model, if there is one."""
    model = _providers_own_name(tx, new.provider, new.model)
    price = tx.scalar(select(PriceRow).filter_by(provider=new.provider, model=model))
    if price is None and (tx.scalar(select(func.count(PriceRow.id))) or 0) >= MOST_PRICES:
        raise ConflictError(f"There can be {MOST_PRICES:,} prices here. Delete one first.")
    price = price or PriceRow(provider=new.provider, model=model)
    for name in _RATES:
        rate = getattr(new, f"{name}_per_mtok")
        setattr(price, name, None if rate is None else money.from_dollars(rate) // _MILLION)
    tx.add(price)
    tx.flush()
    return price


def _providers_own_name(tx: Transaction, provider: str, model: str) -> str:
    """A price under the name that callers use, `slug/model`, would never apply."""
    prefix, _, rest = model.partition("/")
    kind = KINDS[provider]
    connection = tx.scalar(live_connections().filter_by(slug=prefix, provider=provider)) if rest else None
    is_slug = connection and model not in map(str.lower, connection.models)
    is_kind = find_kind(prefix) is kind and not kind.hosts_any_model  # groq/compound is a model's own name
    return rest if rest and (is_slug or is_kind) else model


def view_of(price: PriceRow) -> PriceView:
    rates = {name: getattr(price, name) for name in _RATES}
    shown = {f"{name}_per_mtok": None if rate is None else dollars(rate * _MILLION) for name, rate in rates.items()}
    return PriceView(id=price.id, provider=price.provider, model=price.model, created_at=price.created_at, **shown)
