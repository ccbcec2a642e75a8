"""Calls and cost alone. Reading so few of a rollup's columns keeps a report over all organizations quick."""

from dataclasses import dataclass
from datetime import date
from decimal import Decimal
from typing import Any, Literal

from sqlalchemy import Select, case, func, select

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
_MOST_FIRST = _COST[0].desc(), _ROLLUP.org_id


def by_day(tx: Transaction, days: Days, dimension: Literal["is_byok", "model"]) -> list[DaySpend]:
    keys = _ROLLUP.day, _ROLLUP.value
    query = select(*keys, *_COUNTS, *_COST).where(*_within(days, dimension)).group_by(*keys)
    return [
        DaySpend(day, value, int(calls), int(errors), dollars(money.joined(*cost)))
        for day, value, calls, errors, *cost in tx.execute(query)
    ]


def top_spenders(tx: Transaction, days: Days, among: Select[str] | None, offset: int, limit: int) -> list[str]:
    """The organizations' ids. Ranking sums one column, which is quicker than summing all and keeping a few."""
    query = select(_ROLLUP.org_id).where(*_within(days, "is_byok")).group_by(_ROLLUP.org_id)
    if among is not None:
        query = query.having(func.min(_ROLLUP.org_id).in_(among))  # once for each organization, and not for each row
    return list(tx.scalars(query.order_by(*_MOST_FIRST).offset(offset).limit(limit)))


def by_organization(tx: Transaction, days: Days, org_ids: list[str] | None = None) -> list[OrgSpend]:
    is_own = _ROLLUP.value == "true"
    own = [func.sum(case((is_own, column), else_=0)) for column in (_ROLLUP.cost_millions, _ROLLUP.cost_rest)]
    query = select(_ROLLUP.org_id, *_COUNTS, *_COST, *own).where(*_within(days, "is_byok")).group_by(_ROLLUP.org_id)
    query = query if org_ids is None else query.where(_ROLLUP.org_id.in_(org_ids))
    found = []
    for row in tx.execute(query.order_by(*_MOST_FIRST)):
        total, own_cost = money.joined(row[3], row[4]), money.joined(row[5], row[6])
        found.append(OrgSpend(row[0], int(row[1]), int(row[2]), dollars(total - own_cost), dollars(own_cost)))
    return found


def _within(days: Days, dimension: str) -> tuple[Any, ...]:
    return _ROLLUP.dimension == dimension, _ROLLUP.day.between(days.first, days.last)
