"""The neutral form, written as a Converse request."""

import re
from collections.abc import Sequence

from tollhouse.wire import content, schemas
from tollhouse.wire.contract import Target
from tollhouse.wire.jsontext import Json, as_text, present
from tollhouse.wire.messages.hosts import redacted_for_bedrock
from tollhouse.wire.messages.write_request import fit_strict_tools, take_stop_sequences, write_thinking
from tollhouse.wire.neutral import (
    NO_THINKING,
    CacheMark,
    Media,
    Output,
    Part,
    Prompt,
    Reasoning,
    Text,
    Tool,
    ToolCall,
    ToolResult,
)
from tollhouse.wire.notes import Notes
from tollhouse.wire.opaque import ANTHROPIC, Form
from tollhouse.wire.profile import Profile
from tollhouse.wire.turns import FILLER

_FORMATS: dict[str | None, str] = {
    **{f"image/{name}": name for name in ("png", "jpeg", "gif", "webp")},
    **{f"audio/{name}": name for name in ("mp3", "wav", "aac", "flac", "ogg", "opus", "mpeg")},
    **{f"video/{name}": name for name in ("mp4", "webm", "mpeg")},
    **{content.media_type_of(f".{name}"): name for name in ("pdf", "doc", "docx", "xls", "xlsx", "mov")},
}
_NOT_IN_A_DOCUMENT_NAME = re.compile(r"[^A-Za-z0-9()\[\]-]+")


def write_request(prompt: Prompt, target: Target, notes: Notes) -> Json:
    profile, controls = target.profile, prompt.controls
    # There is no way to say "call no tool", and tool blocks are refused unless tools are offered.
    offers_tools = bool(prompt.tools) and not (prompt.tool_choice and prompt.tool_choice.mode == "none")
    writer = _Blocks(profile)
    messages = [
        {
            "role": turn.role,
            "content": writer.message(turn.parts if offers_tools else _without_tools(turn.parts, notes)),
        }
        for turn in prompt.turns
    ]
    # A thinking budget must be below the limit, so the limit is stated.
    needs_limit = controls.thinking is not None and controls.thinking.budget is not None
    inference = present(
        maxTokens=controls.max_tokens or (profile.max_output_tokens if needs_limit else None),
        temperature=controls.temperature,
        topP=controls.top_p,
        stopSequences=take_stop_sequences(prompt, notes),
    )
    return present(
        messages=messages,
        system=writer.blocks(prompt.system) or None,
        inferenceConfig=inference or None,
        toolConfig=_tool_config(prompt, profile, notes) if offers_tools else None,
        outputConfig=prompt.output and _output_config(prompt.output),
        additionalModelRequestFields=_model_fields(prompt, profile) or None,
    )


def _model_fields(prompt: Prompt, profile: Profile) -> Json:
    thinking = prompt.controls.thinking
    if profile.issuer == ANTHROPIC:
        return write_thinking(thinking, profile) | prompt.take("top_k")
    return present(reasoning_effort=thinking.effort) if thinking and thinking != NO_THINKING else {}


def _output_config(output: Output) -> Json:
    schema = as_text(schemas.for_claude(output.schema or {}))
    described = present(schema=schema, name=output.name or "response", description=output.description)
    return {"textFormat": {"type": "json_schema", "structure": {"jsonSchema": described}}}


def _tool_config(prompt: Prompt, profile: Profile, notes: Notes) -> Json:
    fit_strict_tools(prompt.tools, profile, notes)
    if prompt.parallel_tools is False:
        notes.dropped(["parallel_tool_calls"])
    config: Json = {"tools": [entry for tool in prompt.tools for entry in (_tool(tool), *_cache_point(tool.cache))]}
    if (choice := prompt.tool_choice) and choice.mode == "required":
        config["toolChoice"] = {"tool": {"name": choice.name}} if choice.name else {"any": {}}
    return config


def _tool(tool: Tool) -> Json:
    schema = {"json": schemas.object_schema(tool.schema)}
    spec = present(
        name=tool.name, description=tool.description or None, inputSchema=schema, strict=tool.is_strict or None
    )
    return {"toolSpec": spec}


def _cache_point(mark: CacheMark | None) -> list[Json]:
    return [{"cachePoint": present(type="default", ttl="1h" if mark == "1h" else None)}] if mark else []


def _without_tools(parts: list[Part], notes: Notes) -> list[Part]:
    plain: list[Part] = []
    for part in parts:
        if isinstance(part, ToolCall):
            plain.append(Text(f"[Called the tool {part.name}, as call {part.id}, with {part.arguments}]", part.cache))
        elif isinstance(part, ToolResult):
            plain += [piece for piece in part.content if isinstance(piece, Media)]
            plain.append(Text(f"[Result of call {part.call_id}]\n{content.result_text(part)}", part.cache))
        else:
            plain.append(part)
            continue
        notes.add("Sent earlier tool calls and results as text: this model takes them only while tools are on")
    return plain


class _Blocks:
    def __init__(self, profile: Profile) -> None:
        self._profile = profile
        self._document_names: set[str] = set()

    def message(self, parts: list[Part]) -> list[Json]:
        blocks = self.blocks(parts)
        if any("document" in block for block in blocks) and not any("text" in block for block in blocks):
            blocks.append({"text": FILLER})
        return blocks

    def blocks(self, parts: Sequence[Part]) -> list[Json]:
        blocks: list[Json] = []
        for part in parts:
            if isinstance(part, Reasoning):
                blocks += self._reasoning(part)
                continue
            if isinstance(part, Text):
                blocks.append({"text": part.text})
            elif isinstance(part, Media):
                blocks.append(self._attachment(part))
            elif isinstance(part, ToolCall):
                arguments = content.arguments_object(part.arguments)
                blocks.append({"toolUse": {"toolUseId": part.id, "name": part.name, "input": arguments}})
            else:
                blocks.append({"toolResult": self._result(part)})
            blocks += _cache_point(part.cache)
        return blocks

    def _reasoning(self, part: Reasoning) -> list[Json]:
        if not part.opaque or not part.opaque.data:
            return []
        if part.opaque.form is Form.REDACTED:
            return [{"reasoningContent": {"redactedContent": redacted_for_bedrock(part.opaque.data)}}]
        return [{"reasoningContent": {"reasoningText": {"text": part.text, "signature": part.opaque.data}}}]

    def _result(self, result: ToolResult) -> Json:
        blocks = self.blocks(result.content) or [{"text": "(no output)"}]
        if result.is_error and not self._profile.supports_tool_error_status:
            return {"toolUseId": result.call_id, "content": [{"text": "Error:"}, *blocks]}
        return present(toolUseId=result.call_id, content=blocks, status="error" if result.is_error else None)

    def _attachment(self, media: Media) -> Json:
        if (
            media.url or media.media_type not in _FORMATS
        ):  # an s3:// URL too: it would be read with the account's rights
            raise content.refuse_media(media)
        block = {"format": _FORMATS[media.media_type], "source": {"bytes": media.data}}
        return {media.kind: block | {"name": self._document_name(media)} if media.kind == "document" else block}

    def _document_name(self, media: Media) -> str:
        name = _NOT_IN_A_DOCUMENT_NAME.sub(" ", media.name or "")[:150].strip() or "document"
        while name in self._document_names:
            name = f"{name} ({len(self._document_names) + 1})"
        self._document_names.add(name)
        return name
