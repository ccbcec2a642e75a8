"""Mistral's file store: a document is uploaded once, read through a signed URL, and deleted."""

from secrets import token_hex
from urllib.parse import quote

import msgspec

from tollhouse.providers.client import ProviderClient, build_request
from tollhouse.providers.endpoint import Endpoint
from tollhouse.providers.scrub import scrub_error
from tollhouse.wire.errors import nonsense
from tollhouse.wire.failures import provider_error

URL_HOURS = 1  # the shortest that it grants: anyone who has the URL can read the file


class ProviderFiles:
    """Its methods raise GatewayError."""

    def __init__(self, client: ProviderClient, endpoint: Endpoint) -> None:
        self._client = client
        self._endpoint = endpoint

    async def upload(self, name: str, media_type: str, content: bytes) -> str:
        """Gives the file's id. `name` goes into a header as it is, so it is never a user's."""
        boundary = token_hex(16)
        part = f"--{boundary}\r\ncontent-disposition: form-data; name="
        head = f'{part}"purpose"\r\n\r\nocr\r\n{part}"file"; filename="{name}"\r\ncontent-type: {media_type}\r\n\r\n'
        body = b"".join([head.encode(), content, f"\r\n--{boundary}--\r\n".encode()])
        headers = {"content-type": f"multipart/form-data; boundary={boundary}"}
        return _field(await self._request("POST", "", headers, body), "id")

    async def signed_url(self, file_id: str) -> str:
        return _field(await self._request("GET", f"/{quote(file_id, safe='')}/url?expiry={URL_HOURS}", {}), "url")

    async def delete(self, file_id: str) -> None:
        await self._request("DELETE", f"/{quote(file_id, safe='')}", {})

    async def _request(self, method: str, path: str, headers: dict[str, str], body: bytes = b"") -> bytes:
        endpoint = self._endpoint
        secret = await self._client.keys.unlock(endpoint)
        request = build_request(endpoint, secret, f"{endpoint.base_url}/files{path}", headers, body)
        request.method = method
        status, reply = await self._client.http.fetch(request)
        if status >= 400 and (method, status) != ("DELETE", 404):
            error = provider_error(endpoint.kind.name, status, {}, reply)
            error.message = scrub_error(error.message, secret, is_shared_account=endpoint.is_operators)
            raise error
        return reply


def _field(reply: bytes, name: str) -> str:
    try:
        value = msgspec.json.decode(reply, type=dict[str, object]).get(name)
    except (ValueError, RecursionError):
        value = None
    if not (isinstance(value, str) and value.strip(".") and value.isprintable() and len(value) < 8000):
        raise nonsense(f"it has no `{name}` for the file")
    return value
