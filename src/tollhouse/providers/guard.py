"""Decides which addresses a connection may reach."""

import socket
from collections.abc import Sequence
from contextlib import suppress
from ipaddress import IPv4Address, IPv4Network, IPv6Address, IPv6Network, ip_address, ip_network

Address = IPv4Address | IPv6Address

_METADATA_NAMES = frozenset(
    {
        "metadata",
        "metadata.goog",
        "metadata.google.internal",
        "metadata.tencentyun.com",
        "metadata.platformequinix.com",
        "metadata.packet.net",
        "instance-data",
    }
)
_METADATA_NETWORKS = [
    ip_network(network)
    for network in (
        "169.254.0.0/16",  # most clouds, and their container agents
        "fe80::/10",
        "fd00:ec2::/32",  # AWS
        "fd20:ce::254/128",  # Google
        "fd00:c1::a9fe:a9fe/128",  # Oracle
        "192.0.0.192/32",  # Oracle
        "100.100.100.200/32",  # Alibaba
        "168.63.129.16/32",  # Azure
    )
]
# IPv6 ranges whose last 32 bits are an IPv4 address: mapped, translated, compatible and NAT64.
_WRAPPERS = [IPv6Network(network) for network in ("::ffff:0:0/96", "::ffff:0:0:0/96", "::/96", "64:ff9b::/96")]
# Not public, though some versions of Python say that they are.
_NOT_PUBLIC = [ip_network(network) for network in ("192.0.0.0/24", "64:ff9b:1::/48", "fec0::/10", "2001::/32")]

_METADATA = "cloud metadata addresses are closed to every connection"
_PRIVATE = "it is not a public address, and the operator has not listed it in TOLLHOUSE_ALLOWED_NETWORKS"


class RefusedAddressError(OSError):
    """Its text says why."""


class AddressGuard:
    def __init__(self, allowed_networks: Sequence[IPv4Network | IPv6Network]) -> None:
        self._allowed_networks = allowed_networks

    def check_address(self, address: Address, *, is_operators: bool) -> None:
        address = _unwrapped(address)
        if any(address in network for network in _METADATA_NETWORKS):
            raise RefusedAddressError(_METADATA)
        if not (is_operators or _is_public(address) or any(address in network for network in self._allowed_networks)):
            raise RefusedAddressError(_PRIVATE)

    def check_host(self, host: str, *, is_operators: bool) -> None:
        """Judges a host by its spelling alone."""
        name = host.lower().rstrip(".")
        if name in _METADATA_NAMES or name.startswith("instance-data."):
            raise RefusedAddressError(_METADATA)
        if address := _spelled_address(name):
            self.check_address(address, is_operators=is_operators)

    def look_up(self, host: str, *, is_operators: bool) -> None:
        """Also asks DNS, which blocks. A name that does not resolve passes: connecting checks it again."""
        self.check_host(host, is_operators=is_operators)
        try:
            found = socket.getaddrinfo(host, None, type=socket.SOCK_STREAM)
        except (OSError, ValueError):
            return
        for *_, address in found:
            self.check_address(ip_address(address[0]), is_operators=is_operators)


def _spelled_address(name: str) -> Address | None:
    with suppress(ValueError):
        return ip_address(name.strip("[]").partition("%")[0])
    with suppress(OSError, ValueError):
        return IPv4Address(socket.inet_aton(name))  # decimal, octal, hexadecimal and short spellings
    return IPv4Address("127.0.0.1") if name == "localhost" or name.endswith(".localhost") else None


def _unwrapped(address: Address) -> Address:
    if isinstance(address, IPv4Address) or address.is_loopback or address.is_unspecified:
        return address
    if any(address in network for network in _WRAPPERS):
        return IPv4Address(int(address) & 0xFFFFFFFF)
    return address.sixtofour or address


def _is_public(address: Address) -> bool:
    is_special = address.is_multicast or address.is_reserved or any(address in network for network in _NOT_PUBLIC)
    return address.is_global and not is_special
