"""API keys."""

from typing import Annotated

from tollhouse.tenancy import api_keys
from tollhouse.tenancy.api_keys import ApiKey, CreatedApiKey, NewApiKey
from tollhouse.tenancy.guard import ANY_LOGIN, Access, guarded_router, requires
from tollhouse.tenancy.tables import ApiKeyRow, UserRow
from tollhouse.tenancy.tokens import Tokens
from tollhouse.web.paging import Page, Paging
from tollhouse.web.services import provided

router = guarded_router("/api", "API keys")

Minter = Annotated[Tokens, provided(Tokens)]


@router.get("/orgs/{org_id}/api-keys")
@requires("org:api-keys:read")
def list_org_keys(access: Access, paging: Paging) -> Page[ApiKey]:
    """The organization's keys, less the revoked ones."""
    with access.read() as tx:
        return paging.fetch(tx, api_keys.live_keys(), ApiKeyRow.id, ApiKey.model_validate)


@router.post("/orgs/{org_id}/api-keys", status_code=201)
@requires("org:api-keys:write")
def create_org_key(new: NewApiKey, access: Access, tokens: Minter) -> CreatedApiKey:
    """Make a key for the organization, with scopes that you hold yourself. It is shown this once."""
    with access.write() as tx:
        return api_keys.create_org_key(tx, tokens, access.caller, access.org_id, new)


@router.delete("/orgs/{org_id}/api-keys/{key_id}", status_code=204)
@requires("org:api-keys:write")
def revoke_org_key(key_id: str, access: Access) -> None:
    """Stop a key at once."""
    with access.write() as tx:
        api_keys.revoke_key(tx, key_id)


@router.get("/me/api-keys")
@requires(ANY_LOGIN)
def list_my_keys(access: Access, paging: Paging) -> Page[ApiKey]:
    """Your own keys, less the revoked ones."""
    with access.read() as tx:
        return paging.fetch(tx, api_keys.live_keys(access.caller.user_id), ApiKeyRow.id, ApiKey.model_validate)


@router.post("/me/api-keys", status_code=201)
@requires(ANY_LOGIN)
def create_my_key(new: NewApiKey, access: Access, tokens: Minter) -> CreatedApiKey:
    """Make a key that acts as you, within its scopes. A call with it names its organization in `X-ORG-ID`."""
    with access.write() as tx:
        return api_keys.create_user_key(tx, tokens, access.caller, new)


@router.delete("/me/api-keys/{key_id}", status_code=204)
@requires(ANY_LOGIN)
def revoke_my_key(key_id: str, access: Access) -> None:
    """Stop one of your keys at once."""
    with access.write() as tx:
        api_keys.revoke_key(tx, key_id, access.caller.user_id)


@router.get("/admin/users/{user_id}/api-keys")
@requires("system:api_keys:read")
def list_user_keys(user_id: str, access: Access, paging: Paging) -> Page[ApiKey]:
    """Any user's keys."""
    with access.read() as tx:
        user = tx.require(UserRow, user_id, "user")
        return paging.fetch(tx, api_keys.live_keys(user.id), ApiKeyRow.id, ApiKey.model_validate)


@router.delete("/admin/users/{user_id}/api-keys/{key_id}", status_code=204)
@requires("system:api_keys:write")
def revoke_user_key(user_id: str, key_id: str, access: Access) -> None:
    """Stop any user's key at once."""
    with access.write() as tx:
        api_keys.revoke_key(tx, key_id, user_id)
