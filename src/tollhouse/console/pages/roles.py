"""Custom roles, an organization's and the platform's."""

from collections.abc import Mapping

from fastapi import Response
from sqlalchemy import select

from tollhouse.console.table import ORG, PLATFORM, get, post
from tollhouse.console.visit import Visit
from tollhouse.console.wording import label
from tollhouse.storage.scope import PLATFORM_ID
from tollhouse.storage.transaction import Transaction
from tollhouse.tenancy import roles
from tollhouse.tenancy.callers import Caller
from tollhouse.tenancy.permissions import ALL_PERMISSIONS, ORG_PERMISSIONS, ORG_ROLES, PLATFORM_ROLES, expand
from tollhouse.tenancy.tables import RoleRow


def role_choices(tx: Transaction, caller: Caller) -> dict[str, str]:
    may_read = caller.may("system:roles:read" if tx.org_id == PLATFORM_ID else "org:roles:read")
    custom = tx.scalars(select(RoleRow.name).order_by(RoleRow.name)).all() if may_read else []
    return {name: label(name) for name in _built_in(tx)} | {name: name for name in custom}


@get(f"{ORG}/roles", "org:roles:read")
@get(f"{PLATFORM}/roles", "system:roles:read")
def list_roles(visit: Visit) -> Response:
    possible = sorted(ALL_PERMISSIONS if visit.is_platform else ORG_PERMISSIONS)
    with visit.access.read() as tx:
        custom = visit.listed(tx, select(RoleRow), RoleRow.id, RoleRow.name)
        return visit.page("roles.html", roles=custom, built_in=_built_in(tx), possible=possible, expand=expand)


@post(f"{ORG}/roles", "org:roles:write")
@post(f"{ORG}/roles/{{role_id}}", "org:roles:write")
@post(f"{PLATFORM}/roles", "system:roles:write")
@post(f"{PLATFORM}/roles/{{role_id}}", "system:roles:write")
def save_role(visit: Visit) -> Response:
    new = visit.form.read(roles.NewRole, "name", "description", permissions=visit.form.many("permissions"))
    with visit.access.write() as tx:
        if role_id := visit.path("role_id"):
            roles.update_role(tx, visit.caller, role_id, roles.RolePatch(**dict(new)))
        else:
            roles.create_role(tx, visit.caller, new)
    return visit.done("roles", "Role saved.")


@post(f"{ORG}/roles/{{role_id}}/delete", "org:roles:write")
@post(f"{PLATFORM}/roles/{{role_id}}/delete", "system:roles:write")
def delete_role(visit: Visit) -> Response:
    with visit.access.write() as tx:
        roles.delete_role(tx, visit.caller, visit.path("role_id"))
    return visit.done("roles", "Role deleted.")


def _built_in(tx: Transaction) -> Mapping[str, frozenset[str]]:
    return PLATFORM_ROLES if tx.org_id == PLATFORM_ID else ORG_ROLES
