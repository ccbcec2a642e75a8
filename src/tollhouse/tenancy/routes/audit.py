"""The audit log."""

from typing import Annotated

from fastapi import Query, Response

from tollhouse.storage.scope import ALL_TENANTS, Scope
from tollhouse.tenancy import audit_search
from tollhouse.tenancy.audit_search import AuditEntry, AuditFilter, PlatformAuditFilter
from tollhouse.tenancy.guard import Access, guarded_router, requires
from tollhouse.web.csv_export import ALSO_CSV, csv_response
from tollhouse.web.paging import Page, PageRequest

router = guarded_router("/api", "Audit")


@router.get("/orgs/{org_id}/audit", response_model=Page[AuditEntry], responses=ALSO_CSV)
@requires("org:audit:read", feature="allow_reports")
def read_audit_log(access: Access, wanted: Annotated[AuditFilter, Query()]) -> Page[AuditEntry] | Response:
    """What was changed in the organization, by whom and from where, newest first."""
    return _answer(access, Scope(access.org_id), wanted)


@router.get("/admin/audit", response_model=Page[AuditEntry], responses=ALSO_CSV)
@requires("system:admin")
def read_all_audit_logs(access: Access, wanted: Annotated[PlatformAuditFilter, Query()]) -> Page[AuditEntry] | Response:
    """The entries of every organization, and the platform's own, which include logins."""
    return _answer(access, ALL_TENANTS, wanted)


def _answer(access: Access, scope: Scope, wanted: AuditFilter) -> Page[AuditEntry] | Response:
    if wanted.format == "csv":
        rows = audit_search.export(lambda: access.database.read(scope), wanted)
        return csv_response("audit.csv", list(AuditEntry.model_fields), rows)
    with access.database.read(scope) as tx:
        return audit_search.search(tx, wanted, PageRequest(wanted.limit, wanted.cursor))
