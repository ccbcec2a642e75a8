"""A Responses reply, whole or streamed."""

from collections.abc import Mapping
from typing import Any

from msgspec import Struct
from msgspec.json import Decoder

from tollhouse.wire.contract import Target
from tollhouse.wire.errors import cut_short, nonsense
from tollhouse.wire.failures import in_band_error
from tollhouse.wire.jsontext import encode
from tollhouse.wire.neutral import Finish, Tool
from tollhouse.wire.openai_usage import ReportedUsage
from tollhouse.wire.readers import CallQueue, Reader
from tollhouse.wire.sinks import Sink


class _Part(Struct):
    text: str | None = None
    refusal: str | None = None


class _Item(Struct):
    type: str = ""
    id: str | None = None
    call_id: str | None = None
    name: str | None = None
    arguments: Any = None
    content: list[_Part] | str | None = None
    summary: list[_Part] | str | None = None
    encrypted_content: str | None = None
    container_id: str | None = None


class _Incomplete(Struct):
    reason: str | None = None


class _Response(Struct):
    id: str | None = None
    model: str | None = None
    status: str | None = None
    output: list[_Item] | None = None
    usage: ReportedUsage | None = None
    service_tier: str | None = None
    store: bool | None = None
    incomplete_details: _Incomplete | None = None
    error: Any = None


class _Event(Struct, gc=False):
    type: str = ""
    sequence_number: int | None = None
    output_index: int | None = None
    summary_index: int | None = None
    delta: Any = None
    item: _Item | None = None
    response: _Response | None = None
    error: Any = None


_decode_response = Decoder(_Response, strict=False).decode
_decode_event = Decoder(_Event, strict=False).decode
_ENDS = ("response.completed", "response.incomplete", "response.failed", "response.done")
_THOUGHTS = ("response.reasoning_summary_text.delta", "response.reasoning_text.delta", "response.reasoning.delta")


class ResponsesReader(Reader):
    def __init__(self, sink: Sink, target: Target, tools: Mapping[str, Tool]) -> None:
        super().__init__(sink, target, tools)
        self.response_id: str | None = None
        self._calls = CallQueue(self)
        # By output index. What an item did not bring as deltas is taken from the finished item.
        self._streamed: set[int | None] = set()
        self._open_calls: dict[str | None, int | None] = {}  # the index of each, by call id
        self._has_items = False
        self._is_refusal = False

    def read_whole(self, body: bytes) -> None:
        response = _decode_response(body)
        if response.output is None and not response.error:
            raise nonsense("it has no `output`")
        self.start(response.model)
        self._end(response)

    def read_event(self, data: bytes) -> bool:
        if data == b"[DONE]":
            raise cut_short()
        event = _decode_event(data)
        kind = event.type
        if event.error or kind == "error":
            raise in_band_error(self.kind, data)
        if not self.is_started:
            begun = event.response or _Response()
            self.response_id = begun.id
            self.start(begun.model)
        if event.delta and isinstance(event.delta, str):
            self._read_delta(event, event.delta)
        elif event.item and kind == "response.output_item.added":
            self._begin_item(event.output_index, event.item)
        elif event.item and kind == "response.output_item.done":
            self._finish_item(event.output_index, event.item)
        elif kind == "response.reasoning_summary_part.added" and event.summary_index:
            self.sink.reasoning("\n\n")
        elif kind in _ENDS:
            response = event.response or _Response()
            response.status = kind.removeprefix("response.") if kind != "response.done" else response.status
            self._end(response)
        self.sequence_number = self.sequence_number + 1 if event.sequence_number is None else event.sequence_number
        return True

    def _read_delta(self, event: _Event, delta: str) -> None:
        if event.output_index not in self._streamed:
            self.sink.hold(0)
            self._streamed.add(event.output_index)
        if event.type == "response.output_text.delta" or not self.sink.keeps_content:
            self.sink.text(delta)
        elif event.type == "response.function_call_arguments.delta":
            self._calls.add(event.output_index, delta)
        elif event.type in _THOUGHTS:
            self.sink.reasoning(delta)
        elif event.type == "response.refusal.delta":
            self._is_refusal = True
            self.sink.text(delta)

    def _begin_item(self, index: int | None, item: _Item) -> None:
        if item.type not in ("message", "reasoning"):
            self.sink.aside()
        if item.type == "function_call" and item.name and self.sink.keeps_content:
            self._open_calls[item.call_id] = index
            self._calls.begin(index, item.call_id or item.id, item.name)

    def _finish_item(self, index: int | None, item: _Item) -> None:
        self._has_items = True
        is_new = index not in self._streamed and (item.type != "message" or None not in self._streamed)
        self._streamed.discard(index)  # some hosts use an index again
        if item.type == "message":
            for part in _parts(item.content) if is_new else ():
                self._is_refusal |= bool(part.refusal)
                if text := part.text or part.refusal:
                    self.sink.text(text)
            self.sink.close()
        elif item.type == "reasoning":
            thought = "\n\n".join(part.text for part in _parts(item.summary or item.content) if part.text)
            if thought and is_new:
                self.sink.reasoning(thought)
            if item.encrypted_content:
                self.sign(f"{item.id or ''}:{item.encrypted_content}")
            self.sink.close()
        elif item.type == "function_call":
            self._finish_call(index, item, is_new)
        elif item.type == "image_generation_call":
            self.sink.foreign("an image")

    def _finish_call(self, index: int | None, item: _Item, is_new: bool) -> None:
        arguments = item.arguments if is_new and isinstance(item.arguments, str) else ""
        if not self.sink.keeps_content:
            self.sink.arguments(arguments)
            return
        if index not in self._open_calls.values():
            self._begin_item(index, item)
        self._open_calls = {call_id: at for call_id, at in self._open_calls.items() if at != index}
        if arguments:
            self._calls.add(index, arguments)
        self._calls.finish(index)

    def _end(self, response: _Response) -> None:
        items = response.output or []
        self.usage = response.usage.read(response.service_tier) if response.usage else None
        self.has_last_counts = True
        if self.usage:
            self.usage.web_searches = sum(item.type == "web_search_call" for item in items)
        if response.error or response.status in ("failed", "cancelled"):
            raise in_band_error(self.kind, encode({"error": response.error}))
        has_items = self._has_items
        for index, item in enumerate(items):
            if item.type == "function_call" and item.call_id in self._open_calls:
                self._finish_item(self._open_calls[item.call_id], item)
            elif not has_items:
                self._finish_item(index, item)
        self._calls.flush()
        self.made_ids += [item.container_id for item in items if item.container_id]
        if response.store is not False:
            self.made_ids += filter(None, [response.id, *(item.id for item in items)])
        else:  # sent back, reasoning that is not encrypted looks like a reference
            self.made_ids += [i.id for i in items if i.id and i.type == "reasoning" and not i.encrypted_content]
        reason = response.incomplete_details and response.incomplete_details.reason
        if self._is_refusal or reason == "content_filter":
            self.finish = Finish.FILTERED
        else:
            self.finish = Finish.LENGTH if response.status == "incomplete" else Finish.STOP
        self.is_done = True


def _parts(given: list[_Part] | str | None) -> list[_Part]:
    return [_Part(given)] if isinstance(given, str) else given or []
