"""One's own account, and everyone's."""

from typing import Annotated

from fastapi import Query
from sqlalchemy import select

from tollhouse.tenancy import users
from tollhouse.tenancy.accounts import Accounts
from tollhouse.tenancy.fields import Email
from tollhouse.tenancy.guard import ANY_CALLER, ANY_LOGIN, ANY_USER, Access, guarded_router, requires
from tollhouse.tenancy.passwords import Passwords
from tollhouse.tenancy.tables import UserRow
from tollhouse.tenancy.users import NewUser, OwnPatch, User, UserPatch
from tollhouse.web.paging import Page, Paging
from tollhouse.web.schemas import Output
from tollhouse.web.services import provided

router = guarded_router("/api", "Users")

Hasher = Annotated[Passwords, provided(Passwords)]


class Identity(Output):
    user_id: str | None
    api_key_id: str | None
    org_id: str | None  # of an organization's own key


@router.get("/caller")
@requires(ANY_CALLER)
def get_caller(access: Access) -> Identity:
    """Whose key or login this is. An application that has only its key learns its organization here."""
    return Identity.model_validate(access.caller)


@router.get("/me")
@requires(ANY_USER)
def get_me(access: Access, accounts: Annotated[Accounts, provided(Accounts)]) -> User:
    """Your own account."""
    return User.model_validate(accounts.profile(access.caller))


@router.patch("/me")
@requires(ANY_LOGIN)
async def update_me(patch: OwnPatch, access: Access, accounts: Annotated[Accounts, provided(Accounts)]) -> User:
    """Change your name or your password. A new password ends your other logins."""
    return User.model_validate(await accounts.update_profile(access.caller, access.actor, patch))


@router.get("/admin/users")
@requires("system:users:read")
def list_users(access: Access, paging: Paging, email: Annotated[Email | None, Query()] = None) -> Page[User]:
    """Every user, or the one with this address."""
    query = select(UserRow).where(UserRow.email == email) if email else select(UserRow)
    with access.read() as tx:
        return paging.fetch(tx, query, UserRow.id, User.model_validate)


@router.post("/admin/users", status_code=201)
@requires("system:users:write")
def create_user(new: NewUser, access: Access, passwords: Hasher) -> User:
    """Create a user, whose address you thereby vouch for, with platform roles that you hold yourself."""
    password_hash = passwords.hash(new.password)
    with access.write() as tx:
        return User.model_validate(users.create_user(tx, access.caller, new, password_hash))


@router.get("/admin/users/{user_id}")
@requires("system:users:read")
def get_user(user_id: str, access: Access) -> User:
    """One user."""
    with access.read() as tx:
        return User.model_validate(tx.require(UserRow, user_id, "user"))


@router.patch("/admin/users/{user_id}")
@requires("system:users:write")
def update_user(user_id: str, patch: UserPatch, access: Access, passwords: Hasher) -> User:
    """Change, disable or vouch for a user. To set their password or address, you must hold all that they hold."""
    password_hash = passwords.hash(patch.password) if patch.password else None
    with access.write() as tx:
        return User.model_validate(users.update_user(tx, access.caller, user_id, patch, password_hash))
