"""An organization's budgets."""

from collections.abc import Sequence
from typing import Annotated

from anyio import from_thread
from sqlalchemy import select

from tollhouse.metering import budgets
from tollhouse.metering.budgets import Budget, BudgetAlert, BudgetPatch, NewBudget
from tollhouse.metering.meter import Meter
from tollhouse.metering.tables import BudgetAlertRow, BudgetRow
from tollhouse.tenancy.guard import Access, Grant, guarded_router, requires
from tollhouse.web.paging import Page, Paging
from tollhouse.web.services import provided

router = guarded_router("/api/orgs/{org_id}/budgets", "Budgets")

TheMeter = Annotated[Meter, provided(Meter)]


@router.get("")
@requires("org:budgets:read")
def list_budgets(access: Access, meter: TheMeter, paging: Paging) -> Page[Budget]:
    with access.read() as tx:
        page = paging.fetch(tx, select(BudgetRow), BudgetRow.id, lambda row: row)
    return Page(items=_shown(access, meter, page.items), next_cursor=page.next_cursor)


@router.post("", status_code=201)
@requires("org:budgets:write")
def create_budget(access: Access, meter: TheMeter, new: NewBudget) -> Budget:
    """It counts what its period has already cost."""
    with access.write() as tx:
        budget = budgets.create_budget(tx, new)
    from_thread.run(meter.ledger.let_others_catch_up)
    return _shown(access, meter, [budget])[0]


@router.get("/alerts")
@requires("org:budgets:read")
def list_budget_alerts(access: Access, paging: Paging) -> Page[BudgetAlert]:
    """Each time that a budget reached 80% or 100%, newest first."""
    with access.read() as tx:
        return paging.fetch(
            tx, select(BudgetAlertRow), BudgetAlertRow.id, BudgetAlert.model_validate, newest_first=True
        )


@router.get("/{budget_id}")
@requires("org:budgets:read")
def get_budget(access: Access, meter: TheMeter, budget_id: str) -> Budget:
    with access.read() as tx:
        budget = tx.require(BudgetRow, budget_id, "budget")
    return _shown(access, meter, [budget])[0]


@router.patch("/{budget_id}")
@requires("org:budgets:write")
def update_budget(access: Access, meter: TheMeter, budget_id: str, patch: BudgetPatch) -> Budget:
    with access.write() as tx:
        budget = budgets.update_budget(tx, tx.require(BudgetRow, budget_id, "budget"), patch)
    return _shown(access, meter, [budget])[0]


@router.delete("/{budget_id}", status_code=204)
@requires("org:budgets:write")
def delete_budget(access: Access, budget_id: str) -> None:
    with access.write() as tx:
        tx.delete(tx.require(BudgetRow, budget_id, "budget"))


def _shown(access: Grant, meter: Meter, rows: Sequence[BudgetRow]) -> list[Budget]:
    return from_thread.run(budgets.with_spend, meter, access.org_id, rows)
