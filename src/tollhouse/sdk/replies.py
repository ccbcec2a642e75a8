"""A model's reply, whole or put together from a stream."""

from __future__ import annotations

import json
from collections.abc import Mapping
from dataclasses import dataclass, field
from decimal import Decimal
from typing import Any
from urllib.parse import unquote


@dataclass(frozen=True, slots=True)
class ToolCall:
    id: str
    name: str
    arguments: dict[str, Any]  # empty if the model wrote something that is not a JSON object
    raw_arguments: str


@dataclass(frozen=True, slots=True, kw_only=True)
class Usage:
    input_tokens: int  # the cache's included
    output_tokens: int  # reasoning included
    total_tokens: int
    cache_read_tokens: int
    reasoning_tokens: int


@dataclass(frozen=True, slots=True, kw_only=True)
class Reply:
    content: str
    tool_calls: list[ToolCall]
    finish_reason: str | None
    usage: Usage
    cost: Decimal | None  # US dollars; None if the price is unknown, and in a stream
    provider: str
    model: str
    failed_model: str | None
    warnings: list[str]
    request_id: str
    message: dict[str, Any] = field(repr=False)  # to append to the conversation; it keeps signed reasoning

    @property
    def used_fallback(self) -> bool:
        return self.failed_model is not None

    @property
    def fallback_model(self) -> str | None:
        return self.model if self.used_fallback else None


@dataclass(frozen=True, slots=True)
class Chunk:
    """A piece of a stream's text. The last one has no text, and holds the whole reply."""

    content: str
    reply: Reply | None = None


def reply_of(completion: Mapping[str, Any], headers: Mapping[str, str]) -> Reply:
    choice, usage = (completion.get("choices") or [{}])[0], completion.get("usage") or {}
    message = {name: value for name, value in (choice.get("message") or {}).items() if value not in (None, [])}
    tokens_in, tokens_out = usage.get("prompt_tokens") or 0, usage.get("completion_tokens") or 0

    def told(name: str) -> str:
        return unquote(headers.get(f"x-tollhouse-{name}", ""))

    return Reply(
        content=text_of(message),
        tool_calls=[_tool_call(call) for call in message.get("tool_calls", ())],
        finish_reason=choice.get("finish_reason"),
        usage=Usage(
            input_tokens=tokens_in,
            output_tokens=tokens_out,
            total_tokens=tokens_in + tokens_out,
            cache_read_tokens=(usage.get("prompt_tokens_details") or {}).get("cached_tokens") or 0,
            reasoning_tokens=(usage.get("completion_tokens_details") or {}).get("reasoning_tokens") or 0,
        ),
        cost=Decimal(told("cost")) if told("cost") else None,
        provider=told("provider"),
        model=told("model"),
        failed_model=told("fallback-from") or None,
        warnings=told("warning").split(" | ") if told("warning") else [],
        request_id=headers.get("x-request-id", ""),
        message={"role": "assistant"} | message,
    )


def text_of(message: Mapping[str, Any]) -> str:
    content = message.get("content") or message.get("refusal") or ""
    return content if isinstance(content, str) else "".join(part.get("text", "") for part in content)


def _tool_call(call: Mapping[str, Any]) -> ToolCall:
    invocation = call.get("function") or call.get("custom") or {}
    raw = invocation.get("arguments") or invocation.get("input") or ""
    try:
        arguments = json.loads(raw) if isinstance(raw, str) else raw
    except ValueError:
        arguments = None
    text = raw if isinstance(raw, str) else json.dumps(raw)
    return ToolCall(
        call.get("id", ""), invocation.get("name", ""), arguments if isinstance(arguments, dict) else {}, text
    )


class Folder:
    """Folds a stream's events into the completion that a whole reply would have been."""

    def __init__(self) -> None:
        self._message: dict[str, Any] = {}
        self._calls: dict[object, dict[str, Any]] = {}
        self._finish_reason: str | None = None
        self._usage: object = None

    def add(self, event: Mapping[str, Any]) -> str:
        """Gives the event's text."""
        self._usage = event.get("usage") or self._usage
        choice: Mapping[str, Any] = next((one for one in event.get("choices") or () if not one.get("index")), {})
        self._finish_reason = choice.get("finish_reason") or self._finish_reason
        delta = choice.get("delta") or {}
        text = text_of(delta)
        for name, more in delta.items():
            if name in ("reasoning_content", "reasoning", "reasoning_details") and more:
                self._message[name] = self._message[name] + more if name in self._message else more
        self._message["content"] = self._message.get("content", "") + text
        for piece in delta.get("tool_calls") or ():
            kind = "custom" if "custom" in piece else "function"
            call = self._calls.setdefault(piece.get("index", piece.get("id")), {"type": kind, kind: {}})
            call["id"] = call.get("id") or piece.get("id")
            for name, more in (piece.get(kind) or {}).items():
                so_far = call[kind].get(name, "")
                call[kind][name] = (so_far or more or "") if name == "name" else so_far + (more or "")
        return text

    def completion(self) -> dict[str, Any]:
        message = self._message | {"tool_calls": list(self._calls.values())}
        return {"choices": [{"message": message, "finish_reason": self._finish_reason}], "usage": self._usage}
