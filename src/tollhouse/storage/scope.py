"""Whose rows a transaction can see, and on whose behalf it writes."""

from dataclasses import dataclass
from typing import Final

PLATFORM_ID: Final = "platform"  # the `org_id` of rows that the platform itself owns


@dataclass(frozen=True, slots=True)
class Scope:
    org_id: str | None


PLATFORM: Final = Scope(PLATFORM_ID)
ALL_TENANTS: Final = Scope(None)  # for the few jobs that cross tenants; search for it to review them


@dataclass(frozen=True, slots=True)
class Actor:
    user_id: str | None = None
    api_key_id: str | None = None
    address: str | None = None


SYSTEM: Final = Actor()
