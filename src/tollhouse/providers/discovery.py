"""Asks a provider which models it has."""

from typing import Any
from urllib.parse import quote

import msgspec

from tollhouse.providers.client import ProviderClient, build_request
from tollhouse.providers.endpoint import Endpoint, Secret
from tollhouse.providers.kinds import Family
from tollhouse.providers.scrub import scrub_answer, scrub_error, secrets_in_answers
from tollhouse.wire.errors import ErrorClass, GatewayError
from tollhouse.wire.failures import provider_error

_MAX_PAGES = 10


class _Listing(msgspec.Struct):
    path: str
    items: str = "data"
    name: str = "id"
    next_page: tuple[str, str] | None = None  # the reply's field, and the query parameter that takes it


_LISTINGS = {
    Family.OPENAI: [_Listing("/models")],
    Family.AZURE: [_Listing("/openai/v1/models")],
    Family.ANTHROPIC: [_Listing("/v1/models?limit=1000")],
    Family.GOOGLE: [_Listing("/v1beta/models?pageSize=1000", "models", "name", ("nextPageToken", "pageToken"))],
    Family.VERTEX: [
        _Listing(
            "/v1beta1/publishers/google/models?pageSize=100", "publisherModels", "name", ("nextPageToken", "pageToken")
        )
    ],
    Family.BEDROCK: [
        _Listing("/foundation-models", "modelSummaries", "modelId"),
        _Listing(
            "/inference-profiles?maxResults=1000",
            "inferenceProfileSummaries",
            "inferenceProfileId",
            ("nextToken", "nextToken"),
        ),
    ],
}


async def list_models(client: ProviderClient, endpoint: Endpoint) -> list[str]:
    secret = await client.keys.unlock(endpoint)
    base = endpoint.base_url
    if endpoint.kind.family is Family.BEDROCK and not endpoint.is_custom:
        base = base.replace("//bedrock-runtime.", "//bedrock.")  # AWS lists models on its control plane's host
    names: set[str] = set()
    for listing in _LISTINGS[endpoint.kind.family]:
        query = ""
        for _ in range(_MAX_PAGES):
            page = await _fetch(client, endpoint, secret, base + listing.path + query)
            names |= _names(page, listing)
            if not (listing.next_page and (token := page.get(listing.next_page[0]))):
                break
            query = f"&{listing.next_page[1]}={quote(str(token), safe='')}"
    return sorted(names)


async def _fetch(client: ProviderClient, endpoint: Endpoint, secret: Secret, url: str) -> dict[str, Any]:
    headers = {"anthropic-version": "2023-06-01"} if endpoint.kind.family is Family.ANTHROPIC else {}
    status, body = await client.http.fetch(build_request(endpoint, secret, url, headers, b""))
    if status >= 400:
        error = provider_error(endpoint.kind.name, status, {}, body)
        error.message = scrub_error(error.message, secret, is_shared_account=False)
        raise error
    try:
        page = msgspec.json.decode(scrub_answer(body, secrets_in_answers(secret)), type=dict[str, Any] | list[Any])
    except (ValueError, RecursionError):
        raise _not_a_list() from None
    return page if isinstance(page, dict) else {"data": page}


def _names(page: dict[str, Any], listing: _Listing) -> set[str]:
    try:
        return {
            item[listing.name].removeprefix("publishers/google/").removeprefix("models/")
            for item in page[listing.items] or ()
        }
    except (KeyError, TypeError, AttributeError):
        raise _not_a_list() from None


def _not_a_list() -> GatewayError:
    return GatewayError(
        ErrorClass.PROVIDER_UNAVAILABLE, "The provider's answer is not a list of models. Check base_url."
    )
