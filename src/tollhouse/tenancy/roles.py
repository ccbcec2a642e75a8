"""Custom roles, an organization's or the platform's, as the transaction's scope says."""

from collections.abc import Iterable
from datetime import datetime

from sqlalchemy import Text, cast, select

from tollhouse.errors import ConflictError, ForbiddenError, InvalidError, NotFoundError
from tollhouse.storage.scope import PLATFORM_ID
from tollhouse.storage.tables import now
from tollhouse.storage.transaction import Transaction
from tollhouse.tenancy.callers import Caller
from tollhouse.tenancy.fields import OptionalDescription, Patch, Permissions, is_id
from tollhouse.tenancy.permissions import (
    ALL_PERMISSIONS,
    ORG_PERMISSIONS,
    ORG_ROLES,
    PLATFORM_ROLES,
    ROLE_ALIASES,
    expand,
)
from tollhouse.tenancy.tables import InvitationRow, MembershipRow, RoleRow, UserRow
from tollhouse.web.schemas import Input, Name, Output

_MAX_ROLES = 200


class NewRole(Input):
    name: Name
    permissions: Permissions
    description: OptionalDescription = None


class RolePatch(Patch):
    clearable = frozenset({"description"})

    name: Name | None = None
    permissions: Permissions | None = None
    description: OptionalDescription = None


class Role(Output):
    id: str
    name: str
    description: str | None
    permissions: list[str]
    created_at: datetime


def create_role(tx: Transaction, caller: Caller, new: NewRole) -> RoleRow:
    _check_permissions(tx, caller, new.permissions, "make this role")
    others = tx.scalars(select(RoleRow.name)).all()
    _check_name(new.name, others)
    if len(others) >= _MAX_ROLES:
        raise ConflictError(f"There are {_MAX_ROLES} custom roles already. Delete one first.")
    role = RoleRow(**new.model_dump())
    tx.add(role)
    tx.flush()
    return role


def update_role(tx: Transaction, caller: Caller, role_id: str, patch: RolePatch) -> RoleRow:
    role = tx.require(RoleRow, role_id, "role")
    _check_permissions(tx, caller, role.permissions + (patch.permissions or []), "change this role")
    if patch.name and patch.name != role.name:
        _check_name(patch.name, tx.scalars(select(RoleRow.name).where(RoleRow.id != role.id)).all())
        for holder in _holders(tx, role.name):
            if isinstance(holder, UserRow):
                holder.roles = [patch.name if name == role.name else name for name in holder.roles]
            else:
                holder.role = patch.name
    patch.apply_to(role)
    return role


def delete_role(tx: Transaction, caller: Caller, role_id: str) -> None:
    role = tx.require(RoleRow, role_id, "role")
    _check_permissions(tx, caller, role.permissions, "delete this role")
    if holders := _holders(tx, role.name):
        raise ConflictError(f"This role is in use by {len(holders)} people or invitations. Give them another first.")
    tx.delete(role)


def find_role(tx: Transaction, typed_name: str, field: str = "role") -> str:
    """The stored name of a built-in or custom role, from its name in any letter case, or from its id."""
    built_in = PLATFORM_ROLES if tx.org_id == PLATFORM_ID else ORG_ROLES
    custom = tx.scalars(select(RoleRow)).all()
    names = {_folded(name): name for name in (*built_in, *(role.name for role in custom))}
    names |= {_folded(role.id): role.name for role in custom}
    if name := names.get(ROLE_ALIASES.get(_folded(typed_name), _folded(typed_name))):
        return name
    if is_id(typed_name):
        raise NotFoundError("There is no role with that id here.", field=field)
    choices = ", ".join([*built_in, *(role.name for role in custom[:10])])
    raise InvalidError(f"{field}: there is no such role here. Choose from {choices}.", field=field)


def staff(tx: Transaction) -> list[UserRow]:
    """Everyone who has a platform role."""
    return list(tx.scalars(select(UserRow).where(cast(UserRow.roles, Text) != "[]")))


def _holders(tx: Transaction, name: str) -> list[UserRow | MembershipRow | InvitationRow]:
    if tx.org_id == PLATFORM_ID:
        return [user for user in staff(tx) if name in user.roles]
    return [
        *tx.scalars(select(MembershipRow).where(MembershipRow.role == name)),
        *tx.scalars(select(InvitationRow).where(InvitationRow.role == name, InvitationRow.expires_at > now())),
    ]


def _check_permissions(tx: Transaction, caller: Caller, scopes: list[str], deed: str) -> None:
    possible = ALL_PERMISSIONS if tx.org_id == PLATFORM_ID else ORG_PERMISSIONS
    for scope in scopes:
        if not expand([scope]) & possible:
            raise ForbiddenError(f"permissions: an organization's role can never hold {scope}.", field="permissions")
    caller.require_to_empower(expand(scopes) & possible, deed)


def _check_name(name: str, others: Iterable[str]) -> None:
    if is_id(name):
        raise InvalidError("name: must not look like an id.", field="name")
    if _folded(name) in map(_folded, (*PLATFORM_ROLES, *ROLE_ALIASES, *ORG_ROLES, *others)):
        raise ConflictError("name: a role with this name exists already. Choose another.", field="name")


def _folded(name: str) -> str:
    return name.casefold().replace(" ", "_").replace("-", "_")
