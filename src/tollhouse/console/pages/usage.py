"""An organization's usage, from a month's charts down to one call's attempts."""

from collections.abc import Sequence
from typing import Any, cast, get_args

from fastapi import Response
from pydantic import BaseModel

from tollhouse.console import trends
from tollhouse.console.forms import validated
from tollhouse.console.table import ORG, get
from tollhouse.console.visit import PAGE_SIZE, Visit
from tollhouse.errors import NotFoundError
from tollhouse.metering import events, reports
from tollhouse.metering.events import EventQuery
from tollhouse.metering.fields import days_of_month
from tollhouse.metering.plans import calendar_of
from tollhouse.storage.transaction import Transaction
from tollhouse.web.csv_export import csv_response
from tollhouse.web.paging import Page

_GROUPINGS = [name for name in get_args(reports.Grouping) if name != "day"] + ["day"]
_FILTERS = [field.alias or name for name, field in EventQuery.model_fields.items() if name not in ("limit", "format")]


def offset_of(visit: Visit) -> int:
    """A ranking has no key to page by, so its cursor is a position."""
    cursor = visit.form.text("cursor")
    return int(cursor) if cursor.isdecimal() and len(cursor) < 10 else 0


def ranked_page(items: Sequence[Any], offset: int) -> Page[Any]:
    """`items` start at the offset."""
    return Page(items=list(items[:PAGE_SIZE]), next_cursor=str(offset + PAGE_SIZE) if len(items) > PAGE_SIZE else None)


@get(f"{ORG}/usage", "org:stats:read", feature="allow_reports")
def usage(visit: Visit) -> Response:
    by, offset = visit.form.text("by"), offset_of(visit)
    trends.catch_up(visit)
    with visit.access.read() as tx:
        days = trends.chosen_days(visit, tx)
        report = reports.usage(tx, days, cast(reports.Grouping, by) if by in _GROUPINGS else "model")
        if "csv" in visit.form:
            return _download(f"usage-{days.first}-{days.last}", report.columns, report.items)
        trend, spans = trends.trend_of(tx, days), trends.usual_spans(tx)
    rows = ranked_page((report.items[::-1] if by == "day" else report.items)[offset:], offset)
    return visit.page("usage.html", days=days, spans=spans, trend=trend, report=report, rows=rows, groupings=_GROUPINGS)


@get(f"{ORG}/usage/calls", "org:stats:read", feature="allow_reports")
def list_calls(visit: Visit) -> Response:
    filters = {name: value.strip() for name in _FILTERS if (value := visit.form.optional(name))}
    query = validated(EventQuery, filters | {"limit": PAGE_SIZE})
    trends.catch_up(visit)
    if "csv" in visit.form:
        return csv_response("usage-events.csv", events.CSV_COLUMNS, events.export_events(visit.access.read, query))
    with visit.access.read() as tx:
        calls = events.list_events(tx, query)
        names = _names(tx, calls.items)
    chips = {name: filters[name] for name in filters.keys() - {"cursor", "status", "request_id", "from", "to"}}
    return visit.page("calls.html", calls=calls, names=names, chips=chips, is_filtered=bool(filters))


@get(f"{ORG}/usage/calls/{{request_id}}", "org:stats:read", feature="allow_reports")
def show_call(visit: Visit) -> Response:
    trends.catch_up(visit)
    with visit.access.read() as tx:
        found = events.list_events(tx, validated(EventQuery, {"request_id": visit.path("request_id")})).items
        if not found:
            raise NotFoundError("There is no call with that id here.")
        names = _names(tx, found)
    snapshot = visit.snapshot()
    connections = {c.id: c.name for c in (*snapshot.org.connections, *snapshot.platform.connections)}
    return visit.page("call.html", call=found[0], names=names | connections)


@get(f"{ORG}/usage/statement", "org:stats:read", feature="allow_reports")
def statement(visit: Visit) -> Response:
    trends.catch_up(visit)
    with visit.access.read() as tx:
        report = reports.statement(tx, days_of_month(calendar_of(tx), visit.form.optional("month")))
    if "csv" in visit.form:
        return _download(f"statement-{report.month}", list(reports.StatementLine.model_fields), report.items)
    return visit.page("statement.html", statement=report)


@get(f"{ORG}/usage/compliance", "org:stats:read", feature="allow_reports")
def compliance(visit: Visit) -> Response:
    trends.catch_up(visit)
    with visit.access.read() as tx:
        days, spans = trends.chosen_days(visit, tx), trends.usual_spans(tx)
        report = reports.compliance(tx, days)
    if "csv" in visit.form:
        return _download(f"compliance-{days.first}-{days.last}", list(reports.Destination.model_fields), report.items)
    rows = ranked_page(report.items[offset_of(visit) :], offset_of(visit))
    return visit.page("compliance.html", days=days, spans=spans, rows=rows)


def _names(tx: Transaction, calls: Sequence[events.UsageEvent]) -> dict[str, str]:
    names: dict[str, str] = {}
    for group, field in (("user", "user_id"), ("key", "api_key_id"), ("orchestrator", "orchestrator_id")):
        names |= reports.names_of(tx, group, list(filter(None, {getattr(call, field) for call in calls})))
    return names


def _download(name: str, columns: Sequence[str], items: Sequence[BaseModel]) -> Response:
    return csv_response(f"{name}.csv", columns, ([getattr(item, column) for column in columns] for item in items))
