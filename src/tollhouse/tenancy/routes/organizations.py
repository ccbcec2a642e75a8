"""Organizations, as their members and as the platform's administrators see them."""

from tollhouse.ids import new_id
from tollhouse.storage.scope import Scope
from tollhouse.tenancy import organizations
from tollhouse.tenancy.guard import Access, guarded_router, requires
from tollhouse.tenancy.organizations import NewOrganization, Organization

router = guarded_router("/api", "Organizations")


@router.post("/admin/orgs", status_code=201)
@requires("system:orgs:create")
def create_organization(new: NewOrganization, access: Access) -> Organization:
    """Create an organization. It has no members yet."""
    with access.database.write(Scope(new_id()), access.actor) as tx:
        return Organization.model_validate(organizations.create_organization(tx, tx.org_id, new))
