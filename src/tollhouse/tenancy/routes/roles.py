"""Permissions and roles."""

from sqlalchemy import select

from tollhouse.tenancy import roles
from tollhouse.tenancy.guard import ANY_CALLER, Access, guarded_router, requires
from tollhouse.tenancy.permissions import ALL_PERMISSIONS, ORG_ROLES, PLATFORM_ROLES
from tollhouse.tenancy.roles import NewRole, Role, RolePatch
from tollhouse.tenancy.tables import RoleRow
from tollhouse.web.paging import Page, Paging
from tollhouse.web.schemas import Output

router = guarded_router("/api", "Roles")


class PermissionList(Output):
    permissions: list[str]
    platform_roles: dict[str, list[str]]
    organization_roles: dict[str, list[str]]


@router.get("/permissions")
@requires(ANY_CALLER)
async def list_permissions() -> PermissionList:
    """Every permission, and what each built-in role holds."""
    return PermissionList(
        permissions=sorted(ALL_PERMISSIONS),
        platform_roles={name: sorted(held) for name, held in PLATFORM_ROLES.items()},
        organization_roles={name: sorted(held) for name, held in ORG_ROLES.items()},
    )


def _add_routes(path: str, area: str) -> None:
    @router.get(path)
    @requires(f"{area}:roles:read")
    def list_roles(access: Access, paging: Paging) -> Page[Role]:
        """The custom roles. GET /api/permissions has the built-in ones."""
        with access.read() as tx:
            return paging.fetch(tx, select(RoleRow), RoleRow.id, Role.model_validate)

    @router.post(path, status_code=201)
    @requires(f"{area}:roles:write")
    def create_role(new: NewRole, access: Access) -> Role:
        """Make a role from permissions that you hold yourself."""
        with access.write() as tx:
            return Role.model_validate(roles.create_role(tx, access.caller, new))

    @router.get(path + "/{role_id}")
    @requires(f"{area}:roles:read")
    def get_role(role_id: str, access: Access) -> Role:
        """One custom role."""
        with access.read() as tx:
            return Role.model_validate(tx.require(RoleRow, role_id, "role"))

    @router.patch(path + "/{role_id}")
    @requires(f"{area}:roles:write")
    def update_role(role_id: str, patch: RolePatch, access: Access) -> Role:
        """Change a role, at once, for all who have it."""
        with access.write() as tx:
            return Role.model_validate(roles.update_role(tx, access.caller, role_id, patch))

    @router.delete(path + "/{role_id}", status_code=204)
    @requires(f"{area}:roles:write")
    def delete_role(role_id: str, access: Access) -> None:
        """Delete a role that nobody has."""
        with access.write() as tx:
            roles.delete_role(tx, access.caller, role_id)


_add_routes("/orgs/{org_id}/roles", "org")
_add_routes("/admin/roles", "system")
