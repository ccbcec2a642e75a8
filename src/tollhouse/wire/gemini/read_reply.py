"""A Gemini reply, whole or streamed."""

from collections.abc import Mapping
from typing import Any

from msgspec import Struct
from msgspec.json import Decoder

from tollhouse.wire.contract import Target
from tollhouse.wire.errors import ErrorClass, GatewayError, nonsense
from tollhouse.wire.failures import in_band_error
from tollhouse.wire.jsontext import as_text
from tollhouse.wire.neutral import Finish, Tool
from tollhouse.wire.opaque import Form
from tollhouse.wire.readers import Reader
from tollhouse.wire.sinks import Sink
from tollhouse.wire.usage import Count, Usage


class _Call(Struct, gc=False):
    name: str
    args: Any = None
    id: str | None = None


class _Part(Struct, rename="camel", gc=False):
    text: str | None = None
    thought: bool | None = None
    thought_signature: str | None = None
    function_call: _Call | None = None
    inline_data: Any = None


class _Content(Struct, gc=False):
    parts: list[_Part] | None = None


class _Candidate(Struct, rename="camel", gc=False):
    content: _Content | None = None
    finish_reason: str | int | None = None
    finish_message: str | None = None


class _Share(Struct, rename="camel", gc=False):
    modality: str | int | None = None
    token_count: Count = None


class _Usage(Struct, rename="camel", gc=False):
    prompt_token_count: Count = None
    tool_use_prompt_token_count: Count = None
    cached_content_token_count: Count = None
    candidates_token_count: Count = None
    thoughts_token_count: Count = None
    prompt_tokens_details: list[_Share] | None = None
    service_tier: str | int | None = None


class _Feedback(Struct, rename="camel"):
    block_reason: str | int | None = None
    block_reason_message: str | None = None


class _Reply(Struct, rename="camel", gc=False):
    candidates: list[_Candidate] | None = None
    usage_metadata: _Usage | None = None
    model_version: str | None = None
    prompt_feedback: _Feedback | None = None
    error: Any = None


_decode = Decoder(_Reply, strict=False).decode
_FILTERS = ("SAFETY", "RECITATION", "LANGUAGE", "BLOCKLIST", "PROHIBITED_CONTENT", "SPII", "MODEL_ARMOR")
_FINISHES: dict[str | int, Finish] = {
    "MAX_TOKENS": Finish.LENGTH,
    **dict.fromkeys((*_FILTERS, "IMAGE_SAFETY", "IMAGE_PROHIBITED_CONTENT", "IMAGE_RECITATION"), Finish.FILTERED),
}
_FAILURES = {
    "MISSING_THOUGHT_SIGNATURE": ErrorClass.INVALID_REQUEST,
    "MALFORMED_FUNCTION_CALL": ErrorClass.PROVIDER_UNAVAILABLE,
    "MALFORMED_RESPONSE": ErrorClass.PROVIDER_UNAVAILABLE,
    "UNEXPECTED_TOOL_CALL": ErrorClass.PROVIDER_UNAVAILABLE,
    "TOO_MANY_TOOL_CALLS": ErrorClass.PROVIDER_UNAVAILABLE,
}


class GeminiReader(Reader):
    def __init__(self, sink: Sink, target: Target, tools: Mapping[str, Tool]) -> None:
        super().__init__(sink, target, tools)
        self._counts: _Usage | None = None
        self._text_signature: str | None = None

    def read_whole(self, body: bytes) -> None:
        reply = self._read(body)
        if not reply.candidates and reply.usage_metadata is None:
            raise nonsense("it has no `candidates`")
        self.finish = self.finish or Finish.STOP
        self.is_done = self.may_end()

    def read_event(self, data: bytes) -> bool:
        self._read(data)
        return True

    def may_end(self) -> bool:
        """There is no closing event, and the last counts may follow the finish reason."""
        if self.finish and self._text_signature:  # held until now, so as not to cut the text in two
            self.sign(self._text_signature, Form.TEXT_SIGNATURE)
        return self.finish is not None

    def reported_usage(self) -> Usage | None:
        if (counts := self._counts) is None:
            return None
        thoughts = counts.thoughts_token_count or 0
        audio = (share.token_count or 0 for share in counts.prompt_tokens_details or () if share.modality == "AUDIO")
        return Usage(
            input_tokens=(counts.prompt_token_count or 0) + (counts.tool_use_prompt_token_count or 0),
            output_tokens=(counts.candidates_token_count or 0) + thoughts,
            cache_read_tokens=counts.cached_content_token_count or 0,
            reasoning_tokens=thoughts,
            input_audio_tokens=sum(audio),
            service_tier=counts.service_tier.lower() if isinstance(counts.service_tier, str) else None,
        ).clamped()

    def _read(self, data: bytes) -> _Reply:
        reply = _decode(data)
        if reply.usage_metadata and reply.usage_metadata.prompt_token_count is not None:
            self._counts = reply.usage_metadata  # every chunk repeats them, so they are added up only when asked for
        if reply.error:
            raise in_band_error(self.kind, data)
        if (feedback := reply.prompt_feedback) and feedback.block_reason and not reply.candidates:
            self.has_last_counts = True
            why = feedback.block_reason_message or ""
            raise GatewayError(
                ErrorClass.CONTENT_FILTERED, f"The prompt was blocked ({feedback.block_reason}). {why}".strip()
            )
        if not self.is_started:
            self.start(reply.model_version)
        if reply.candidates:
            candidate = reply.candidates[0]
            for part in (candidate.content and candidate.content.parts) or ():
                self._read_part(part)
            if candidate.finish_reason:
                self._read_finish(candidate.finish_reason, candidate.finish_message)
        return reply

    def _read_part(self, part: _Part) -> None:
        if call := part.function_call:
            self.begin_call(call.id, call.name, part.thought_signature)
            self.sink.arguments(as_text(call.args or {}))
            self.sink.close()
        elif part.thought:
            if part.text:
                self.sink.reasoning(part.text)
            if part.thought_signature:
                self.sign(part.thought_signature)
        elif part.text is not None:
            if part.text:
                self.sink.text(part.text)
            self._text_signature = part.thought_signature or self._text_signature
        elif part.inline_data:
            self.sink.foreign("an image or audio")

    def _read_finish(self, reason: str | int, message: str | None) -> None:
        if failure := _FAILURES.get(str(reason)):
            self.has_last_counts = True
            raise GatewayError(
                failure, f"The provider ended its answer with `{reason}`. {(message or '')[:500]}".strip()
            )
        if reason != "FINISH_REASON_UNSPECIFIED":
            self.finish = _FINISHES.get(reason, Finish.STOP)
