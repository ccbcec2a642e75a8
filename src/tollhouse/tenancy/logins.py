"""Logging in and out."""

import asyncio
from dataclasses import replace
from datetime import datetime, timedelta
from typing import Annotated, Literal

from pydantic import AfterValidator, Field
from sqlalchemy import delete, select
from starlette.concurrency import run_in_threadpool

from tollhouse.errors import UnauthenticatedError
from tollhouse.ids import new_id
from tollhouse.storage.database import Database
from tollhouse.storage.scope import PLATFORM, Actor
from tollhouse.storage.tables import now
from tollhouse.storage.transaction import Transaction
from tollhouse.tenancy import audit
from tollhouse.tenancy.fields import Password, folded_email
from tollhouse.tenancy.guessing import Guesses, network_of
from tollhouse.tenancy.passwords import Passwords, matches
from tollhouse.tenancy.tables import LoginRow, UserRow
from tollhouse.tenancy.tokens import Tokens, hash_of
from tollhouse.web.schemas import Input, Output

_LIFETIME = timedelta(hours=24)
_REFUSAL = "The email address or the password is wrong, or the account is disabled."


class Credentials(Input):
    email: Annotated[str, Field(max_length=254), AfterValidator(folded_email)]
    password: Password


class Login(Output):
    access_token: str
    token_type: Literal["bearer"] = "bearer"
    expires_at: datetime
    user_id: str


class Logins:
    def __init__(self, database: Database, tokens: Tokens, passwords: Passwords) -> None:
        self._database = database
        self._tokens = tokens
        self._passwords = passwords

    async def log_in(self, credentials: Credentials, actor: Actor) -> Login:
        user = await self.prove(credentials.email, credentials.password, actor)
        if user is None:
            raise UnauthenticatedError(_REFUSAL)
        return await run_in_threadpool(self._open, user, actor)

    async def prove(self, email: str, password: str, actor: Actor) -> UserRow | None:
        """The active user with this password. Every check of a password comes here, so all guesses are slowed."""
        turn = self._passwords.submit(lambda: self._prove(email, password, actor), network_of(actor.address))
        return await asyncio.wrap_future(turn)

    def _prove(self, email: str, password: str, actor: Actor) -> UserRow | None:
        # Counting and hashing share a turn in the queue, so guesses sent all at once are not all let through.
        with self._database.read(PLATFORM) as tx:
            user = tx.scalar(select(UserRow).where(UserRow.email == email))
            stored_hash = user.password_hash if user else None
            guesses = Guesses(self._tokens, email, stored_hash, actor.address)
            guesses.check(tx)
        is_right = matches(password, stored_hash) and user is not None and user.is_active
        with self._database.write(PLATFORM, actor) as tx:
            if is_right:
                guesses.succeeded(tx)
            else:
                guesses.failed(tx)
                known = {"user_id": user.id, "email": user.email} if user else {}
                audit.note(tx, audit.Event("login", "fail", after=known))
        return user if is_right else None

    def _open(self, user: UserRow, actor: Actor) -> Login:
        login_id, expires_at = new_id(), (now() + _LIFETIME).replace(microsecond=0)
        token = self._tokens.new_login_token(login_id, user.id, expires_at)
        with self._database.write(PLATFORM, replace(actor, user_id=user.id)) as tx:
            current = tx.get_one(UserRow, user.id)
            if current.password_hash != user.password_hash or not current.is_active:  # changed since it was checked
                raise UnauthenticatedError(_REFUSAL)
            tx.execute(delete(LoginRow).where(LoginRow.expires_at < now()))
            tx.add(LoginRow(id=login_id, user_id=user.id, token_hash=hash_of(token), expires_at=expires_at))
            audit.note(tx, audit.Event("login", "create", login_id, after={"user_id": user.id, "email": user.email}))
        return Login(access_token=token, expires_at=expires_at, user_id=user.id)


def log_out(tx: Transaction, login_id: str | None) -> None:
    if login := tx.scalar(select(LoginRow).where(LoginRow.id == login_id)):
        tx.delete(login)
        audit.note(tx, audit.Event("login", "delete", login.id, before={"user_id": login.user_id}))


def end_logins(tx: Transaction, user_id: str, *, but: str | None = None) -> None:
    for login in tx.scalars(select(LoginRow).where(LoginRow.user_id == user_id, LoginRow.id != but)).all():
        tx.delete(login)
