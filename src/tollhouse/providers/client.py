"""Sends requests to providers."""

from collections.abc import Mapping
from functools import lru_cache, partial

from yarl import URL

from tollhouse.providers.auth import Keys, auth_headers
from tollhouse.providers.demo import DemoReply
from tollhouse.providers.endpoint import Endpoint, Secret
from tollhouse.providers.guard import AddressGuard
from tollhouse.providers.http import Http, Incoming, Outgoing

_parsed = lru_cache(4096)(partial(URL, encoded=True))


class ProviderClient:
    def __init__(self, guard: AddressGuard) -> None:
        self.http = Http(guard)
        self.keys = Keys(self.http)

    async def send(self, request: Outgoing) -> Incoming:
        return DemoReply(request.body) if request.url.scheme == "demo" else await self.http.send(request)


def build_request(endpoint: Endpoint, secret: Secret, url: str, headers: Mapping[str, str], body: bytes) -> Outgoing:
    """A POST of JSON, or a GET when there is no body."""
    method, address = "POST" if body else "GET", _parsed(url)
    signed = {"content-type": "application/json", **headers, **auth_headers(endpoint, secret, method, address, body)}
    return Outgoing(method, address, signed, body, is_operators=endpoint.is_operators)
