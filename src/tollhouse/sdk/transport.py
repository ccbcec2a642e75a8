"""Where the gateway is, and how a request gets there. The HTTP library loads with the first request."""

from __future__ import annotations

import json
import os
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from functools import cache
from typing import TYPE_CHECKING, Any
from urllib.parse import urlsplit

from tollhouse.sdk.errors import AuthenticationError, UnavailableError

if TYPE_CHECKING:
    from ssl import SSLContext

DEFAULT_URL = "http://127.0.0.1:8400"


@dataclass(frozen=True, slots=True)
class Gateway:
    url: str
    api_key: str = field(repr=False)
    org_id: str | None
    timeout: float

    @classmethod
    def find(cls, url: str | None, api_key: str | None, org_id: str | None, timeout: float) -> Gateway:
        """A key that is given, even an empty one, is never replaced by the environment's, nor is its organization."""
        if api_key is None:
            api_key, org_id = _variable("TOLLHOUSE_API_KEY"), org_id or _variable("TOLLHOUSE_ORG_ID")
        api_key = api_key.strip()
        if not (api_key and api_key.isascii() and api_key.isprintable()):
            message = "There is no usable API key. Set TOLLHOUSE_API_KEY, or pass api_key."
            raise AuthenticationError(message, code="unauthenticated")
        url = (url or _variable("TOLLHOUSE_URL") or DEFAULT_URL).strip().rstrip("/").removesuffix("/v1")
        return cls(url if "://" in url else f"http://{url}", api_key, str(org_id) if org_id else None, timeout)

    def headers(self, **labels: object) -> dict[bytes, bytes]:
        """Labels are for the ledger. They go as UTF-8, on one line."""
        values = {"authorization": f"Bearer {self.api_key}", "x-org-id": self.org_id}
        values |= {f"x-tollhouse-{name.replace('_', '-')}": str(v) for name, v in labels.items() if v is not None}
        return {name.encode(): " ".join(value.split()).encode() for name, value in values.items() if value}

    def options(self) -> dict[str, Any]:
        """For an HTTP client. The environment's proxy is not for this machine's own addresses."""
        import httpx2

        is_local = urlsplit(self.url).hostname in ("127.0.0.1", "localhost", "::1")
        return {"timeout": httpx2.Timeout(self.timeout, connect=10), "trust_env": not is_local, "verify": _tls()}

    @contextmanager
    def reaching(self) -> Iterator[None]:
        import httpx2

        try:
            yield
        except (httpx2.RequestError, httpx2.InvalidURL) as error:
            place, cause = self.url.rpartition("@")[2], type(error).__name__
            message = f"No answer from Tollhouse at {place} ({cause}). Check that it runs, and check TOLLHOUSE_URL."
            raise UnavailableError(message, code="connection_error") from error


def encode(body: object) -> bytes:
    """Amounts, ids and moments go as text, and a pydantic model as its fields."""

    def plain(value: Any) -> object:
        return value.model_dump(exclude_none=True) if hasattr(value, "model_dump") else str(value)

    return json.dumps(body, default=plain).encode()


def _variable(name: str) -> str:
    return os.environ.get(name, "").strip().strip("\"'")


@cache
def _tls() -> SSLContext:
    import httpx2

    return httpx2.create_ssl_context()
