"""Organizations, as their members and as the platform's administrators see them."""

from sqlalchemy import select

from tollhouse.ids import new_id
from tollhouse.storage.scope import ALL_TENANTS, Scope
from tollhouse.tenancy import organizations
from tollhouse.tenancy.erasure import erase_organization
from tollhouse.tenancy.guard import ANY_LOGIN, ANY_USER, Access, guarded_router, requires
from tollhouse.tenancy.organizations import (
    NewOrganization,
    Organization,
    OrganizationPatch,
    OwnMembership,
    OwnOrganization,
    ProfilePatch,
)
from tollhouse.tenancy.tables import OrganizationRow
from tollhouse.web.paging import Page, Paging

router = guarded_router("/api", "Organizations")


@router.get("/orgs")
@requires(ANY_LOGIN)
def list_my_organizations(access: Access, paging: Paging) -> Page[OwnOrganization]:
    """Your active organizations, each with your role. A `sys_admin` gets all, deleted ones too."""
    with access.database.read(ALL_TENANTS) as tx:
        return organizations.organizations_of(tx, access.caller, paging, every=access.caller.may("system:admin"))


@router.get("/me/orgs")
@requires(ANY_USER)
def list_my_memberships(access: Access, paging: Paging) -> Page[OwnMembership]:
    """Your memberships in active organizations."""
    with access.database.read(ALL_TENANTS) as tx:
        page = organizations.organizations_of(tx, access.caller, paging, every=False)
    return Page(items=[OwnMembership.model_validate(org) for org in page.items], next_cursor=page.next_cursor)


@router.get("/orgs/{org_id}")
@requires("org:read")
def get_profile(access: Access) -> Organization:
    """The organization's profile."""
    with access.read() as tx:
        return Organization.model_validate(organizations.current_organization(tx))


@router.patch("/orgs/{org_id}/profile")
@requires("org:write")
def update_profile(patch: ProfilePatch, access: Access) -> Organization:
    """Change the profile. The name, domain, tier and status are the platform's to change."""
    with access.write() as tx:
        return Organization.model_validate(organizations.update_organization(tx, patch))


@router.get("/admin/orgs")
@requires("system:orgs:create")
def list_organizations(access: Access, paging: Paging) -> Page[Organization]:
    """All organizations, deleted ones too."""
    with access.database.read(ALL_TENANTS) as tx:
        return paging.fetch(tx, select(OrganizationRow), OrganizationRow.org_id, Organization.model_validate)


@router.post("/admin/orgs", status_code=201)
@requires("system:orgs:create")
def create_organization(new: NewOrganization, access: Access) -> Organization:
    """Create an organization. It has no members yet."""
    with access.database.write(Scope(new_id()), access.actor) as tx:
        return Organization.model_validate(organizations.create_organization(tx, tx.org_id, new))


@router.get("/admin/orgs/{org_id}")
@requires("system:orgs:create")
def get_organization(access: Access) -> Organization:
    """Any organization, also a deleted one."""
    return get_profile(access)


@router.patch("/admin/orgs/{org_id}")
@requires("system:orgs:create")
def update_organization(patch: OrganizationPatch, access: Access) -> Organization:
    """Change any of an organization's fields. While it is inactive, its members and keys are shut out."""
    with access.write() as tx:
        return Organization.model_validate(organizations.update_organization(tx, patch))


@router.delete("/admin/orgs/{org_id}", status_code=204)
@requires("system:orgs:create")
def delete_organization(access: Access) -> None:
    """Hide an organization and stop its keys. Nothing is destroyed until it is erased."""
    with access.write() as tx:
        organizations.update_organization(tx, OrganizationPatch(is_deleted=True))


@router.post("/admin/orgs/{org_id}/erase")
@requires("system:admin")
def erase(access: Access) -> Organization:
    """Destroy a deleted organization's data key and what it stored, for good. Its totals and audit log stay."""
    return Organization.model_validate(erase_organization(access.database, access.org_id, access.actor))
