"""Calls and cost alone. Reading so few of a rollup's columns keeps a report over all organizations quick."""

from dataclasses import dataclass
from datetime import date
from decimal import Decimal
from typing import Any, Literal

from sqlalchemy import case, func, select

from tollhouse.metering import money
from tollhouse.metering.fields import Days
from tollhouse.metering.money import dollars
from tollhouse.metering.tables import UsageRollupRow
from tollhouse.storage.transaction import Transaction


@dataclass(frozen=True, slots=True)
class DaySpend:
    day: date
    value: str  # of the dimension
    calls: int
    errors: int
    cost: Decimal


@dataclass(frozen=True, slots=True)
class OrgSpend:
    org_id: str
    calls: int
    errors: int
    platform_cost: Decimal
    own_cost: Decimal


_ROLLUP = UsageRollupRow
_COUNTS = func.sum(_ROLLUP.calls), func.sum(_ROLLUP.errors)
_COST = func.sum(_ROLLUP.cost_millions), func.sum(_ROLLUP.cost_rest)


def by_day(tx: Transaction, days: Days, dimension: Literal["is_byok", "model"]) -> list[DaySpend]:
    keys = _ROLLUP.day, _ROLLUP.value
    query = select(*keys, *_COUNTS, *_COST).where(*_within(days, dimension)).group_by(*keys)
    return [
        DaySpend(day, value, int(calls), int(errors), dollars(money.joined(*cost)))
        for day, value, calls, errors, *cost in tx.execute(query)
    ]


def by_organization(tx: Transaction, days: Days, search: Any, offset: int, limit: int | None) -> list[OrgSpend]:
    """Those that spent the most come first. `search` is a query for the ids to keep to, or None."""
    is_own = _ROLLUP.value == "true"
    own = [func.sum(case((is_own, column), else_=0)) for column in (_ROLLUP.cost_millions, _ROLLUP.cost_rest)]
    query = select(_ROLLUP.org_id, *_COUNTS, *_COST, *own).where(*_within(days, "is_byok")).group_by(_ROLLUP.org_id)
    query = query if search is None else query.where(_ROLLUP.org_id.in_(search))
    found = []
    for row in tx.execute(query.order_by(_COST[0].desc(), _ROLLUP.org_id).offset(offset).limit(limit)):
        total, own_cost = money.joined(row[3], row[4]), money.joined(row[5], row[6])
        found.append(OrgSpend(row[0], int(row[1]), int(row[2]), dollars(total - own_cost), dollars(own_cost)))
    return found


def _within(days: Days, dimension: str) -> tuple[Any, ...]:
    return _ROLLUP.dimension == dimension, _ROLLUP.day.between(days.first, days.last)
