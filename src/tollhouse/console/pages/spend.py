"""What all organizations spend."""

from collections import Counter
from decimal import Decimal

from fastapi import Response
from sqlalchemy import or_, select

from tollhouse.console import trends
from tollhouse.console.pages.usage import offset_of, ranked_page
from tollhouse.console.table import PLATFORM, get
from tollhouse.console.visit import PAGE_SIZE, Visit
from tollhouse.metering import reports, spend
from tollhouse.metering.fields import Days
from tollhouse.storage.scope import ALL_TENANTS
from tollhouse.storage.transaction import Transaction
from tollhouse.tenancy.tables import OrganizationRow
from tollhouse.web.csv_export import csv_response


@get(f"{PLATFORM}/spend", "system:users:read")
def platform_spend(visit: Visit) -> Response:
    by, offset = "model" if visit.form.text("by") == "model" else "org", offset_of(visit)
    trends.catch_up(visit)
    with visit.access.database.read(ALL_TENANTS) as tx:
        days = trends.chosen_days(visit, tx)
        if "csv" in visit.form:
            return _download(tx, days)
        rows = _models(tx, days)[offset:] if by == "model" else _organizations(tx, days, visit.form.text("q"), offset)
        trend, spans = trends.trend_of(tx, days), trends.usual_spans(tx)
    return visit.page("spend.html", days=days, spans=spans, trend=trend, by=by, rows=ranked_page(rows, offset))


def _organizations(tx: Transaction, days: Days, words: str, offset: int) -> list[tuple[str, object]]:
    matches = (
        name.icontains(words.strip(), autoescape=True) for name in (OrganizationRow.name, OrganizationRow.domain)
    )
    search = select(OrganizationRow.org_id).where(or_(*matches)) if words.strip() else None
    rows = spend.by_organization(tx, days, spend.top_spenders(tx, days, search, offset, PAGE_SIZE + 1))
    names = reports.names_of(tx, "org", [row.org_id for row in rows])
    return [(names.get(row.org_id, "The platform's own tests"), row) for row in rows]


def _models(tx: Transaction, days: Days) -> list[tuple[str, object]]:
    calls, errors, costs = Counter[str](), Counter[str](), dict[str, Decimal]()
    for row in spend.by_day(tx, days, "model"):
        calls[row.value] += row.calls
        errors[row.value] += row.errors
        costs[row.value] = costs.get(row.value, Decimal()) + row.cost
    ranked = sorted(costs, key=lambda model: (costs[model], calls[model]), reverse=True)
    return [(model, {"calls": calls[model], "errors": errors[model], "cost": costs[model]}) for model in ranked]


def _download(tx: Transaction, days: Days) -> Response:
    rows = spend.by_organization(tx, days)
    names = reports.names_of(tx, "org", [row.org_id for row in rows])
    return csv_response(
        f"spend-{days.first}-{days.last}.csv",
        ["org", "name", "calls", "errors", "platform_cost", "byok_cost"],
        [[row.org_id, names.get(row.org_id), row.calls, row.errors, row.platform_cost, row.own_cost] for row in rows],
    )
