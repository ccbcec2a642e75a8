"""Budgets as people set and read them."""

import time
from collections.abc import Sequence
from datetime import datetime
from decimal import Decimal
from typing import Annotated, Literal

from pydantic import BaseModel, Field
from sqlalchemy import func, select

from tollhouse.catalog.tables import OrchestratorRow
from tollhouse.errors import ConflictError, InvalidError, NotFoundError
from tollhouse.metering import money
from tollhouse.metering.calendar import Period, moment
from tollhouse.metering.claims import ceiling_claim
from tollhouse.metering.fields import Dollars, typed_dollars
from tollhouse.metering.meter import Meter
from tollhouse.metering.money import dollars
from tollhouse.metering.plans import ceiling_of
from tollhouse.metering.tables import BudgetRow
from tollhouse.storage.scope import PLATFORM
from tollhouse.storage.transaction import Transaction
from tollhouse.tenancy.fields import Blankable, Lower
from tollhouse.tenancy.tables import ApiKeyRow, MembershipRow
from tollhouse.web.schemas import Input, Output

MOST_BUDGETS = 10_000  # of one organization; all of them are kept in memory

Limit = Annotated[Decimal, typed_dollars(places=9, most=10**9), Field(description="US dollars; 0 allows no spending")]


class NewBudget(Input):
    scope: Annotated[Literal["org", "key", "user", "orchestrator"], Lower]
    scope_id: Annotated[Annotated[str, Field(max_length=36)] | None, Lower, Blankable] = None
    period: Annotated[Period, Lower]
    limit: Limit


class BudgetPatch(Input):
    period: Annotated[Period | None, Lower] = None
    limit: Limit | None = None


class Budget(BaseModel):
    id: str
    org_id: str
    scope: str
    scope_id: str | None
    period: Period
    limit: Dollars
    spent: Annotated[Dollars, Field(description="In the running period")]
    held: Annotated[Dollars, Field(description="The most that the calls under way can still cost")]
    resets_at: datetime | None
    created_at: datetime


class BudgetAlert(Output):
    id: str
    budget_id: Annotated[str | None, Field(description="Null for the tier's cap on platform spend")]
    subject: str
    period: str
    percent: int
    limit: str
    spent: str
    created_at: datetime


def create_budget(tx: Transaction, new: NewBudget) -> BudgetRow:
    if (tx.scalar(select(func.count(BudgetRow.id))) or 0) >= MOST_BUDGETS:
        raise ConflictError(f"An organization can have {MOST_BUDGETS:,} budgets. Delete one first.")
    budget = BudgetRow(scope=new.scope, scope_id=_checked_scope_id(tx, new))
    update_budget(tx, budget, BudgetPatch(period=new.period, limit=new.limit))
    tx.add(budget)
    return budget


def update_budget(tx: Transaction, budget: BudgetRow, patch: BudgetPatch) -> BudgetRow:
    if patch.period not in (None, budget.period):
        if twin := tx.scalar(
            select(BudgetRow.id).filter_by(scope=budget.scope, scope_id=budget.scope_id, period=patch.period)
        ):
            raise ConflictError(f"The budget {twin} has this scope and period already. Change its limit instead.")
        budget.period = str(patch.period)
    if patch.limit is not None:
        budget.limit_nanodollars = money.from_dollars(patch.limit) // 1000
    return budget


async def with_spend(meter: Meter, org_id: str, budgets: Sequence[BudgetRow]) -> list[Budget]:
    plan = await meter.plans.of_org(org_id)
    day, ceilings = plan.today(time.time()).day, [ceiling_of(budget) for budget in budgets]
    claims = [ceiling_claim(plan.key_of(ceiling, day), ceiling, 0) for ceiling in ceilings]
    shown = []
    for budget, claim, reading in zip(budgets, claims, await meter.limiter.measure(plan, claims), strict=True):
        meter.alerts.reached({claim.key: reading.used} if reading.used else {})  # a new one may be past 80% already
        bounds = plan.calendar.bounds(Period(budget.period), day)
        shown.append(
            Budget(
                id=budget.id,
                org_id=org_id,
                scope=budget.scope,
                scope_id=None if budget.scope == "org" else budget.scope_id,
                period=Period(budget.period),
                limit=dollars(budget.limit),
                spent=dollars(reading.used),
                held=dollars(reading.held),
                resets_at=moment(bounds[1]) if bounds else None,
                created_at=budget.created_at,
            )
        )
    return shown


def _checked_scope_id(tx: Transaction, new: NewBudget) -> str:
    if new.scope == "org":
        if new.scope_id not in (None, tx.org_id):
            raise InvalidError("scope_id: leave it out for the scope org.", field="scope_id")
        return tx.org_id
    if new.scope_id is None:
        raise InvalidError(f"scope_id: must be the id of the {new.scope}.", field="scope_id")
    if not _exists(tx, new.scope, new.scope_id):
        raise NotFoundError(f"scope_id: this organization has no {new.scope} with that id.", field="scope_id")
    return new.scope_id


def _exists(tx: Transaction, scope: str, scope_id: str | None) -> bool:
    if scope == "user":
        return tx.scalar(select(MembershipRow.id).where(MembershipRow.user_id == scope_id)) is not None
    if tx.get(OrchestratorRow if scope == "orchestrator" else ApiKeyRow, scope_id):
        return True
    with tx.reading(PLATFORM) as platform:  # a member's own key
        key = platform.get(ApiKeyRow, scope_id) if scope == "key" else None
    return key is not None and _exists(tx, "user", key.user_id)
