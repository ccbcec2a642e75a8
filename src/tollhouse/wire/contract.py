"""All that the pipeline knows of wire formats."""

from collections.abc import Mapping, Sequence
from enum import StrEnum
from typing import Any, Protocol

from msgspec import Raw, Struct

from tollhouse.wire.errors import GatewayError
from tollhouse.wire.profile import Profile
from tollhouse.wire.usage import Usage


class Format(StrEnum):
    CHAT = "openai-chat"
    RESPONSES = "openai-responses"
    MESSAGES = "anthropic-messages"
    GEMINI = "gemini"
    CONVERSE = "bedrock-converse"


class Operation(StrEnum):
    GENERATE = "generate"
    COUNT_TOKENS = "count_tokens"
    EMBED = "embed"


class Call(Protocol):
    """A caller's request, read just far enough to route it. No attempt changes it."""

    door: Format
    operation: Operation
    model: str | None
    stream: bool
    settings: Mapping[str, float]  # those of temperature, top_p and max_tokens that the request sets
    choices: int  # how many answers it asks for
    service_tier: str | None  # as the request asks for it; it changes the price
    speed: str | None  # likewise
    body: bytes
    fields: Mapping[str, Raw]  # the body's top level; of a repeated key, the last
    headers: Mapping[str, str]

    def document(self) -> Mapping[str, Any]:
        """The whole body, decoded."""

    def offers_tools(self) -> bool:
        """Whether it lists any tool."""

    def tools(self) -> Sequence[Mapping[str, Any]]:
        """Every tool that it defines, in groups and in the conversation too."""

    def effort(self) -> str | None:
        """The reasoning effort that it asks for, in OpenAI's words."""

    def estimate_input_tokens(self) -> int:
        """A best guess, for calls whose provider gave no count."""

    def most_input_tokens(self) -> int | None:
        """A cheap upper bound for a budget to hold. None if the provider will read more than the request holds."""

    def stored_ids(self) -> Sequence[str]:
        """The things stored at the provider that the request refers to."""


class SharedAccount(Struct, frozen=True):
    """The call goes out on a platform key, so only listed fields and tool types pass. These extend the lists."""

    extra_fields: frozenset[str] = frozenset()
    extra_tool_types: frozenset[str] = frozenset()


class Target(Struct, frozen=True):
    """Where one attempt goes, and what the cascade decided for it."""

    kind: str
    format: Format
    model: str
    profile: Profile
    settings: Mapping[str, float]  # the final temperature, top_p and max_tokens; they replace the request's
    system_prompt: str | None = None  # an orchestrator's; it goes before the request's own
    shared_account: SharedAccount | None = None
    # A model list, budget or region applies, so no field may pick another model, price or place.
    is_pinned: bool = False

    @property
    def issuer(self) -> str:
        """Whose opaque data, such as thinking signatures, this target makes and can read."""
        return self.profile.issuer or self.kind


class Exchange(Protocol):
    """One attempt: what to send to the provider, and how its answer reaches the caller."""

    bodies: Sequence[bytes]  # one; several for embeddings past a batch limit; none if the answer is made here
    verb: str | None  # which of a host's several paths for this operation the bodies are written for
    headers: Mapping[str, str]  # for the provider, such as anthropic-beta
    warnings: Sequence[str]
    has_content: bool  # the stream has begun the answer itself, so it can no longer fall back
    is_done: bool  # the stream's closing event has been fed

    @property
    def reported_model(self) -> str | None:
        """The model's name as the provider gave it."""

    def amended(self, error: GatewayError) -> bytes | None:
        """A body to send in place of one that the provider refused, if the fault can be mended. It adds a warning."""

    def feed(self, data: bytes) -> bytes:
        """Take the whole reply to the next of `bodies`, or any slice of a stream. Give the caller's whole events.

        Raises GatewayError for an error inside the reply, and for a reply that makes no sense.
        """

    def finish(self) -> bytes:
        """Give the whole reply, or what is left of the stream. Raises GatewayError if it was cut short."""

    def abort(self, error: GatewayError) -> bytes:
        """Give the events that were read before the failure, then the door's own error event."""

    def usage(self) -> Usage:
        """The provider's counts so far. What it has not given is estimated, and marked so."""

    def made_ids(self) -> Sequence[str]:
        """The things that the provider stored for this call, which a later request may refer to."""
