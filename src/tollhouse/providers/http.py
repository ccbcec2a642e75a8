"""The HTTP client. Every connection passes the address guard, and every failure becomes a GatewayError."""

import asyncio
import socket
from collections.abc import Mapping
from contextlib import suppress
from functools import lru_cache, partial
from ipaddress import ip_address
from typing import Any, Protocol

import aiohttp
from aiohttp.connector import Connection
from aiohttp.http import HttpProcessingError, RawResponseMessage
from yarl import URL

from tollhouse import __version__
from tollhouse.providers.guard import AddressGuard, RefusedAddressError
from tollhouse.wire.errors import ErrorClass, GatewayError

MAX_REPLY_BYTES = 128 * 1024 * 1024
_CONNECT_SECONDS = 10
_CONNECTING = aiohttp.ClientTimeout(connect=_CONNECT_SECONDS)
_READ_AHEAD_BYTES = 64 * 1024  # of a stream whose caller is slow
_FETCH_SECONDS = 30
_FAILURES = (aiohttp.ClientError, aiohttp.EofStream, HttpProcessingError, OSError)


class BrokenReplyError(GatewayError):
    """The provider began to answer, and the rest did not arrive."""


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
    """Uses aiohttp's pool, TLS and parser without its ClientSession, which costs more than all of routing and metering.

    So there are no cookies, redirects or proxies, none of which a tenant's call should have.
    """

    def __init__(self, guard: AddressGuard) -> None:
        self._guard = guard
        # Two pools, so that a tenant never inherits a connection that only the operator could have opened.
        self._pools: dict[bool, aiohttp.TCPConnector] = {}
        self._destination = lru_cache(4096)(_destination)

    async def send(self, request: Outgoing) -> Incoming:
        pool = self._pools.get(request.is_operators) or self._open_pool(request.is_operators)
        try:
            destination, first_lines = self._destination(request.method, request.url)
            head = first_lines + _header_lines(request)
            connection = await pool.connect(destination, [], _CONNECTING)
        except (*_FAILURES, UnicodeError) as error:
            raise _unreachable(error) from None
        try:
            reply = await _exchange(connection, head, request)
        except BaseException as error:
            _hang_up(connection)
            raise _unreachable(error) if isinstance(error, _FAILURES) else error from None
        if 300 <= reply.status < 400:
            reply.close()
            message = f"The provider redirected (HTTP {reply.status}), which is never followed. Check base_url."
            raise GatewayError(ErrorClass.PROVIDER_UNAVAILABLE, message, is_passing=False)
        return reply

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
        for pool in self._pools.values():
            await pool.close()

    def _open_pool(self, is_operators: bool) -> aiohttp.TCPConnector:
        # No limit on connections: one tenant's hanging provider must not use up the others' pool.
        pool = aiohttp.TCPConnector(limit=0, socket_factory=partial(self._open_socket, is_operators))
        self._pools[is_operators] = pool
        return pool

    def _open_socket(self, is_operators: bool, found: tuple[Any, ...]) -> socket.socket:
        """Sees the very address that is about to be connected to, whatever its name resolved to before."""
        family, kind, protocol, _, address = found
        self._guard.check_address(ip_address(address[0].partition("%")[0]), is_operators=is_operators)
        return socket.socket(family, kind, protocol)


class _Response:
    __slots__ = ("_connection", "_content", "headers", "status")

    def __init__(self, connection: Connection, head: RawResponseMessage, content: aiohttp.StreamReader) -> None:
        self._connection = connection
        self._content = content
        self.status = head.code
        self.headers: Mapping[str, str] = head.headers

    async def read_some(self) -> bytes:
        try:
            return await self._content.readany()
        except _FAILURES:
            raise BrokenReplyError(ErrorClass.PROVIDER_UNAVAILABLE, "The provider's reply broke off.") from None

    async def read(self) -> bytes:
        pieces, size = [], 0
        while not self._content.at_eof():
            pieces.append(await self.read_some())
            size += len(pieces[-1])
            if size > MAX_REPLY_BYTES:
                message = f"The provider's reply is over the limit of {MAX_REPLY_BYTES >> 20} MB."
                raise BrokenReplyError(ErrorClass.PROVIDER_UNAVAILABLE, message, is_passing=False)
        return b"".join(pieces)

    async def drain(self) -> None:
        if not self._content.at_eof():
            with suppress(*_FAILURES):
                async with asyncio.timeout(1):
                    await self._content.readany()

    def close(self) -> None:
        transport = self._connection.transport
        # A provider may answer before it has read all of the request, whose rest would then open the next one.
        if self._content.at_eof() and transport and not transport.get_write_buffer_size():
            self._connection.release()
        else:
            _hang_up(self._connection)


def _destination(method: str, url: URL) -> tuple[aiohttp.ClientRequest, bytes]:
    """What the pool knows a host by, and the lines that start every request to this URL."""
    lines = (
        f"{method} {url.raw_path_qs} HTTP/1.1\r\nhost: {url.host_port_subcomponent}\r\n"
        f"user-agent: tollhouse/{__version__}\r\naccept-encoding: identity\r\n"
    )
    return aiohttp.ClientRequest(method, url, loop=asyncio.get_running_loop()), lines.encode("ascii")


def _header_lines(request: Outgoing) -> bytes:
    if not "".join(request.headers.values()).isprintable():
        raise GatewayError(ErrorClass.INVALID_REQUEST, "A header for the provider has a control character.")
    lines = "".join([f"{name}: {value}\r\n" for name, value in request.headers.items()])
    return (f"{lines}content-length: {len(request.body)}\r\n\r\n" if request.body else f"{lines}\r\n").encode()


async def _exchange(connection: Connection, head: bytes, request: Outgoing) -> _Response:
    protocol, transport = connection.protocol, connection.transport
    if protocol is None or transport is None or transport.is_closing():
        raise aiohttp.ServerDisconnectedError
    protocol.set_response_params(read_until_eof=True, read_bufsize=_READ_AHEAD_BYTES)
    transport.writelines((head, request.body))
    request.is_sent = True
    while True:
        reply, content = await protocol.read()
        if reply.code == 101:
            raise HttpProcessingError
        if reply.code >= 200:
            return _Response(connection, reply, content)


def _hang_up(connection: Connection) -> None:
    if transport := connection.transport:
        transport.abort()  # closing would first wait to send the rest of the request
    connection.close()


def _unreachable(error: BaseException) -> GatewayError:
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
    elif isinstance(error, aiohttp.ClientConnectorError | aiohttp.InvalidURL | UnicodeError):
        message = "The provider cannot be connected to. Check that it is running, and check base_url."
    elif isinstance(error, HttpProcessingError):
        message = "The provider's answer is not HTTP. Check base_url."
    else:
        message = "The provider closed the connection without an answer."
    return GatewayError(ErrorClass.PROVIDER_UNAVAILABLE, message)
