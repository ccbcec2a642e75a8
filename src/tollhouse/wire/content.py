"""Pieces of a request that several formats spell alike."""

import base64
import mimetypes
from collections.abc import Iterable
from typing import Any, Literal
from urllib.parse import unquote_to_bytes

from msgspec import Struct

from tollhouse.wire.errors import GatewayError, invalid, untranslatable
from tollhouse.wire.jsontext import UNREADABLE, Json, as_text, decode, nests_deeper
from tollhouse.wire.neutral import CacheMark, Media, Part, Reasoning, Text, Tool, ToolKind, ToolResult, Turn
from tollhouse.wire.notes import Notes, quoted
from tollhouse.wire.screening import is_dispensable

MediaKind = Literal["image", "document", "audio", "video"]

_TEXT_TYPES = ("text/", "application/json", "application/xml", "application/yaml", "application/x-yaml")
_SIGNATURES = {  # how files begin, in base64
    "iVBORw0KGg": "image/png",
    "/9j/": "image/jpeg",
    "R0lGOD": "image/gif",
    "JVBERi0": "application/pdf",
}
_BY_EXTENSION = mimetypes.MimeTypes().types_map[True] | {
    ".webp": "image/webp",
    ".md": "text/markdown",
    ".docx": "application/vnd.openxmlformats-officedocument.wordprocessingml.document",
    ".xlsx": "application/vnd.openxmlformats-officedocument.spreadsheetml.sheet",
}
_FREE_TEXT_SCHEMA = {
    "type": "object",
    "properties": {"input": {"type": "string", "description": "The tool's whole input, as plain text."}},
    "required": ["input"],
    "additionalProperties": False,
}
_MAX_ARGUMENT_DEPTH = 128


class CacheControl(Struct):
    ttl: str | None = None


class Cacheable(Struct, kw_only=True):
    cache_control: CacheControl | None = None
    prompt_cache_breakpoint: CacheControl | None = None

    def mark(self) -> CacheMark | None:
        control = self.cache_control or self.prompt_cache_breakpoint
        return None if control is None else "1h" if control.ttl in ("1h", "12h") else "5m"


def mark_last(parts: Iterable[Part], mark: CacheMark | None) -> None:
    if mark and (markable := [part for part in parts if not isinstance(part, Reasoning)]):
        markable[-1].cache = mark


def cache_control(mark: CacheMark) -> Json:
    return {"type": "ephemeral", "ttl": "1h"} if mark == "1h" else {"type": "ephemeral"}


def media_type_of(name: str | None) -> str | None:
    extension = (name or "").partition("?")[0].rpartition(".")[2]
    return _BY_EXTENSION.get(f".{extension.lower()}")


def attachment(kind: MediaKind, source: str, name: str | None = None, detail: str | None = None) -> Text | Media:
    """Read a data URL, a web address or bare base64."""
    if source[:5].lower() == "data:":
        header, _, data = source.partition(",")
        if not header.lower().endswith(";base64"):
            data = base64.b64encode(unquote_to_bytes(data)).decode()
        return inline(kind, header[5:].partition(";")[0].lower(), data, name, detail)
    if "://" in source[:16]:
        return Media(kind, media_type_of(source) or media_type_of(name), url=source, name=name, detail=detail)
    return inline(kind, None, source, name, detail)


def inline(
    kind: MediaKind, media_type: str | None, data: str, name: str | None = None, detail: str | None = None
) -> Text | Media:
    """A text file becomes text, which every provider takes."""
    if not media_type or not media_type.startswith(_TEXT_TYPES):
        # OpenAI forgives a wrong label, so clients send them. Other providers do not.
        sniffed = next((known for start, known in _SIGNATURES.items() if data.startswith(start)), None)
        media_type = sniffed or media_type or media_type_of(name)
    if not media_type or not data:
        raise invalid(f"An attached {kind} has no data or no media type. Send it as data:<media type>;base64,<data>.")
    if media_type.startswith(_TEXT_TYPES):
        try:
            return titled(base64.b64decode(data).decode("utf-8-sig"), name)
        except ValueError:
            raise invalid(f"The attached {quoted(media_type)} file is not UTF-8 text in base64.") from None
    media_type = "image/jpeg" if media_type == "image/jpg" else media_type
    kinds: dict[str, MediaKind] = {"image": "image", "audio": "audio", "video": "video"}
    return Media(kinds.get(media_type.partition("/")[0], "document"), media_type, data, name=name, detail=detail)


