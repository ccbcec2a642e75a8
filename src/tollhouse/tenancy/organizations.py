"""Organizations: their profile, their status, and soft deletion."""

from datetime import datetime
from typing import Annotated, Any, Literal

from pydantic import Field, model_validator
from sqlalchemy import select

from tollhouse import typed
from tollhouse.errors import ConflictError, NotFoundError
from tollhouse.storage.engines import lock
from tollhouse.storage.scope import ALL_TENANTS
from tollhouse.storage.transaction import Transaction
from tollhouse.tenancy.callers import Caller
from tollhouse.tenancy.fields import (
    Blankable,
    Country,
    Email,
    Lower,
    OptionalDescription,
    OptionalName,
    Patch,
    Timezone,
    WebAddress,
    is_id,
)
from tollhouse.tenancy.permissions import ORG_ADMIN, SYS_ADMIN
from tollhouse.tenancy.tables import MembershipRow, OrganizationRow
from tollhouse.web.paging import Page, PageRequest
from tollhouse.web.schemas import Flag, Name, Output, Slug

Status = Annotated[Literal["active", "inactive"], Lower]
TierName = Annotated[str, Field(pattern=r"^[a-z0-9][a-z0-9_-]{0,62}$", examples=["pro"]), Lower]


class _Profile(Patch):
    clearable = frozenset({"display_name", "description", "contact_email", "website", "logo_url", "country"})

    display_name: OptionalName = None
    description: OptionalDescription = None
    contact_email: Annotated[Email | None, Blankable] = None
    website: Annotated[WebAddress | None, Blankable] = None
    logo_url: Annotated[WebAddress | None, Blankable] = None
    country: Annotated[Country | None, Blankable] = None
    timezone: Timezone | None = None


class ProfilePatch(_Profile):
    @model_validator(mode="before")
    @classmethod
    def _profile_only(cls, body: Any) -> Any:
        if isinstance(body, dict) and (fixed := sorted(body.keys() & {"name", "domain", "tier", "status"})):
            raise ValueError(f"{', '.join(fixed)}: only the platform's administrators can change this")
        return body


class NewOrganization(_Profile):
    name: Name
    domain: Slug
    tier: TierName = "free"
    status: Status = "active"


class OrganizationPatch(_Profile):
    name: Name | None = None
    domain: Slug | None = None
    tier: TierName | None = None
    status: Status | None = None
    is_deleted: Annotated[Flag | None, Field(description="false brings back one that has not been erased")] = None


class Organization(Output):
    org_id: str
    name: str
    display_name: str | None
    domain: str
    tier: str
    status: str
    description: str | None
    contact_email: str | None
    website: str | None
    logo_url: str | None
    country: str | None
    timezone: str
    is_deleted: bool
    erased_at: datetime | None
    created_at: datetime


class OwnOrganization(Organization):
    role: Annotated[str, Field(description="`org_admin` for a member who has the admin flag")]
    is_admin: bool


class OwnMembership(Output):
    org_id: str
    name: str
    display_name: str | None
    domain: str
    role: str
    is_admin: bool


def organizations_of(tx: Transaction, caller: Caller, paging: PageRequest, *, every: bool) -> Page[OwnOrganization]:
    """The active ones that the caller is a member of, or for a `sys_admin`, every one."""
    own = MembershipRow.user_id == caller.user_id
    roles = {
        row.org_id: ORG_ADMIN if row.is_admin else row.role for row in tx.scalars(select(MembershipRow).where(own))
    }
    query = select(OrganizationRow)
    if not every:
        query = query.join(MembershipRow, MembershipRow.org_id == OrganizationRow.org_id)
        query = query.where(own, OrganizationRow.status == "active", ~OrganizationRow.is_deleted)

    def present(org: OrganizationRow) -> OwnOrganization:
        role = roles.get(org.org_id, SYS_ADMIN)
        return OwnOrganization.model_validate(vars(org) | {"role": role, "is_admin": role in (ORG_ADMIN, SYS_ADMIN)})

    return paging.fetch(tx, query, OrganizationRow.org_id, present)


def find_organization(tx: Transaction, id_or_domain: str) -> OrganizationRow:
    name = typed.trimmed(id_or_domain).lower()
    column = OrganizationRow.org_id if is_id(name) else OrganizationRow.domain
    org = tx.scalar(select(OrganizationRow).where(column == name)) if name.isprintable() else None
    if org is None:
        raise NotFoundError("There is no organization with that id or domain.")
    return org


def create_organization(tx: Transaction, org_id: str, new: NewOrganization) -> OrganizationRow:
    _claim_domain(tx, new.domain)
    org = OrganizationRow(org_id=org_id, **new.model_dump(exclude_none=True))
    tx.add(org)
    tx.flush()
    return org


def current_organization(tx: Transaction) -> OrganizationRow:
    return tx.require(OrganizationRow, tx.org_id, "organization")


def update_organization(tx: Transaction, patch: ProfilePatch | OrganizationPatch) -> OrganizationRow:
    org, changes = current_organization(tx), patch.given()
    if org.erased_at and changes.get("is_deleted") is False:
        raise ConflictError("This organization was erased, so it cannot be brought back.", field="is_deleted")
    if changes.get("domain", org.domain) != org.domain:
        _claim_domain(tx, changes["domain"])
    patch.apply_to(org)
    return org


def _claim_domain(tx: Transaction, domain: str) -> None:
    lock(tx.connection(), "domains")
    with tx.reading(ALL_TENANTS) as tenants:
        holder = tenants.scalar(select(OrganizationRow).where(OrganizationRow.domain == domain))
    if holder:
        whose = "a deleted organization" if holder.is_deleted else "another organization"
        raise ConflictError(f"domain: {domain} is taken by {whose}. Choose another.", field="domain")


def require_undeleted(tx: Transaction) -> None:
    """For a write that comes long after its request was let in: it must not refill an erased organization."""
    if current_organization(tx).is_deleted:
        raise NotFoundError("This organization was deleted.")
