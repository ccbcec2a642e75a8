"""Tool names and call ids that a provider accepts. The same input always maps the same way, so prompt caches hold."""

import hashlib
import re

from tollhouse.wire.contract import Format, Target
from tollhouse.wire.neutral import Prompt, Tool, ToolCall, ToolResult

_NAME = re.compile(r"[A-Za-z_][A-Za-z0-9_-]{0,63}")
_NOT_IN_A_NAME = re.compile(r"[^A-Za-z0-9_-]")
_ID = re.compile(r"[A-Za-z0-9_-]{1,64}")
_CHAT_ID = re.compile(r".{1,40}")
_NINE_CHARACTERS = re.compile(r"[A-Za-z0-9]{9}")
_ALPHABET = "abcdefghijklmnopqrstuvwxyzABCDEFGHIJKLMNOPQRSTUVWXYZ0123456789"


def _digest(text: str, length: int) -> str:
    return "".join(_ALPHABET[byte % len(_ALPHABET)] for byte in hashlib.sha256(text.encode()).digest()[:length])


class CallIds:
    """Gives each call of a history an id of its own, and each result the id of the call that it answers."""

    def __init__(self, target: Target) -> None:
        self._is_short = target.profile.tool_ids == "nine_characters"
        self._pattern = _NINE_CHARACTERS if self._is_short else _CHAT_ID if target.format is Format.CHAT else _ID
        self._unanswered: dict[str, list[str]] = {}
        self._used: set[str] = set()

    def of_call(self, call_id: str) -> str:
        fitted = self._fitted(call_id)
        if fitted in self._used:  # some hosts number the calls of every turn from 0
            fitted = self._made(f"{len(self._used)} {call_id}")
        self._used.add(fitted)
        self._unanswered.setdefault(call_id, []).append(fitted)
        return fitted

    def of_result(self, call_id: str) -> str:
        waiting = self._unanswered.get(call_id)
        return waiting.pop(0) if waiting else self._fitted(call_id)

    def _fitted(self, call_id: str) -> str:
        return call_id if self._pattern.fullmatch(call_id) else self._made(call_id)

    def _made(self, seed: str) -> str:
        return _digest(seed, 9) if self._is_short else f"call_{_digest(seed, 24)}"


def flat_name(name: str, namespace: str | None) -> str:
    flat = f"{namespace}__{name}" if namespace else name
    if _NAME.fullmatch(flat):
        return flat
    stem = _NOT_IN_A_NAME.sub("_", flat)[-54:]
    return f"{'' if stem[:1].isalpha() else '_'}{stem}_{_digest(flat, 8)}"


def rename_tools(prompt: Prompt, target: Target) -> dict[str, Tool]:
    """Rename tools and calls in place. Gives the caller's view of each tool, by the name that the provider sees."""
    originals: dict[str, Tool] = {}
    tools: dict[str, Tool] = {}  # a tool that a search found twice is sent once
    for tool in prompt.tools:
        flat = flat_name(tool.name, tool.namespace)
        originals[flat] = Tool(tool.name, kind=tool.kind, namespace=tool.namespace)
        tool.name, tools[flat] = flat, tool
    prompt.tools = list(tools.values())
    if (choice := prompt.tool_choice) and choice.name and choice.name not in tools:
        named = (flat for flat, tool in originals.items() if tool.name == choice.name)
        choice.name = next(named, choice.name)
    ids = CallIds(target)
    for turn in prompt.turns:
        for part in turn.parts:
            if isinstance(part, ToolCall):
                part.id, part.name = ids.of_call(part.id), flat_name(part.name, part.namespace)
            elif isinstance(part, ToolResult):
                part.call_id = ids.of_result(part.call_id)
    return originals
