"""A Converse reply, whole or streamed."""

from collections.abc import Mapping
from typing import Any

from msgspec import Struct
from msgspec.json import Decoder

from tollhouse.wire.contract import Target
from tollhouse.wire.converse.frames import FrameSplitter
from tollhouse.wire.errors import ErrorClass, GatewayError, nonsense
from tollhouse.wire.failures import in_band_error
from tollhouse.wire.jsontext import as_text, encode
from tollhouse.wire.neutral import Finish, Tool
from tollhouse.wire.opaque import Form
from tollhouse.wire.readers import Reader
from tollhouse.wire.sinks import Sink
from tollhouse.wire.usage import Count, Usage


class _ToolUse(Struct, rename="camel", gc=False):
    tool_use_id: str | None = None
    name: str | None = None
    type: str | None = None
    input: Any = None


class _Reasoning(Struct, rename="camel", gc=False):
    text: str | None = None
    signature: str | None = None
    redacted_content: str | None = None
    reasoning_text: "_Reasoning | None" = None


class _Block(Struct, rename="camel", gc=False):
    """A content block, its start or a delta to it."""

    text: str | None = None
    tool_use: _ToolUse | None = None
    reasoning_content: _Reasoning | None = None
    citations_content: "_Blocks | None" = None
    image: Any = None


class _Blocks(Struct):
    content: list[_Block] = []


class _Output(Struct):
    message: _Blocks


class _CacheWrite(Struct, rename="camel"):
    ttl: str | None = None
    input_tokens: Count = None


class _Usage(Struct, rename="camel"):
    input_tokens: Count = None
    output_tokens: Count = None
    cache_read_input_tokens: Count = None
    cache_write_input_tokens: Count = None
    cache_details: list[_CacheWrite] | None = None


class _Tier(Struct):
    type: str | None = None


class _Payload(Struct, rename="camel", gc=False):
    """A whole reply, or any event of a stream."""

    delta: _Block | None = None
    start: _Block | None = None
    output: _Output | None = None
    stop_reason: str | None = None
    usage: _Usage | None = None
    service_tier: _Tier | None = None
    message: Any = None


_decode = Decoder(_Payload, strict=False).decode
_FINISHES = {
    "tool_use": Finish.TOOL_CALLS,
    "max_tokens": Finish.LENGTH,
    "model_context_window_exceeded": Finish.LENGTH,
    "content_filtered": Finish.FILTERED,
    "guardrail_intervened": Finish.FILTERED,
}


class ConverseReader(Reader):
    def __init__(self, sink: Sink, target: Target, tools: Mapping[str, Tool]) -> None:
        super().__init__(sink, target, tools)
        self._frames = FrameSplitter()
        self._in_call = False
        self._signature = ""

    def read_whole(self, body: bytes) -> None:
        reply = _decode(body)
        if reply.output is None:
            raise in_band_error(self.kind, body) if reply.message else nonsense("it has no `output`")
        self.start(None)
        for block in reply.output.message.content:
            self._read_block(block)
            self._close()
        self._read_ending(reply)
        self.is_done = True

    def feed(self, data: bytes, forwarded: list[bytes] | None = None) -> None:
        for headers, payload in self._frames.feed(data):
            if self.is_done:
                return
            if failure := headers.get(":exception-type") or headers.get(":error-code"):
                raise in_band_error(self.kind, payload or encode(headers.get(":error-message")), failure)
            event = headers.get(":event-type", "")
            if event.endswith("Exception"):
                raise in_band_error(self.kind, payload, event)
            if not self.is_started:
                self.start(None)
            self._close() if event == "contentBlockStop" else self.read_event(payload)

    def read_event(self, data: bytes) -> bool:
        event = _decode(data)
        if block := event.delta or event.start:
            self._read_block(block)
        elif event.stop_reason or event.usage:
            self._close()
            self._read_ending(event)
            self.is_done = self.finish is not None and self.usage is not None
        return True

    def may_end(self) -> bool:
        return self.finish is not None

    def _read_block(self, block: _Block) -> None:
        if self._signature and not block.reasoning_content:
            self._close()
        if block.text:
            self.sink.text(block.text)
        elif use := block.tool_use:
            if use.name:
                self._in_call = use.type != "server_tool_use"
                if self._in_call:
                    self.begin_call(use.tool_use_id, use.name)
            if use.input and self._in_call:
                self.sink.arguments(use.input if isinstance(use.input, str) else as_text(use.input))
        elif reasoning := block.reasoning_content:
            reasoning = reasoning.reasoning_text or reasoning
            if reasoning.text:
                self.sink.reasoning(reasoning.text)
            if reasoning.redacted_content:
                self.sign(reasoning.redacted_content, Form.REDACTED)
            if reasoning.signature:
                self.sink.hold(len(self._signature))
                self._signature += reasoning.signature
        elif block.citations_content:
            for cited in block.citations_content.content:
                self._read_block(cited)
        elif block.image:
            self.sink.foreign("an image")

    def _close(self) -> None:
        if self._signature:
            self.sign(self._signature)
        self._signature, self._in_call = "", False
        self.sink.close()

    def _read_ending(self, payload: _Payload) -> None:
        if counts := payload.usage:
            read, written = counts.cache_read_input_tokens or 0, counts.cache_write_input_tokens or 0
            self.usage = Usage(
                input_tokens=(counts.input_tokens or 0) + read + written,
                output_tokens=counts.output_tokens or 0,
                cache_read_tokens=read,
                cache_write_tokens=written,
                cache_write_1h_tokens=sum(w.input_tokens or 0 for w in counts.cache_details or () if w.ttl == "1h"),
                service_tier=payload.service_tier.type if payload.service_tier else None,
            ).clamped()
        if reason := payload.stop_reason:
            if reason.startswith("malformed_"):
                raise GatewayError(ErrorClass.PROVIDER_UNAVAILABLE, f"The provider ended its answer with `{reason}`.")
            self.finish = _FINISHES.get(reason, Finish.STOP)
