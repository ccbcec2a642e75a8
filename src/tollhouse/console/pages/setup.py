"""From an empty install to a first call."""

from anyio import from_thread
from fastapi import Response
from sqlalchemy import select

from tollhouse.console import choices, cookies
from tollhouse.console.pages.entrance import caller_in
from tollhouse.console.snippets import snippets
from tollhouse.console.table import PLATFORM, get
from tollhouse.console.visit import Visit
from tollhouse.providers.kinds import KINDS
from tollhouse.routing.snapshot import Organization, Snapshot
from tollhouse.storage.scope import ALL_TENANTS
from tollhouse.tenancy.callers import NOBODY
from tollhouse.tenancy.tables import OrganizationRow


@get(f"{PLATFORM}/setup", "system:providers:write")
def setup(visit: Visit) -> Response:
    snapshot = Snapshot(visit.snapshot().platform, Organization(is_operators_own=True))
    with visit.access.database.read(ALL_TENANTS) as tx:
        org_id = tx.scalar(select(OrganizationRow.org_id).where(OrganizationRow.domain == "default"))
    model = choices.example_model(snapshot)
    return visit.page(
        "setup.html",
        snapshot=snapshot,
        kinds=KINDS,
        is_connected=model != "demo/echo",
        in_default=from_thread.run(caller_in, visit, org_id) if org_id else NOBODY,
        snippets=snippets(cookies.base_url(visit.request), model),
    )
