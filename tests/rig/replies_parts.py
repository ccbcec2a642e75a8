"""What a scripted reply is made of, and how its events are framed."""

import json
import struct
import zlib
from dataclasses import dataclass, field

CHAT, RESPONSES, MESSAGES, GEMINI, CONVERSE = FORMATS = ("chat", "responses", "messages", "gemini", "converse")
MODEL = "scripted-model"


@dataclass
class Thought:
    text: str = ""
    signature: str | None = None


@dataclass
class Redacted:
    data: str


@dataclass
class Call:
    name: str
    arguments: dict = field(default_factory=dict)
    id: str = "call_1"
    signature: str | None = None  # Gemini's

    @property
    def text(self):
        return json.dumps(self.arguments, ensure_ascii=False)

    @property
    def fragments(self):
        return [self.text[start : start + 5] for start in range(0, len(self.text), 5)]


@dataclass
class Tokens:
    """Counts that do not overlap. Each format adds them up in its own way."""

    input: int = 11
    output: int = 7
    cache_read: int = 0
    cache_write: int = 0
    cache_write_1h: int = 0
    reasoning: int = 0

    @property
    def written(self):
        return self.cache_write + self.cache_write_1h

    @property
    def all_input(self):
        return self.input + self.cache_read + self.written

    @property
    def all_output(self):
        return self.output + self.reasoning


def data(payload):
    return f"data: {json.dumps(payload, ensure_ascii=False)}\n\n".encode()


def named(kind, **fields):
    return f"event: {kind}\n".encode() + data({"type": kind, **fields})


def frame(headers, payload):
    head = b"".join(
        bytes([len(name)]) + name.encode() + struct.pack(">BH", 7, len(value)) + value.encode()
        for name, value in headers.items()
    )
    body = json.dumps(payload, ensure_ascii=False).encode()
    prelude = struct.pack(">II", len(head) + len(body) + 16, len(head))
    message = prelude + struct.pack(">I", zlib.crc32(prelude)) + head + body
    return message + struct.pack(">I", zlib.crc32(message))


def event_frame(kind, **payload):
    return frame({":event-type": kind, ":content-type": "application/json", ":message-type": "event"}, payload)
