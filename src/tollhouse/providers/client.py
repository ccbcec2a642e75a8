"""Sends requests to providers."""

from collections.abc import Mapping

from yarl import URL

from tollhouse.providers.auth import Keys, auth_headers
from tollhouse.providers.demo import DemoReply
from tollhouse.providers.endpoint import Endpoint, Secret
from tollhouse.providers.guard import AddressGuard
from tollhouse.providers.http import Http, Incoming, Outgoing


class ProviderClient:
    def __init__(self, guard: AddressGuard) -> None:
        self.http = Http(guard)
        self.keys = Keys(self.http)

    async def send(self, request: Outgoing) -> Incoming:
        return DemoReply(request.body) if request.url.scheme == "demo" else await self.http.send(request)


def build_request(endpoint: Endpoint, secret: Secret, url: str, headers: Mapping[str, str], body: bytes) -> Outgoing:
    """A POST of JSON, or a GET when there is no body."""
    method, address = "POST" if body else "GET", URL(url, encoded=True)
    signed = {"content-type": "application/json", **headers, **auth_headers(endpoint, secret, method, address, body)}
    return Outgoing(method, address, signed, body, is_operators=endpoint.is_operators)
