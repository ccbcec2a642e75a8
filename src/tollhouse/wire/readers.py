"""What the five formats' reply readers share."""

import weakref
from abc import ABC, abstractmethod
from collections.abc import Mapping

from tollhouse.wire.contract import Target
from tollhouse.wire.errors import cut_short, nonsense
from tollhouse.wire.jsontext import UNREADABLE, decode
from tollhouse.wire.neutral import Finish, Tool, ToolCall
from tollhouse.wire.opaque import Form, Opaque, new_id
from tollhouse.wire.sinks import Sink
from tollhouse.wire.sse import EventSplitter, data_of
from tollhouse.wire.usage import Usage

_MOST_STRAY_BYTES = 64 * 1024
_MOST_LOOKS = 64  # each look at unfinished arguments decodes all of them
_MOST_MODEL_CHARS = 200
_SSE_LINES = (b":", b"event:", b"id:", b"retry:", b"data:")


class Reader(ABC):
    """Reads a provider's reply, whole or streamed, into a sink."""

    def __init__(self, sink: Sink, target: Target, tools: Mapping[str, Tool]) -> None:
        self.sink = sink
        self.kind = target.kind
        self.issuer = target.issuer
        self.model: str | None = None
        self.usage: Usage | None = None
        self.finish: Finish | None = None
        self.is_started = False
        self.is_done = False
        self.has_last_counts = False  # of a reply that failed; those of one that finished are always the last
        self.sequence_number = -1  # of the last event, in a format that numbers them
        self.made_ids: list[str] = []
        self.events = EventSplitter()
        self._target = target
        self._tools = tools
        self._has_calls = False
        self._stray = b""

    @abstractmethod
    def read_whole(self, body: bytes) -> None: ...

    @abstractmethod
    def read_event(self, data: bytes) -> bool:
        """Read one event's data. False if a caller who speaks the same format is not to see it."""

    def feed(self, data: bytes, forwarded: list[bytes] | None = None) -> None:
        """Read a slice of a stream. The events to pass on unchanged are added to `forwarded`."""
        for event in self.events.feed(data):
            if self.is_done:
                return
            is_shown = self.read_event(payload) if (payload := data_of(event)) else self._is_comment(event)
            if is_shown and forwarded is not None:
                forwarded += (event, b"\n\n")

    def end_stream(self, forwarded: list[bytes] | None = None) -> None:
        """The provider has closed the stream."""
        if not self.is_done and self.events.rest():
            try:
                self.feed(b"\n\n", forwarded)
            except UNREADABLE:
                raise cut_short() from None
        if self._stray and not self.is_started:
            self.refuse_whole(self._stray)
        if not self.is_done and not self.may_end():
            raise cut_short()
        self.is_done = True

    def refuse_whole(self, body: bytes) -> None:
        """A stream was asked for. What came instead is most often an error with status 200."""
        type(self)(Sink(), self._target, {}).read_whole(body)
        raise nonsense("it is not an event stream")

    def may_end(self) -> bool:
        """Whether the answer is complete, though no closing event came."""
        return False

    def reported_usage(self) -> Usage | None:
        return self.usage

    def start(self, model: str | None) -> None:
        self.is_started = True
        self.model = (model or "")[:_MOST_MODEL_CHARS] or None
        self.sink.start(self.model or self._target.model, self.reported_usage())

    def outcome(self) -> Finish:
        """Some providers say "stop" after a tool call, and clients then do not run it."""
        finish = self.finish or Finish.STOP
        return Finish.TOOL_CALLS if self._has_calls and finish is Finish.STOP else finish

    def begin_call(self, call_id: str | None, name: str, signature: str | None = None) -> None:
        self._has_calls = True
        call = ToolCall(call_id or new_id("call_"), name, opaque=Opaque(self.issuer, signature) if signature else None)
        if tool := self._tools.get(name):
            call.name, call.kind, call.namespace = tool.name, tool.kind, tool.namespace
        self.sink.call(call)

    def sign(self, data: str, form: Form = Form.SIGNATURE) -> None:
        self.sink.opaque(Opaque(self.issuer, data, form))

    def _is_comment(self, event: bytes) -> bool:
        event = event.lstrip(b"\n")
        if event.startswith(_SSE_LINES):
            return event.startswith(b":") and b"\nevent:" not in event
        self._stray = (self._stray + event)[:_MOST_STRAY_BYTES]
        return False


class CallQueue:
    """Puts streamed tool calls one after another. OpenAI's formats may interleave them, and the other doors may not.

    A call waits only while the arguments of the one before it are unfinished.
    """

    def __init__(self, reader: Reader) -> None:
        self._reader = weakref.proxy(reader)  # it holds this queue, and a cycle would outlive every call
        self._live: object = None
        self._fragments: list[str] = []
        self._looks_left = _MOST_LOOKS
        self._waiting: dict[object, tuple[str | None, str, list[str]]] = {}

    def begin(self, key: object, call_id: str | None, name: str) -> None:
        if self._waiting or self.is_busy():
            self._reader.sink.hold(len(name) + len(call_id or ""))
            self._waiting[key] = call_id, name, []
        else:
            self._live, self._fragments = key, []
            self._reader.begin_call(call_id, name)

    def add(self, key: object, fragment: str) -> None:
        if key == self._live:
            self._fragments.append(fragment)
            self._reader.sink.arguments(fragment)
        elif key in self._waiting:
            self._reader.sink.hold(len(fragment))
            self._waiting[key][2].append(fragment)
        elif fragment.strip():
            raise nonsense("arguments came for a tool call that is not open")

    def is_busy(self) -> bool:
        if self._live is None:
            return False
        if self._looks_left == 0:
            return True
        try:
            decode("".join(self._fragments))
        except UNREADABLE:
            self._looks_left -= 1
            return True
        self._live = None
        return False

    def finish(self, key: object) -> None:
        """The provider says that this call is complete."""
        if key == self._live:
            self._live = None
            self._reader.sink.close()
            if self._waiting:
                self._promote()

    def flush(self) -> None:
        while self._waiting:
            self._promote()
        self._live = None

    def _promote(self) -> None:
        self._live = next(iter(self._waiting))
        call_id, name, self._fragments = self._waiting.pop(self._live)
        self._reader.begin_call(call_id, name)
        if self._fragments:
            self._reader.sink.arguments("".join(self._fragments))
