"""Turns a token into a caller. Every model call starts here, so a known token costs a few dictionary look-ups."""

import math
import time
from collections.abc import Collection
from dataclasses import dataclass, replace
from functools import lru_cache

from sqlalchemy import select

from tollhouse import typed
from tollhouse.errors import ForbiddenError, NotFoundError, UnauthenticatedError
from tollhouse.storage.cache import Cache
from tollhouse.storage.database import Database
from tollhouse.storage.scope import ALL_TENANTS, PLATFORM_ID, Scope
from tollhouse.storage.transaction import Transaction
from tollhouse.tenancy.callers import Caller
from tollhouse.tenancy.rights import OrgState, Rights, rights_of_key, rights_of_user, state_of
from tollhouse.tenancy.tables import ApiKeyRow, LoginRow, OrganizationRow, UserRow, access_topic
from tollhouse.tenancy.tokens import KEY_PREFIX, Tokens, hash_of

_CACHED_TOKENS = 20_000
_CACHED_ORGANIZATIONS = 5_000

NO_SUCH_ORGANIZATION = "There is no organization with that id."


@dataclass(frozen=True, slots=True)
class _Credential:
    rights: Rights
    expires_at: float


class Authenticator:
    def __init__(self, database: Database, tokens: Tokens) -> None:
        self._database = database
        self._tokens = tokens
        # A token that we did not sign raises before either cache, so no flood of them evicts or loads anything.
        self._identify = lru_cache(_CACHED_TOKENS)(self._check_signature)
        self._credentials = Cache(database.changes, self._load_credential, _CACHED_TOKENS)
        self._organizations = Cache(database.changes, self._load_organization, _CACHED_ORGANIZATIONS)

    async def authenticate(self, token: str, org_id: str | None) -> Caller:
        """`org_id` is what the request named. Without one, only an organization's key has an organization."""
        identity = self._identify(token)
        credential = await self._credentials.get(identity)
        is_key = identity[0]
        if credential is None:
            raise _refusal("This API key was revoked, or its user is disabled." if is_key else "This login has ended.")
        if credential.expires_at <= time.time():
            raise _refusal("This API key has expired." if is_key else "This login has expired.")

        rights = credential.rights
        own_org_id = rights.home.org_id
        if own_org_id and (state := rights.memberships[own_org_id][1]) != "active":
            raise UnauthenticatedError(f"This API key's organization is {state}. Ask the platform's operator.")
        if not org_id:
            return rights.home
        membership = rights.memberships.get(org_id)
        if membership and membership[1] == "active":
            return membership[0]
        return await self._enter(rights, typed.trimmed(org_id).lower())

    async def organization_state(self, org_id: str) -> OrgState:
        return await self._organizations.get(org_id) if len(org_id) <= 36 and org_id.isprintable() else "missing"

    async def _enter(self, rights: Rights, org_id: str) -> Caller:
        if org_id in rights.memberships:
            state = rights.memberships[org_id][1]
        elif rights.is_staff:
            state = await self.organization_state(org_id)
        elif rights.home.org_id:
            raise ForbiddenError("This API key belongs to another organization.")
        else:
            raise ForbiddenError("You are not a member of that organization.")
        if state in ("deleted", "missing"):
            raise NotFoundError(NO_SUCH_ORGANIZATION)
        if state == "active":
            return rights.inside(org_id)
        if not rights.is_staff:
            raise ForbiddenError("This organization is inactive. Ask the platform's operator.")
        return replace(rights.home, org_id=org_id)

    def _check_signature(self, token: str) -> tuple[bool, str]:
        """Whether it is an API key, and the hash to look for."""
        token = typed.trimmed(token)
        if not token:
            raise _refusal("No API key or login was sent. It goes in the header `Authorization: Bearer …`.", "")
        if not self._tokens.is_genuine(token):
            raise _refusal("This is not an API key or a login of this Tollhouse.", "Check that all of it was copied.")
        return token.startswith(KEY_PREFIX), hash_of(token)

    def _load_credential(self, identity: tuple[bool, str]) -> tuple[_Credential | None, Collection[str]]:
        is_key, token_hash = identity
        with self._database.read(ALL_TENANTS) as tx:
            row: ApiKeyRow | LoginRow | None
            if is_key:
                row = tx.scalar(select(ApiKeyRow).where(ApiKeyRow.token_hash == token_hash))
            else:
                row = tx.scalar(select(LoginRow).where(LoginRow.token_hash == token_hash))
            if row is None:
                return None, ()
            rights = rights_of_key(tx, row) if isinstance(row, ApiKeyRow) else _rights_of_login(tx, row)
        owners = [row.id, *([row.user_id, PLATFORM_ID] if row.user_id else ()), *(rights.memberships if rights else ())]
        expires_at = row.expires_at.timestamp() if row.expires_at else math.inf
        return _Credential(rights, expires_at) if rights else None, [access_topic(owner) for owner in owners]

    def _load_organization(self, org_id: str) -> tuple[OrgState, Collection[str]]:
        with self._database.read(Scope(org_id)) as tx:
            return state_of(tx.get(OrganizationRow, org_id)), [access_topic(org_id)]


def _rights_of_login(tx: Transaction, login: LoginRow) -> Rights | None:
    user = tx.get_one(UserRow, login.user_id)
    return rights_of_user(tx, user, Caller(login_id=login.id)) if user.is_active else None


def _refusal(cause: str, way_out: str = "Log in again, or use another key.") -> UnauthenticatedError:
    return UnauthenticatedError(f"{cause} {way_out}".rstrip(), headers={"WWW-Authenticate": "Bearer"})
