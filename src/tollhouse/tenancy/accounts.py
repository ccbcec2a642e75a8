"""The changes that need a password checked first, which is slow and so happens outside their transaction."""

from dataclasses import replace

from starlette.concurrency import run_in_threadpool

from tollhouse.errors import InvalidError, UnauthenticatedError
from tollhouse.ids import new_id
from tollhouse.storage.database import Database
from tollhouse.storage.scope import ALL_TENANTS, PLATFORM, Actor, Scope
from tollhouse.tenancy import invitations, users
from tollhouse.tenancy.callers import Caller
from tollhouse.tenancy.invitations import Acceptance, Offer
from tollhouse.tenancy.logins import Logins
from tollhouse.tenancy.members import Member
from tollhouse.tenancy.passwords import Passwords
from tollhouse.tenancy.tables import UserRow
from tollhouse.tenancy.users import OwnPatch


class Accounts:
    def __init__(self, database: Database, logins: Logins, passwords: Passwords) -> None:
        self._database = database
        self._logins = logins
        self._passwords = passwords

    def profile(self, caller: Caller) -> UserRow:
        with self._database.read(PLATFORM) as tx:
            return tx.get_one(UserRow, caller.user_id)

    async def update_profile(self, caller: Caller, actor: Actor, patch: OwnPatch) -> UserRow:
        proven = None
        if patch.password:
            if patch.current_password is None:
                raise InvalidError("current_password: is needed to change the password.", field="current_password")
            user = await run_in_threadpool(self.profile, caller)
            proven = await self._logins.prove(user.email, patch.current_password, actor)

        def write() -> UserRow:
            new_hash = self._passwords.hash(patch.password) if proven and patch.password else None
            with self._database.write(PLATFORM, actor) as tx:
                return users.update_own(tx, caller, patch, proven, new_hash)

        return await run_in_threadpool(write)

    async def accept_invitation(self, token: str, acceptance: Acceptance, user_id: str | None, actor: Actor) -> Member:
        """`user_id` is who is logged in. An account that exists shows its password instead, which stays as it is."""
        offer, has_account = await run_in_threadpool(self._look_up, token)
        newcomer = None
        if user_id is None or not has_account:
            if acceptance.password is None:
                raise InvalidError("password: choose one, or give that of your account.", field="password")
            if has_account:
                user = await self._logins.prove(offer.email, acceptance.password, actor)
                if user is None:
                    message = "This address has an account already, and that is not its password."
                    raise UnauthenticatedError(message, field="password")
                user_id = user.id
            else:
                user_id = new_id()
                newcomer = UserRow(id=user_id, email=offer.email, name=acceptance.name, is_vouched=False)
                newcomer.password_hash = await run_in_threadpool(self._passwords.hash, acceptance.password)

        def write() -> Member:
            with self._database.write(Scope(offer.org_id), replace(actor, user_id=user_id)) as tx:
                return invitations.accept(tx, token, user_id, newcomer)

        return await run_in_threadpool(write)

    def _look_up(self, token: str) -> tuple[Offer, bool]:
        with self._database.read(ALL_TENANTS) as tx:
            offer = invitations.look_up(tx, token)
            return offer, users.find_user(tx, offer.email) is not None
