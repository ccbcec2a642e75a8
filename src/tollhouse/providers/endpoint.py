"""Where a provider is, and what lets us in."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

from yarl import URL

from tollhouse.providers.kinds import Family, Kind
from tollhouse.wire.contract import Format

_FORMAT_OF_API = {"chat": Format.CHAT, "responses": Format.RESPONSES}


@dataclass(frozen=True, slots=True)
class Secret:
    api_key: str = field(default="", repr=False)
    credentials: Mapping[str, Any] = field(default_factory=dict, repr=False)

    def texts(self) -> list[str]:
        """Everything here that a provider could echo."""
        if not self.credentials:
            return [self.api_key]
        return [self.api_key, *(value for value in self.credentials.values() if isinstance(value, str))]


@dataclass(frozen=True, slots=True)
class Endpoint:
    kind: Kind
    custom_url: str | None = None
    options: Mapping[str, str] = field(default_factory=dict)  # `additional_config`
    secret: Secret | None = field(default_factory=Secret)  # None if it could not be decrypted
    is_operators: bool = False  # the platform's: it may reach private networks, and its key may be a reference

    @property
    def base_url(self) -> str:
        if url := self.custom_url or self.kind.base_url:
            return url
        if self.kind.family is Family.BEDROCK:
            return f"https://bedrock-runtime.{self.aws_region}.amazonaws.com"
        if self.location == "global":
            return "https://aiplatform.googleapis.com"
        if self.location in ("eu", "us"):
            return f"https://aiplatform.{self.location}.rep.googleapis.com"
        return f"https://{self.location}-aiplatform.googleapis.com"

    @property
    def origin(self) -> tuple[str, str | None, int | None]:
        """What a key is bound to."""
        url = URL(self.base_url)
        return url.scheme, url.raw_host, url.port

    @property
    def is_custom(self) -> bool:
        scheme, host, port = self.origin
        return (scheme, port) != ("https", 443) or not self.kind.owns_host(host or "")

    @property
    def formats(self) -> tuple[Format, ...]:
        api = self.options.get("api")
        return (_FORMAT_OF_API[api],) if api else self.kind.formats

    @property
    def aws_region(self) -> str:
        return self.options.get("aws_region", "us-east-1")

    @property
    def location(self) -> str:
        return self.options.get("location", "global")
