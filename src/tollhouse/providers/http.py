"""The HTTP client. Every connection passes the address guard, and every failure becomes a GatewayError."""

import asyncio
import socket
from collections.abc import Mapping
from contextlib import suppress
from functools import partial
from ipaddress import ip_address
from typing import Any, Protocol

import aiohttp
from aiohttp.abc import AbstractStreamWriter
from aiohttp.http import HttpProcessingError
from yarl import URL

from tollhouse import __version__
from tollhouse.providers.guard import AddressGuard, RefusedAddressError
from tollhouse.wire.errors import ErrorClass, GatewayError

MAX_REPLY_BYTES = 128 * 1024 * 1024
_CONNECT_SECONDS = 10
_FETCH_SECONDS = 30
_FAILURES = (aiohttp.ClientError, HttpProcessingError, OSError)


class Outgoing:
    __slots__ = ("body", "headers", "is_operators", "is_sent", "method", "url")

    def __init__(
        self, method: str, url: URL, headers: Mapping[str, str], body: bytes = b"", *, is_operators: bool = True
    ) -> None:
        self.method = method
        self.url = url
        self.headers = headers
        self.body = body
        self.is_operators = is_operators
        self.is_sent = False  # from then on the provider may be working, and charging, for it


class Incoming(Protocol):
    status: int
    headers: Mapping[str, str]

    async def read_some(self) -> bytes:
        """What has arrived, as soon as there is any. Empty at the end."""

    async def read(self) -> bytes: ...

    async def drain(self) -> None:
        """Wait briefly for the end of a finished stream, so that its connection can be used again."""

    def close(self) -> None:
        """Hangs up if the reply was not read to its end."""


class Http:
    def __init__(self, guard: AddressGuard) -> None:
        self._guard = guard
        # Two pools, so that a tenant never inherits a connection that only the operator could have opened.
        self._sessions: dict[bool, aiohttp.ClientSession] = {}

    async def send(self, request: Outgoing) -> Incoming:
        session = self._sessions.get(request.is_operators) or self._open_session(request.is_operators)
        body = _Body(request) if request.body else None
        try:
            response = await session.request(
                request.method, request.url, headers=request.headers, data=body, allow_redirects=False
            )
        except _FAILURES as error:
            raise _unreachable(error) from None
        if 300 <= response.status < 400:
            response.close()
            message = f"The provider redirected (HTTP {response.status}), which is never followed. Check base_url."
            raise GatewayError(ErrorClass.PROVIDER_UNAVAILABLE, message, is_passing=False)
        return _Response(response)

    async def fetch(self, request: Outgoing) -> tuple[int, bytes]:
        """For requests that are not model calls."""
        try:
            async with asyncio.timeout(_FETCH_SECONDS):
                reply = await self.send(request)
                try:
                    return reply.status, await reply.read()
                finally:
                    reply.close()
        except TimeoutError:
            raise GatewayError(ErrorClass.PROVIDER_TIMEOUT, f"No answer within {_FETCH_SECONDS} s.") from None

    async def close(self) -> None:
        for session in self._sessions.values():
            await session.close()

    def _open_session(self, is_operators: bool) -> aiohttp.ClientSession:
        # No limit on connections: one tenant's hanging provider must not use up the others' pool.
        connector = aiohttp.TCPConnector(limit=0, socket_factory=partial(self._open_socket, is_operators))
        session = self._sessions[is_operators] = aiohttp.ClientSession(
            connector=connector,
            timeout=aiohttp.ClientTimeout(connect=_CONNECT_SECONDS),
            cookie_jar=aiohttp.DummyCookieJar(),  # a cookie would travel from one tenant's call to the next
            headers={"user-agent": f"tollhouse/{__version__}", "accept-encoding": "identity"},
        )
        return session

    def _open_socket(self, is_operators: bool, found: tuple[Any, ...]) -> socket.socket:
        """Sees the very address that is about to be connected to, whatever its name resolved to before."""
        family, kind, protocol, _, address = found
        self._guard.check_address(ip_address(address[0].partition("%")[0]), is_operators=is_operators)
        return socket.socket(family, kind, protocol)


class _Body(aiohttp.BytesPayload):
    def __init__(self, request: Outgoing) -> None:
        super().__init__(request.body)
        self._request = request

    async def write_with_length(self, writer: AbstractStreamWriter, content_length: int | None) -> None:
        self._request.is_sent = True
        await writer.write(self._request.body)


class _Response:
    __slots__ = ("_response", "headers", "status")

    def __init__(self, response: aiohttp.ClientResponse) -> None:
        self._response = response
        self.status = response.status
        self.headers: Mapping[str, str] = response.headers

    async def read_some(self) -> bytes:
        try:
            return await self._response.content.readany()
        except _FAILURES:
            raise GatewayError(ErrorClass.PROVIDER_UNAVAILABLE, "The provider's reply broke off.") from None

    async def read(self) -> bytes:
        pieces, size = [], 0
        while not self._response.content.at_eof():
            pieces.append(await self.read_some())
            size += len(pieces[-1])
            if size > MAX_REPLY_BYTES:
                message = f"The provider's reply is over the limit of {MAX_REPLY_BYTES >> 20} MB."
                raise GatewayError(ErrorClass.PROVIDER_UNAVAILABLE, message, is_passing=False)
        return b"".join(pieces)

    async def drain(self) -> None:
        if not self._response.content.is_eof():
            with suppress(*_FAILURES):
                async with asyncio.timeout(1):
                    await self._response.content.wait_eof()

    def close(self) -> None:
        if self._response.content.is_eof():
            self._response.release()
        else:
            self._response.close()


def _unreachable(error: Exception) -> GatewayError:
    """In our own words: aiohttp's name the host, which a tenant is not told of a platform connection."""
    cause = error.os_error if isinstance(error, aiohttp.ClientConnectorError) else error
    if isinstance(cause, RefusedAddressError):
        return GatewayError(ErrorClass.FORBIDDEN, f"The provider's address is refused: {cause}.")
    if isinstance(error, TimeoutError):
        return GatewayError(ErrorClass.PROVIDER_TIMEOUT, f"The provider took no connection in {_CONNECT_SECONDS} s.")
    if isinstance(error, aiohttp.ClientSSLError):
        message = "The provider's TLS handshake or certificate is not valid. Check base_url."
        return GatewayError(ErrorClass.PROVIDER_UNAVAILABLE, message, is_passing=False)
    if isinstance(error, aiohttp.ClientConnectorDNSError):
        message = "The provider's host name does not resolve. Check base_url."
    elif isinstance(error, aiohttp.ClientConnectorError | aiohttp.InvalidURL):
        message = "The provider cannot be connected to. Check that it is running, and check base_url."
    elif isinstance(error, aiohttp.ClientResponseError | HttpProcessingError):
        message = "The provider's answer is not HTTP. Check base_url."
    else:
        message = "The provider closed the connection without an answer."
    return GatewayError(ErrorClass.PROVIDER_UNAVAILABLE, message)
