"""A neutral reply, written as a Messages reply or as its stream."""

import re

from tollhouse.wire.content import arguments_object
from tollhouse.wire.contract import Call, Format
from tollhouse.wire.errors import GatewayError
from tollhouse.wire.failures import error_event
from tollhouse.wire.jsontext import Json, encode
from tollhouse.wire.messages.write_request import thinking_block
from tollhouse.wire.neutral import Finish, Reasoning, Reply, ReplyPart, Text, ToolCall
from tollhouse.wire.opaque import ANTHROPIC, Form, Opaque, new_id, seal, seal_id
from tollhouse.wire.sinks import StreamWriter
from tollhouse.wire.sse import named_event
from tollhouse.wire.usage import Usage

_STOP_REASONS = {
    Finish.STOP: "end_turn",
    Finish.TOOL_CALLS: "tool_use",
    Finish.LENGTH: "max_tokens",
    Finish.FILTERED: "refusal",
}
_NOT_IN_AN_ID = re.compile(r"[^A-Za-z0-9_-]")
_BEFORE_DELTA = b'event: content_block_delta\ndata: {"type":"content_block_delta","index":%d,"delta":{"type":%b:'
_DELTAS = {
    Text: b'"text_delta","text"',
    Reasoning: b'"thinking_delta","thinking"',
    ToolCall: b'"input_json_delta","partial_json"',
}


def write_reply(reply: Reply, call: Call) -> bytes:
    blocks = [_block(part) for part in reply.parts if not _signs_text(part)]
    return encode(_message(reply.model, blocks, _STOP_REASONS[reply.finish], reply.usage))


def _signs_text(part: ReplyPart) -> bool:
    """Gemini does not need this signature back, and clients take a reply's last block for its answer."""
    return isinstance(part, Reasoning) and part.opaque is not None and part.opaque.form is Form.TEXT_SIGNATURE


def _message(model: str, blocks: list[Json], stop_reason: str | None, usage: Usage) -> Json:
    return {
        "id": new_id("msg_"),
        "type": "message",
        "role": "assistant",
        "model": model,
        "content": blocks,
        "stop_reason": stop_reason,
        "stop_sequence": None,
        "usage": _usage(usage),
    }


def _block(part: ReplyPart) -> Json:
    if isinstance(part, Text):
        return {"type": "text", "text": part.text}
    if isinstance(part, ToolCall):
        call_id = seal_id(_NOT_IN_AN_ID.sub("_", part.id), part.opaque)  # the history may go to Claude next
        return {"type": "tool_use", "id": call_id, "name": part.name, "input": arguments_object(part.arguments)}
    assert part.opaque is not None
    return thinking_block(part.text, _signature(part.opaque), part.opaque.form)


def _signature(opaque: Opaque) -> str:
    return opaque.data if opaque.issuer == ANTHROPIC and opaque.data else seal(opaque)


def _usage(usage: Usage) -> Json:
    return {
        "input_tokens": usage.input_tokens - usage.cache_read_tokens - usage.cache_write_tokens,
        "cache_read_input_tokens": usage.cache_read_tokens,
        "cache_creation_input_tokens": usage.cache_write_tokens,
        "output_tokens": usage.output_tokens,
        "output_tokens_details": {"thinking_tokens": usage.reasoning_tokens},
    }


class MessagesStream(StreamWriter):
    keeps_text = False

    def __init__(self, issuer: str, call: Call) -> None:
        super().__init__(issuer)
        self.after = b"}}\n\n"

    def start(self, model: str, usage: Usage | None) -> None:
        self._send("message_start", message=_message(model, [], None, usage or Usage()))

    def opaque(self, opaque: Opaque) -> None:
        if opaque.form is not Form.TEXT_SIGNATURE:
            super().opaque(opaque)

    def opened(self, part: ReplyPart) -> None:
        block, index = _block(part), len(self.parts) - 1
        self._send(
            "content_block_start",
            index=index,
            content_block=block | ({"signature": ""} if "signature" in block else {}),
        )
        self.before = _BEFORE_DELTA % (index, _DELTAS[type(part)])

    def closed(self, part: ReplyPart) -> None:
        index = len(self.parts) - 1
        if isinstance(part, Reasoning) and part.opaque and part.opaque.form is Form.SIGNATURE:
            delta = {"type": "signature_delta", "signature": _signature(part.opaque)}
            self._send("content_block_delta", index=index, delta=delta)
        self._send("content_block_stop", index=index)

    def end(self, finish: Finish, usage: Usage) -> None:
        self.close()
        self._send(
            "message_delta", delta={"stop_reason": _STOP_REASONS[finish], "stop_sequence": None}, usage=_usage(usage)
        )
        self._send("message_stop")

    def fail(self, error: GatewayError) -> None:
        self.out.append(error_event(Format.MESSAGES, error))

    def _send(self, kind: str, **fields: object) -> None:
        self.out.append(named_event({"type": kind, **fields}))
