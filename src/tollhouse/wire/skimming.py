"""The short way for a stream in the caller's own format: a slice that is just one text delta goes on as it is.

Nearly every slice is one. Events come milliseconds apart and find the processor's caches cold, so the cost of each is
the amount of code that it runs through. Each function gives the size of the text, or 0 to have the slice read in full.
"""

from typing import Literal

from msgspec import Struct
from msgspec.json import Decoder

from tollhouse.wire.contract import Format
from tollhouse.wire.jsontext import UNREADABLE


class _ChatDelta(Struct, gc=False):
    content: str | None = None
    reasoning_content: str | None = None
    tool_calls: None = None


class _ChatChoice(Struct, gc=False):
    delta: _ChatDelta
    finish_reason: None = None
    error: None = None


class _ChatChunk(Struct, gc=False):
    choices: tuple[_ChatChoice]
    usage: None = None
    x_groq: None = None
    error: None = None


class _MessagesDelta(Struct, gc=False):
    text: str = ""
    thinking: str = ""
    partial_json: str = ""


class _MessagesEvent(Struct, gc=False):
    type: Literal["content_block_delta"]
    delta: _MessagesDelta
    error: None = None


class _ResponsesEvent(Struct, gc=False):
    type: Literal["response.output_text.delta"]
    delta: str
    error: None = None


_chat = Decoder(_ChatChunk).decode
_messages = Decoder(_MessagesEvent).decode
_responses = Decoder(_ResponsesEvent).decode


def _skim_chat(data: bytes) -> int:
    head, _, payload = data.partition(b":")
    try:
        delta = _chat(payload).choices[0].delta
    except UNREADABLE:
        return 0
    return len(delta.content or delta.reasoning_content or "") if head == b"data" else 0


def _skim_messages(data: bytes) -> int:
    head, _, payload = data.partition(b"\ndata:")
    try:
        delta = _messages(payload).delta
    except UNREADABLE:
        return 0
    return len(delta.text or delta.thinking or delta.partial_json) if head == b"event: content_block_delta" else 0


def _skim_responses(data: bytes) -> int:
    head, _, payload = data.partition(b"\ndata:")
    try:
        return len(_responses(payload).delta) if head == b"event: response.output_text.delta" else 0
    except UNREADABLE:
        return 0


SKIMMERS = {Format.CHAT: _skim_chat, Format.MESSAGES: _skim_messages, Format.RESPONSES: _skim_responses}
