"""The audit log."""

from fastapi import Response
from sqlalchemy import select

from tollhouse.console.forms import validated
from tollhouse.console.table import ORG, PLATFORM, get
from tollhouse.console.visit import Visit
from tollhouse.storage.scope import ALL_TENANTS, Scope
from tollhouse.tenancy import audit_search
from tollhouse.tenancy.audit_search import AuditEntry, AuditFilter
from tollhouse.tenancy.tables import OrganizationRow
from tollhouse.web.csv_export import csv_response

_IN_ORGANIZATIONS = (
    *("api_key", "budget", "central_point", "connection", "invitation", "membership", "model", "orchestrator"),
    *("organization", "price", "role", "setting"),
)


@get(f"{ORG}/audit", "org:audit:read", feature="allow_reports")
@get(f"{PLATFORM}/audit", "system:admin")
def audit_log(visit: Visit) -> Response:
    filters = {name: visit.form.text(name) for name in ("object_type", "object_id", "user_id", "from", "to")}
    wanted, scope = validated(AuditFilter, filters), ALL_TENANTS if visit.is_platform else Scope(visit.access.org_id)
    if "csv" in visit.form:
        rows = audit_search.export(lambda: visit.access.database.read(scope), wanted)
        return csv_response("audit.csv", list(AuditEntry.model_fields), rows)
    with visit.access.database.read(scope) as tx:
        entries = audit_search.search(tx, wanted, visit.paging)
        named = select(OrganizationRow).where(OrganizationRow.org_id.in_({entry.org_id for entry in entries.items}))
        orgs = {org.org_id: org.name for org in tx.scalars(named)}
    kinds = sorted([*_IN_ORGANIZATIONS, *(("login", "user") if visit.is_platform else ())])
    return visit.page("audit.html", entries=entries, orgs=orgs, kinds=kinds)
