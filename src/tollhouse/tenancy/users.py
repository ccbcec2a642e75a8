"""People's accounts, as the platform's administrators and their owners change them."""

from datetime import datetime
from typing import Annotated

from pydantic import AliasChoices, BeforeValidator, Field
from sqlalchemy import select

from tollhouse.errors import ConflictError, ForbiddenError
from tollhouse.storage.engines import lock
from tollhouse.storage.tables import now
from tollhouse.storage.transaction import Transaction
from tollhouse.tenancy.api_keys import live_keys
from tollhouse.tenancy.callers import NOBODY, Caller
from tollhouse.tenancy.fields import Email, NewPassword, OptionalName, Password, Patch, split_at_commas
from tollhouse.tenancy.logins import end_logins
from tollhouse.tenancy.permissions import SYS_ADMIN
from tollhouse.tenancy.rights import platform_permissions, rights_of_user
from tollhouse.tenancy.roles import find_role, staff
from tollhouse.tenancy.tables import UserRow
from tollhouse.web.schemas import Flag, Input, Name, Output

RoleNames = Annotated[list[Name], Field(max_length=50), BeforeValidator(split_at_commas)]


class NewUser(Input):
    email: Email
    password: NewPassword
    name: OptionalName = None
    roles: RoleNames = Field(default=[], description="Platform roles")


class UserPatch(Patch):
    clearable = frozenset({"name"})

    email: Email | None = None
    password: NewPassword | None = Field(None, description="Ends the user's logins and revokes their keys")
    name: OptionalName = None
    roles: RoleNames | None = None
    is_active: Flag | None = None
    is_vouched: Flag | None = Field(None, description="Whether you know that the address is this person's")


class OwnPatch(Patch):
    clearable = frozenset({"name"})

    name: OptionalName = None
    password: NewPassword | None = Field(None, validation_alias=AliasChoices("password", "new_password"))
    current_password: Password | None = Field(None, description="Needed to change the password")


class User(Output):
    user_id: Annotated[str, Field(validation_alias=AliasChoices("user_id", "id"))]
    email: str
    name: str | None
    roles: list[str]
    is_active: bool
    is_vouched: bool
    created_at: datetime


def find_user(tx: Transaction, email: str) -> UserRow | None:
    return tx.scalar(select(UserRow).where(UserRow.email == email))


def sys_admins(tx: Transaction) -> list[UserRow]:
    return [user for user in staff(tx) if user.is_active and SYS_ADMIN in user.roles]


def add_user(tx: Transaction, user: UserRow) -> UserRow:
    _claim_email(tx, user.email)
    tx.add(user)
    tx.flush()
    return user


def create_user(tx: Transaction, caller: Caller, new: NewUser, password_hash: str) -> UserRow:
    roles = _grantable(tx, caller, new.roles)
    user = UserRow(email=new.email, name=new.name, password_hash=password_hash, roles=roles, is_vouched=True)
    return add_user(tx, user)


def update_user(tx: Transaction, caller: Caller, user_id: str, patch: UserPatch, password_hash: str | None) -> UserRow:
    user = tx.require(UserRow, user_id, "user")
    caller.require_all(platform_permissions(tx, user.roles), "change this user")
    if password_hash or patch.email not in (None, user.email):
        _check_may_take_over(tx, caller, user)
    if patch.email and patch.email != user.email:
        _claim_email(tx, patch.email)
    roles = user.roles if patch.roles is None else _grantable(tx, caller, patch.roles)
    if (patch.is_active is False or SYS_ADMIN not in roles) and sys_admins(tx) == [user]:
        raise ConflictError("This is the last sys_admin. Make someone else one first.", code="last_admin")

    if password_hash or patch.is_active is False:
        end_logins(tx, user.id)
    if password_hash:
        # A reset takes an account back from someone, who must not stay in through a key that they made.
        for key in tx.scalars(live_keys(user.id)).all():
            key.revoked_at = now()
        user.password_hash = password_hash
    user.roles = roles
    patch.apply_to(user, but={"password", "roles"})
    return user


def update_own(
    tx: Transaction, caller: Caller, patch: OwnPatch, proven: UserRow | None, new_hash: str | None
) -> UserRow:
    """`proven` is the user as they stood when their current password was checked."""
    user = tx.get_one(UserRow, caller.user_id)
    if patch.password:
        if not new_hash or not proven or (proven.id, proven.password_hash) != (user.id, user.password_hash):
            raise ForbiddenError("current_password: this is not your password.", field="current_password")
        end_logins(tx, user.id, but=caller.login_id)
        user.password_hash = new_hash
    patch.apply_to(user, but={"password", "current_password"})
    return user


def _grantable(tx: Transaction, caller: Caller, typed_names: list[str]) -> list[str]:
    roles = sorted({find_role(tx, name, "roles") for name in typed_names})
    caller.require_to_empower(platform_permissions(tx, roles), "give these roles")
    return roles


def _check_may_take_over(tx: Transaction, caller: Caller, user: UserRow) -> None:
    """Whoever sets a password can log in with it, and then has the user's rights in every organization."""
    rights = rights_of_user(tx, user, NOBODY)
    held = rights.home.permissions.union(*(member.permissions for member, _ in rights.memberships.values()))
    caller.require_to_empower(held, "set this user's password or email address")


def _claim_email(tx: Transaction, email: str) -> None:
    lock(tx.connection(), "email addresses")  # invitations make users in their organization's scope
    if find_user(tx, email):
        raise ConflictError("email: a user with this address exists already.", field="email")