def titled(text: str, *headings: str | None) -> Text:
    return Text("\n\n".join([*filter(None, headings), text]))


def refuse_media(media: Media) -> GatewayError:
    if media.url:
        way_out = "Send the file itself, in base64: the gateway does not fetch URLs."
        return untranslatable(f"this {media.kind} as a URL", way_out)
    return untranslatable(f"{media.kind} content of type {quoted(media.media_type)} here")


def refuse_stored(field: str) -> GatewayError:
    way_out = "It names something stored at a provider of another format. Send the content itself."
    return untranslatable(f"`{field}`", way_out)


def leave_out_tool(tool_type: str, tools: list[Any], notes: Notes) -> None:
    """A tool that one provider defines or runs cannot go to another."""
    if not is_dispensable({"type": tool_type}, tools):
        raise untranslatable(f"the built-in tool {quoted(tool_type)}")
    notes.dropped(["web_search"], "built-in tools do not cross formats")


def free_text_tool(name: str, description: str | None, text_format: Json | None) -> Tool:
    grammar = (text_format or {}).get("grammar") or text_format
    if isinstance(grammar, dict) and grammar.get("definition"):
        rule = f"The input must follow this {grammar.get('syntax', '')} grammar:\n{grammar['definition']}"
        description = titled(rule, description).text
    return Tool(name, description, _FREE_TEXT_SCHEMA, kind=ToolKind.FREE_TEXT)


def wrap_free_text(text: str) -> str:
    return as_text({"input": text})


def unwrap_free_text(arguments: str) -> str:
    text = arguments_object(arguments).get("input")
    return text if isinstance(text, str) else arguments


def arguments_object(arguments: str) -> Json:
    """Arguments for a format that takes an object only. What is not one is wrapped, so that none of it is lost."""
    try:
        value = decode(arguments.strip() or "{}")
    except UNREADABLE:
        return {"INVALID_JSON": arguments}
    if value is None:
        return {}
    is_usable = isinstance(value, dict) and not nests_deeper(value, _MAX_ARGUMENT_DEPTH)
    return value if is_usable else {"INVALID_JSON": arguments}


def joined_text(parts: Iterable[Part]) -> str:
    return "\n\n".join(part.text for part in parts if isinstance(part, Text))


def result_text(result: ToolResult) -> str:
    """A result's text, for a format that has no flag for a failed tool."""
    text = joined_text(result.content)
    return f"Error: {text}" if result.is_error and not text.lower().startswith("error") else text


def assistant_texts(turn: Turn) -> list[Text]:
    """The texts of an assistant turn, for a format that takes no attachment there."""
    if media := next((part for part in turn.parts if isinstance(part, Media)), None):
        raise untranslatable(f"{media.kind} content in an assistant message", "Move it to a user message.")
    return [part for part in turn.parts if isinstance(part, Text)]


def file_name(media: Media) -> str:
    """OpenAI tells a file's kind by its name."""
    if media.name and media_type_of(media.name):
        return media.name
    extension = next((known for known, media_type in _BY_EXTENSION.items() if media_type == media.media_type), ".pdf")
    return f"{media.name or 'document'}{extension}"


def hosted_work_as_text(record: Json, notes: Notes) -> str:
    """What one provider's own tool did earlier in a conversation, in a form that another provider can read."""

    def readable(node: Any) -> Any:
        if isinstance(node, dict):
            return {key: readable(value) for key, value in node.items() if not key.startswith("encrypted_")}
        return [readable(item) for item in node] if isinstance(node, list) else node

    notes.add("Sent the earlier work of built-in tools as text")
    return as_text(readable(record))
