"""Budgets, as meters."""

from collections.abc import Collection, Sequence

from anyio import from_thread
from fastapi import Response
from sqlalchemy import select

from tollhouse.catalog.tables import OrchestratorRow
from tollhouse.console.table import ORG, get, post
from tollhouse.console.visit import Visit
from tollhouse.metering import budgets
from tollhouse.metering.meter import Meter
from tollhouse.metering.reports import names_of
from tollhouse.metering.tables import BudgetAlertRow, BudgetRow
from tollhouse.storage.transaction import Transaction
from tollhouse.tenancy.api_keys import live_keys
from tollhouse.tenancy.tables import ApiKeyRow, MembershipRow, UserRow

_MOST_CHOICES = 1000


def meters(visit: Visit, rows: Sequence[BudgetRow]) -> list[tuple[str, budgets.Budget]]:
    """Each with the name of what it limits."""
    with visit.access.read() as tx:
        names = _names(tx, rows)
    shown = from_thread.run(budgets.with_spend, visit.service(Meter), visit.access.org_id, rows)
    return [(names.get(budget.scope_id or "org", f"A removed {budget.scope}"), budget) for budget in shown]


@get(f"{ORG}/budgets", "org:budgets:read")
def list_budgets(visit: Visit) -> Response:
    query, scope = select(BudgetRow), visit.form.optional("scope")
    with visit.access.read() as tx:
        listed = visit.listed(tx, query.where(BudgetRow.scope == scope) if scope else query, BudgetRow.id)
        alerts = tx.scalars(select(BudgetAlertRow).order_by(BudgetAlertRow.id.desc()).limit(8)).all()
        subjects = _subjects(tx, visit.caller.permissions)
    return visit.page("budgets.html", page=listed, meters=meters(visit, listed.items), alerts=alerts, subjects=subjects)


@post(f"{ORG}/budgets", "org:budgets:write")
def create_budget(visit: Visit) -> Response:
    scope, _, scope_id = visit.form.text("scope").partition(":")
    new = visit.form.read(budgets.NewBudget, "period", "limit", scope=scope, scope_id=scope_id)
    with visit.access.write() as tx:
        budgets.create_budget(tx, new)
    return visit.done("budgets", "Budget set.")


@post(f"{ORG}/budgets/{{budget_id}}", "org:budgets:write")
def update_budget(visit: Visit) -> Response:
    patch = visit.form.read(budgets.BudgetPatch, "period", "limit")
    with visit.access.write() as tx:
        budgets.update_budget(tx, tx.require(BudgetRow, visit.path("budget_id"), "budget"), patch)
    return visit.done("budgets", "Budget saved.")


@post(f"{ORG}/budgets/{{budget_id}}/delete", "org:budgets:write")
def delete_budget(visit: Visit) -> Response:
    with visit.access.write() as tx:
        tx.delete(tx.require(BudgetRow, visit.path("budget_id"), "budget"))
    return visit.done("budgets", "Budget deleted.")


def _names(tx: Transaction, rows: Sequence[BudgetRow]) -> dict[str, str]:
    names = {"org": "Whole organization"}
    for scope in ("key", "user", "orchestrator"):
        names |= names_of(tx, scope, [row.scope_id for row in rows if row.scope == scope])
    return names


def _subjects(tx: Transaction, permissions: Collection[str]) -> dict[str, list[tuple[str, str]]]:
    """What a new budget can be for, of the things that the visitor may list."""
    keys = live_keys().with_only_columns(ApiKeyRow.id, ApiKeyRow.name)
    people = select(MembershipRow.user_id, UserRow.email).join(MembershipRow.user)
    groups = {
        "API keys": ("key", "api-keys", keys),
        "Members": ("user", "members", people),
        "Orchestrators": ("orchestrator", "orchestrators", select(OrchestratorRow.id, OrchestratorRow.name)),
    }
    return {
        title: [(f"{scope}:{found}", name) for found, name in tx.execute(query.limit(_MOST_CHOICES))]
        for title, (scope, subject, query) in groups.items()
        if f"org:{subject}:read" in permissions
    }
