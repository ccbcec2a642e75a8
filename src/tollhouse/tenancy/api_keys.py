"""API keys, an organization's and a user's. A key is shown once, and only its hash is kept."""

from datetime import datetime
from typing import Annotated, Any

from pydantic import BeforeValidator, Field
from sqlalchemy import Select, select

from tollhouse import typed
from tollhouse.errors import ForbiddenError, NotFoundError
from tollhouse.storage.tables import now
from tollhouse.storage.transaction import Transaction
from tollhouse.tenancy.callers import Caller
from tollhouse.tenancy.fields import Blankable, FutureMoment, Permissions, split_at_commas
from tollhouse.tenancy.permissions import ALL_PERMISSIONS, NEVER_ON_KEYS, ORG_PERMISSIONS, expand
from tollhouse.tenancy.tables import ApiKeyRow
from tollhouse.tenancy.tokens import Tokens, hash_of
from tollhouse.web.schemas import Input, Name, Output

Limit = Annotated[int, Field(ge=1, le=2_000_000_000), BeforeValidator(typed.whole_number)]
Models = Annotated[list[Name], Field(min_length=1, max_length=500), BeforeValidator(split_at_commas)]


class NewApiKey(Input):
    name: Name
    scopes: Permissions = Field(default=["chat:use"], min_length=1)
    models: Annotated[Models | None, Field(description="The model names that it may ask for; default: any")] = None
    expires_at: Annotated[FutureMoment | None, Blankable] = None
    rpm: Annotated[Limit | None, Blankable, Field(description="Model calls a minute")] = None
    tpm: Annotated[Limit | None, Blankable, Field(description="Tokens a minute")] = None
    max_concurrent: Annotated[Limit | None, Blankable, Field(description="Model calls at once")] = None


class ApiKey(Output):
    id: str
    name: str
    hint: str
    scopes: list[str]
    models: list[str] | None
    rpm: int | None
    tpm: int | None
    max_concurrent: int | None
    expires_at: datetime | None
    created_by: str | None
    created_at: datetime


class CreatedApiKey(ApiKey):
    key: Annotated[str, Field(description="Shown this once", repr=False)]


def create_org_key(tx: Transaction, tokens: Tokens, caller: Caller, org_id: str, new: NewApiKey) -> CreatedApiKey:
    _check_scopes(new.scopes, ORG_PERMISSIONS, "An organization's key")
    caller.require_all(expand(new.scopes) & ORG_PERMISSIONS, "make a key with these scopes")
    return _create(tx, tokens, caller, new.model_dump() | _within_limits_of(caller, new) | {"org_id": org_id})


def create_user_key(tx: Transaction, tokens: Tokens, caller: Caller, new: NewApiKey) -> CreatedApiKey:
    """Its scopes are a ceiling and grant nothing: each call cuts them down to what the user may do then."""
    _check_scopes(new.scopes, ALL_PERMISSIONS - NEVER_ON_KEYS, "A key")
    return _create(tx, tokens, caller, new.model_dump() | {"user_id": caller.user_id})


def live_keys(user_id: str | None = None) -> Select[ApiKeyRow]:
    """One user's, or with None the organization's."""
    return select(ApiKeyRow).where(ApiKeyRow.user_id == user_id, ApiKeyRow.revoked_at.is_(None))


def revoke_key(tx: Transaction, key_id: str, user_id: str | None = None) -> None:
    key = tx.require(ApiKeyRow, key_id, "API key")
    if key.user_id != user_id or key.revoked_at:
        raise NotFoundError("There is no API key with that id here.")
    key.revoked_at = now()


def _create(tx: Transaction, tokens: Tokens, caller: Caller, fields: dict[str, Any]) -> CreatedApiKey:
    key = tokens.new_api_key()
    row = ApiKeyRow(token_hash=hash_of(key), hint=f"{key[:7]}...{key[-4:]}", created_by=caller.user_id, **fields)
    tx.add(row)
    tx.flush()
    return CreatedApiKey(key=key, **ApiKey.model_validate(row).model_dump())


def _check_scopes(scopes: list[str], possible: frozenset[str], noun: str) -> None:
    for scope in scopes:
        if not expand([scope]) & possible:
            raise ForbiddenError(f"scopes: {noun} can never hold {scope}.", field="scopes")


def _within_limits_of(maker: Caller, new: NewApiKey) -> dict[str, Any]:
    """A key that makes a key passes its own limits on."""
    limits: dict[str, Any] = {}
    for name in ("models", "expires_at", "rpm", "tpm", "max_concurrent"):
        own, asked = getattr(maker, name), getattr(new, name)
        if own is None:
            continue
        if asked is None:
            limits[name] = list(own) if name == "models" else own
        elif not (set(asked) <= set(own) if name == "models" else asked <= own):
            raise ForbiddenError(f"{name}: a key cannot make a key with wider limits than its own.", field=name)
    return limits
