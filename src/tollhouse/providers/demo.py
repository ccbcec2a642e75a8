"""`demo/echo`: a provider inside the process, so that a new install answers before it has any key."""

import re
import time
from collections.abc import Iterator, Mapping
from typing import Any

import msgspec

from tollhouse.ids import new_id

_NOTICE = "This is Tollhouse's demo model, not a real one. Add a provider key to get real answers. You said: "
_MAX_ECHO = 2000


class _Part(msgspec.Struct):
    text: str = ""


class _Message(msgspec.Struct):
    role: str
    content: str | list[_Part] | None = None

    def text(self) -> str:
        return " ".join(part.text for part in self.content) if isinstance(self.content, list) else self.content or ""


class _Request(msgspec.Struct):
    messages: list[_Message]
    stream: bool | None = None


class DemoReply:
    """Answers a Chat Completions request as a provider would. It counts a word as a token."""

    def __init__(self, body: bytes) -> None:
        self.headers: Mapping[str, str] = {}
        try:
            self.status, self._pieces = 200, _answer(msgspec.json.decode(body, type=_Request))
        except msgspec.DecodeError as error:
            self.status, self._pieces = 400, iter([msgspec.json.encode({"error": {"message": str(error)}})])

    async def read_some(self) -> bytes:
        return next(self._pieces, b"")

    async def read(self) -> bytes:
        return b"".join(self._pieces)

    async def drain(self) -> None:
        """There is no connection to keep."""

    def close(self) -> None:
        """There is no connection to close."""


def _answer(request: _Request) -> Iterator[bytes]:
    said = next((message.text() for message in reversed(request.messages) if message.role == "user"), "")
    words = re.findall(r"\S+\s*", _NOTICE + said[:_MAX_ECHO])
    heard = sum(message.text().count(" ") + 1 for message in request.messages)
    usage = {"prompt_tokens": heard, "completion_tokens": len(words), "total_tokens": heard + len(words)}
    head = {"id": f"chatcmpl-{new_id()}", "created": int(time.time()), "model": "echo"}
    if not request.stream:
        choice = {"index": 0, "message": {"role": "assistant", "content": "".join(words)}, "finish_reason": "stop"}
        yield msgspec.json.encode({**head, "object": "chat.completion", "choices": [choice], "usage": usage})
        return

    def event(**fields: Any) -> bytes:
        return b"data: %b\n\n" % msgspec.json.encode({**head, "object": "chat.completion.chunk", **fields})

    for delta in ({"role": "assistant", "content": ""}, *({"content": word} for word in words)):
        yield event(choices=[{"index": 0, "delta": delta, "finish_reason": None}])
    yield event(choices=[{"index": 0, "delta": {}, "finish_reason": "stop"}])
    yield event(choices=[], usage=usage)
    yield b"data: [DONE]\n\n"
