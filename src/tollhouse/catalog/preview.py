"""What a write would change, found by making it, looking, and rolling it back."""

from collections.abc import Callable, Iterator
from itertools import islice
from typing import Literal

from sqlalchemy import select

from tollhouse.catalog.explanation import Explanation, explain
from tollhouse.catalog.loading import Loader
from tollhouse.catalog.tables import OrchestratorRow, SettingRow
from tollhouse.routing.presets import configured_services
from tollhouse.routing.resolve import Wish, resolve
from tollhouse.routing.snapshot import Organization, Platform, Snapshot
from tollhouse.storage.scope import ALL_TENANTS, PLATFORM_ID, Scope
from tollhouse.storage.transaction import Transaction
from tollhouse.tenancy.guard import Grant
from tollhouse.tenancy.tables import OrganizationRow
from tollhouse.web.schemas import Output

_MAX_ORGANIZATIONS = 200
_MAX_CHANGES = 200


class PlanChange(Output):
    """Where a call would be refused, `before` or `after` is the message."""

    kind: Literal["default", "orchestrator", "service"]
    name: str
    org_id: str | None  # None for an organization that has configured nothing
    before: Explanation | str
    after: Explanation | str


class Preview(Output):
    dry_run: Literal[True] = True
    changes: list[PlanChange]
    is_complete: bool  # a change to the platform is tried on the first 200 organizations that have presets or settings


def preview(access: Grant, loader: Loader, write: Callable[[Transaction], object]) -> Preview:
    is_platform = access.org_id == PLATFORM_ID

    def look(tx: Transaction) -> Snapshot:
        return Snapshot(loader.platform(tx), Organization() if is_platform else loader.organization(tx))

    with access.write(dry_run=True) as tx:
        before = look(tx)
        write(tx)
        after = look(tx)
    changes = list(_differences(None if is_platform else access.org_id, before, after))
    org_ids = _configured_organizations(access) if is_platform else []
    in_tenants = _in_organizations(access, loader, org_ids[:_MAX_ORGANIZATIONS], before.platform, after.platform)
    changes += islice(in_tenants, _MAX_CHANGES + 1)
    is_complete = len(org_ids) <= _MAX_ORGANIZATIONS and len(changes) <= _MAX_CHANGES
    return Preview(changes=changes[:_MAX_CHANGES], is_complete=is_complete)


def preset_names(*snapshots: Snapshot) -> list[str]:
    """The names by which stored choices are called."""
    orchestrators = (f"@orchestrator/{found.name}" for snapshot in snapshots for found in snapshot.org.orchestrators)
    services = configured_services(*(level for snapshot in snapshots for level in (snapshot.platform, snapshot.org)))
    return ["default", *dict.fromkeys(orchestrators), *(f"@service/{service}" for service in sorted(services))]


def _configured_organizations(access: Grant) -> list[str]:
    with access.database.read(ALL_TENANTS) as tx:
        org_id = OrganizationRow.org_id
        is_configured = org_id.in_(select(OrchestratorRow.org_id)) | org_id.in_(select(SettingRow.org_id))
        query = select(org_id).where(is_configured, ~OrganizationRow.is_deleted)
        return list(tx.scalars(query.order_by(org_id).limit(_MAX_ORGANIZATIONS + 1)))


def _in_organizations(
    access: Grant, loader: Loader, org_ids: list[str], before: Platform, after: Platform
) -> Iterator[PlanChange]:
    for org_id in org_ids:
        with access.database.read(Scope(org_id)) as tx:
            org = loader.organization(tx)
        yield from _differences(org_id, Snapshot(before, org), Snapshot(after, org))


def _differences(org_id: str | None, before: Snapshot, after: Snapshot) -> Iterator[PlanChange]:
    for name in preset_names(before, after):
        old, new = _outcome(before, name), _outcome(after, name)
        if old != new:
            kind, _, bare = name.removeprefix("@").partition("/")
            fields = {"kind": kind, "name": bare or name, "org_id": org_id, "before": old, "after": new}
            yield PlanChange.model_validate(fields)


def _outcome(snapshot: Snapshot, name: str) -> Explanation | str:
    plan = resolve(snapshot, None, Wish(name))
    return plan.refusal.message if plan.refusal else explain(plan).model_copy(update={"steps": []})
