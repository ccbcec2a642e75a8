"""What the pipeline tells the meter of a call, and what the ledger keeps of it."""

from collections.abc import Collection
from datetime import date, datetime
from enum import StrEnum

from msgspec import Struct

from tollhouse.wire.profile import Profile


class Status(StrEnum):
    SUCCESS = "success"
    ERROR = "error"
    FALLBACK = "fallback"
    CANCELLED = "cancelled"


class Labels(Struct, frozen=True, kw_only=True):
    request_id: str
    requested_model: str | None = None
    orchestrator_id: str | None = None
    orchestrator_revision: int | None = None
    service: str | None = None
    agent_id: str | None = None
    execution_id: str | None = None
    request_type: str | None = None
    allowed_providers: Collection[str] | None = None  # the policy that the call ran under; None allows all
    allowed_regions: Collection[str] | None = None


class Leg(Struct, frozen=True, kw_only=True):
    """Where one attempt goes."""

    provider: str
    connection_id: str
    model: str
    region: str | None
    is_byok: bool
    max_tokens: int | None
    profile: Profile
    added_input_tokens: int = 0  # the most that the gateway adds to the request, such as a system prompt


# The two below are the journal's stored format: a field may be added, with a default, and none may change.


class Attempt(Struct, kw_only=True, omit_defaults=True, gc=False):
    provider: str
    connection_id: str
    model: str
    is_byok: bool
    region: str | None = None
    reported_model: str | None = None
    error: str | None = None  # a class, and never a message, which could quote the prompt
    duration_ms: int = 0
    input_tokens: int = 0
    output_tokens: int = 0
    cost: int | None = 0


class Entry(Struct, kw_only=True, omit_defaults=True, gc=False):
    """One call. Its tokens and its cost are the sums over its attempts."""

    request_id: str
    created_at: datetime
    day: date  # in the organization's calendar
    org_id: str
    status: Status
    attempts: list[Attempt]
    user_id: str | None = None
    api_key_id: str | None = None
    orchestrator_id: str | None = None
    orchestrator_revision: int | None = None
    service: str | None = None
    agent_id: str | None = None
    execution_id: str | None = None
    request_type: str | None = None
    requested_model: str | None = None
    error: str | None = None
    input_tokens: int = 0
    output_tokens: int = 0
    cache_read_tokens: int = 0
    cache_write_tokens: int = 0
    reasoning_tokens: int = 0
    is_estimated: bool = False
    cost: int | None = 0
    platform_cost: int = 0  # the part of `cost` that went on platform keys
    cache_savings: int = 0
    is_message: bool = True
    duration_ms: int = 0
    first_token_ms: int | None = None
    allowed_providers: tuple[str, ...] | None = None
    allowed_regions: tuple[str, ...] | None = None
    made_ids: tuple[str, ...] = ()  # on the last attempt's connection


def storable(text: str) -> str:
    """Callers and providers choose this text, and one row that a database refused would hold up all the others."""
    text = text[:200]
    return text if text.isprintable() else "".join(c if c.isprintable() else "\ufffd" for c in text)
