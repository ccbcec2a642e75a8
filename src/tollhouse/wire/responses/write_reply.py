"""A neutral reply, written as a Responses object or as its stream."""

import time

from tollhouse.wire.content import arguments_object, unwrap_free_text
from tollhouse.wire.contract import Call
from tollhouse.wire.errors import GatewayError
from tollhouse.wire.failures import bare_response, failed_event
from tollhouse.wire.jsontext import Json, encode, present
from tollhouse.wire.neutral import Finish, Reasoning, Reply, ReplyPart, Text, ToolCall, ToolKind
from tollhouse.wire.opaque import MARK, new_id, seal, seal_id
from tollhouse.wire.sinks import StreamWriter
from tollhouse.wire.sse import named_event
from tollhouse.wire.usage import Usage

_ECHOED = (
    *("instructions", "max_output_tokens", "metadata", "parallel_tool_calls", "reasoning"),
    *("temperature", "text", "tool_choice", "tools", "top_p"),
)
_INCOMPLETE = {Finish.LENGTH: "max_output_tokens", Finish.FILTERED: "content_filter"}
_CALL_PREFIXES = {ToolKind.FUNCTION: "fc", ToolKind.FREE_TEXT: "ctc", ToolKind.SEARCH: "tsc"}


def write_reply(reply: Reply, call: Call) -> bytes:
    items = [_item(part, _new_item_id(part), "completed") for part in reply.parts]
    return encode(_finished(_begun(reply.model, call), items, reply.finish, reply.usage))


def _begun(model: str, call: Call) -> Json:
    given = {name: call.fields[name] for name in _ECHOED if name in call.fields}
    echoed = {name: raw for name, raw in given.items() if len(raw) != 4 or bytes(raw) != b"null"}
    return bare_response(new_id("resp_"), model, int(time.time())) | echoed | {"store": False}


def _finished(response: Json, items: list[Json], finish: Finish, usage: Usage) -> Json:
    reason = _INCOMPLETE.get(finish)
    return response | {
        "status": "incomplete" if reason else "completed",
        "incomplete_details": reason and {"reason": reason},
        "output": items,
        "usage": {
            "input_tokens": usage.input_tokens,
            "input_tokens_details": {
                "cached_tokens": usage.cache_read_tokens,
                "cache_write_tokens": usage.cache_write_tokens,
            },
            "output_tokens": usage.output_tokens,
            "output_tokens_details": {"reasoning_tokens": usage.reasoning_tokens},
            "total_tokens": usage.input_tokens + usage.output_tokens,
        },
    }


def _new_item_id(part: ReplyPart) -> str:
    """Marked, so that it is never taken for the id of something stored at a provider."""
    prefix = _CALL_PREFIXES[part.kind] if isinstance(part, ToolCall) else "msg" if isinstance(part, Text) else "rs"
    return new_id(f"{prefix}_{MARK}")


def _item(part: ReplyPart, item_id: str, status: str) -> Json:
    if isinstance(part, Text):
        parts = [_output_text(part.text)] if part.text else []
        return {"type": "message", "id": item_id, "status": status, "role": "assistant", "content": parts}
    if isinstance(part, Reasoning):
        summary = [_summary_text(part.text)] if part.text else []
        sealed = seal(part.opaque) if part.opaque and status != "in_progress" else None
        return present(type="reasoning", id=item_id, summary=summary, encrypted_content=sealed)
    item = present(id=item_id, status=status, call_id=seal_id(part.id, part.opaque), namespace=part.namespace)
    match part.kind:
        case ToolKind.FUNCTION | ToolKind.LEGACY:
            return {"type": "function_call", **item, "name": part.name, "arguments": part.arguments}
        case ToolKind.FREE_TEXT:
            return {"type": "custom_tool_call", **item, "name": part.name, "input": unwrap_free_text(part.arguments)}
        case ToolKind.SEARCH:
            return {
                "type": "tool_search_call",
                **item,
                "execution": "client",
                "arguments": arguments_object(part.arguments),
            }


def _output_text(text: str) -> Json:
    return {"type": "output_text", "text": text, "annotations": [], "logprobs": []}


def _summary_text(text: str) -> Json:
    return {"type": "summary_text", "text": text}


class ResponsesStream(StreamWriter):
    def __init__(self, issuer: str, call: Call) -> None:
        super().__init__(issuer)
        self._call = call
        self._response: Json = {}
        self._items: list[Json] = []
        self._place: Json = {}  # the open item's id and index
        self._sent = 0

    def start(self, model: str, usage: Usage | None) -> None:
        self._response = _begun(model, self._call)
        self._send("response.created", response=self._response)
        self._send("response.in_progress", response=self._response)

    def opened(self, part: ReplyPart) -> None:
        item_id, index = _new_item_id(part), len(self._items)
        self._place, self.before = {"item_id": item_id, "output_index": index}, None
        self._send("response.output_item.added", output_index=index, item=_item(part, item_id, "in_progress"))
        if isinstance(part, Text):
            self._send("response.content_part.added", **self._place, content_index=0, part=_output_text(""))
            self._prepare("response.output_text.delta", content_index=0, logprobs=[])
        elif isinstance(part, ToolCall) and part.kind is ToolKind.FUNCTION:
            self._prepare("response.function_call_arguments.delta")

    def reasoning(self, text: str) -> None:
        if type(self.open) is not Reasoning:  # only reasoning that has text gets a summary part
            super().reasoning("")
            self._send("response.reasoning_summary_part.added", **self._place, summary_index=0, part=_summary_text(""))
            self._prepare("response.reasoning_summary_text.delta", summary_index=0)
        super().reasoning(text)

    def grew(self, piece: str) -> None:
        if self.before is not None:
            self.out += (self.before, encode(piece), b',"sequence_number":%d}\n\n' % self._sent)
            self._sent += 1

    def closed(self, part: ReplyPart) -> None:
        place = self._place
        item = _item(part, place["item_id"], "completed")
        if isinstance(part, Text):
            self._send("response.output_text.done", **place, content_index=0, text=part.text, logprobs=[])
            self._send("response.content_part.done", **place, content_index=0, part=_output_text(part.text))
        elif isinstance(part, Reasoning):
            if part.text:
                self._send("response.reasoning_summary_text.done", **place, summary_index=0, text=part.text)
                self._send(
                    "response.reasoning_summary_part.done", **place, summary_index=0, part=_summary_text(part.text)
                )
        elif part.kind is ToolKind.FUNCTION:
            self._send("response.function_call_arguments.done", **place, name=part.name, arguments=part.arguments)
        elif part.kind is ToolKind.FREE_TEXT:
            self._send("response.custom_tool_call_input.delta", **place, delta=item["input"])
            self._send("response.custom_tool_call_input.done", **place, input=item["input"])
        self._send("response.output_item.done", output_index=len(self._items), item=item)
        self._items.append(item)

    def end(self, finish: Finish, usage: Usage) -> None:
        self.close()
        response = _finished(self._response, self._items, finish, usage)
        self._send(f"response.{response['status']}", response=response)

    def fail(self, error: GatewayError) -> None:
        if not self._response:
            self.start("", None)
        self.out.append(failed_event(self._response | {"output": self._items}, self._sent, error))

    def _prepare(self, kind: str, **fields: object) -> None:
        self.before = named_event({"type": kind, **self._place, **fields})[: -len(b"}\n\n")] + b',"delta":'

    def _send(self, kind: str, **fields: object) -> None:
        self.out.append(named_event({"type": kind, "sequence_number": self._sent, **fields}))
        self._sent += 1
