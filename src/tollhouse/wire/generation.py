"""One attempt at an answer, whole or streamed, in the caller's own format or translated."""

from collections.abc import Mapping, Sequence

from msgspec.structs import replace

from tollhouse.wire.chat.read_reply import ChatReader
from tollhouse.wire.chat.write_reply import wants_usage
from tollhouse.wire.contract import Call, Format, Target
from tollhouse.wire.errors import GatewayError, nonsense
from tollhouse.wire.failures import bare_response, error_event, failed_event
from tollhouse.wire.formats import DOORS, UPSTREAMS
from tollhouse.wire.jsontext import UNREADABLE, encode
from tollhouse.wire.messages import hosts
from tollhouse.wire.neutral import Reply
from tollhouse.wire.notes import Notes
from tollhouse.wire.requests import provider_request
from tollhouse.wire.responses.patch import without_unreadable_reasoning
from tollhouse.wire.responses.read_reply import ResponsesReader
from tollhouse.wire.sinks import Folder, Sink, StreamWriter
from tollhouse.wire.skimming import SKIMMERS
from tollhouse.wire.survey import tokens_in
from tollhouse.wire.usage import Usage

_VERBS = {  # for a whole reply, and for a stream
    Format.GEMINI: ("generateContent", "streamGenerateContent"),
    Format.CONVERSE: ("converse", "converse-stream"),
}
_VERTEX_CLAUDE_VERBS = ("rawPredict", "streamRawPredict")


class _Generation:
    def __init__(self, call: Call, target: Target, sink: Sink) -> None:
        self._call = call
        self._target = target
        self._sink = sink
        notes = self._notes = Notes()
        body, tools = provider_request(call, target, notes)
        verbs = _VERTEX_CLAUDE_VERBS if hosts.is_on_vertex(target) else _VERBS.get(target.format)
        self._reader = UPSTREAMS[target.format].reader(sink, target, tools)
        self.bodies: Sequence[bytes] = (encode(body),)
        self.verb = verbs[call.stream] if verbs else None
        self.headers: Mapping[str, str] = (
            hosts.provider_headers(call, target, notes) if target.format is Format.MESSAGES else {}
        )
        self.warnings: Sequence[str] = notes
        self.has_content = False
        self.is_done = False

    @property
    def reported_model(self) -> str | None:
        return self._reader.model

    def amended(self, error: GatewayError) -> bytes | None:
        if self._target.format is not Format.RESPONSES:
            return None
        return without_unreadable_reasoning(self.bodies[0], error, self._notes)

    def abort(self, error: GatewayError) -> bytes:
        return error_event(self._call.door, error)

    def usage(self) -> Usage:
        reader = self._reader
        reported = reader.reported_usage()
        if reported and (reader.is_done or reader.finish or reader.has_last_counts):
            return reported
        written = tokens_in(self._sink.size)
        if reported is None or not reported.input_tokens:
            return Usage(self._call.estimate_input_tokens(), written, is_estimated=True)
        return replace(reported, output_tokens=max(reported.output_tokens, written), is_estimated=True)

    def made_ids(self) -> Sequence[str]:
        return self._reader.made_ids


class WholeAnswer(_Generation):
    def __init__(self, call: Call, target: Target) -> None:
        super().__init__(call, target, Sink() if call.door is target.format else Folder(target.issuer))
        self._body = b""

    def feed(self, data: bytes) -> bytes:
        self._reader.has_last_counts = True
        try:
            self._reader.read_whole(data)
        except UNREADABLE as error:
            raise nonsense(error) from None
        self._body = data
        self.has_content = self.is_done = True
        return b""

    def finish(self) -> bytes:
        if not self.is_done:
            raise nonsense("it is empty")
        if not isinstance(folder := self._sink, Folder):
            return self._body
        folder.close()
        reply = Reply(self.reported_model or self._target.model, folder.parts, self._reader.outcome(), self.usage())
        return DOORS[self._call.door].write_reply(reply, self._call)


class _Stream(_Generation):
    _out: list[bytes]  # events that are ready for the caller
    _forwarded: list[bytes] | None  # the same list, where the provider's own events are those

    def feed(self, data: bytes) -> bytes:
        if self.is_done:
            return b""
        try:
            self._reader.feed(data, self._forwarded)
        except UNREADABLE as error:
            raise nonsense(error) from None
        finally:
            self.has_content = self._sink.has_content
        if self._reader.is_done:
            self._end()
        return self._take()

    def finish(self) -> bytes:
        if not self.is_done:
            try:
                self._reader.end_stream(self._forwarded)
            except UNREADABLE as error:
                raise nonsense(error) from None
            self._end()
        return self._take()

    def _end(self) -> None:
        self._sink.end(self._reader.outcome(), self.usage())
        self.has_content = self.is_done = True

    def _take(self) -> bytes:
        events = b"".join(self._out)
        self._out.clear()
        return events


class RelayedStream(_Stream):
    def __init__(self, call: Call, target: Target) -> None:
        super().__init__(call, target, Sink())
        self._out = self._forwarded = []
        if isinstance(self._reader, ChatReader):
            self._reader.shows_usage = wants_usage(call)
        self._skim = SKIMMERS[call.door]
        self._may_skim = False

    def feed(self, data: bytes) -> bytes:
        size = self._skim(data) if data.endswith(b"\n\n") else 0
        if size and self._may_skim:
            self._sink.size += size
            self._reader.sequence_number += 1
            return data
        events = super().feed(data)
        self._may_skim = size > 0 and not self.is_done  # the reader sees the first delta of each run
        return events

    def finish(self) -> bytes:
        lacks_end = not self.is_done and self._call.door is Format.CHAT
        rest = super().finish()
        return rest + b"data: [DONE]\n\n" if lacks_end and not rest.endswith(b"[DONE]\n\n") else rest

    def abort(self, error: GatewayError) -> bytes:
        reader = self._reader
        if not isinstance(reader, ResponsesReader) or reader.sequence_number < 0:
            return self._take() + super().abort(error)
        response = bare_response(reader.response_id or "", reader.model or self._target.model)
        return self._take() + failed_event(response, reader.sequence_number + 1, error)


class TranslatedStream(_Stream):
    def __init__(self, call: Call, target: Target) -> None:
        self._writer: StreamWriter = DOORS[call.door].stream_writer(target.issuer, call)
        super().__init__(call, target, self._writer)
        self._out, self._forwarded = self._writer.out, None

    def abort(self, error: GatewayError) -> bytes:
        self._writer.fail(error)
        return self._take()
