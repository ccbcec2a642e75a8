"""The neutral form, written as a Chat Completions request."""

from tollhouse.wire import content
from tollhouse.wire.contract import Target
from tollhouse.wire.jsontext import UNREADABLE, Json, decode, present
from tollhouse.wire.neutral import (
    NO_THINKING,
    Media,
    Prompt,
    Reasoning,
    Text,
    Thinking,
    Tool,
    ToolCall,
    ToolResult,
    Turn,
)
from tollhouse.wire.notes import Notes
from tollhouse.wire.opaque import Opaque
from tollhouse.wire.openai_fields import take_user, write_function, write_schema
from tollhouse.wire.profile import Profile
from tollhouse.wire.turns import FILLER

_OPTIONS = ("stop", "presence_penalty", "frequency_penalty")


def write_request(prompt: Prompt, target: Target, notes: Notes) -> Json:
    profile, controls = target.profile, prompt.controls
    messages = [{"role": "system", "content": _content([*prompt.system], profile)}] if prompt.system else []
    for turn in prompt.turns:
        messages += [_assistant(turn, profile)] if turn.role == "assistant" else _inputs(turn, profile)
    body = present(
        model=target.model,
        messages=messages,
        tools=[_tool(tool) for tool in prompt.tools] or None,
        parallel_tool_calls=prompt.parallel_tools,
        temperature=controls.temperature,
        top_p=controls.top_p,
        user=take_user(prompt),
    )
    body |= prompt.take(*_OPTIONS, *profile.extra_fields) | write_thinking(controls.thinking, profile)
    if "seed" in prompt.options:
        body[profile.seed_field] = prompt.options.pop("seed")
    if controls.max_tokens is not None:
        body[profile.max_tokens_field or "max_tokens"] = controls.max_tokens
    if choice := prompt.tool_choice:
        body["tool_choice"] = {"type": "function", "function": {"name": choice.name}} if choice.name else choice.mode
    if output := prompt.output:
        with_schema = output.schema is not None and {"type": "json_schema", "json_schema": write_schema(output)}
        body["response_format"] = with_schema or {"type": "json_object"}
    if prompt.stream:
        body |= {"stream": True, "stream_options": {"include_usage": True}}
    if profile.only_fields is not None:
        notes.dropped(body.keys() - profile.only_fields - {"stream_options"})
        return {name: value for name, value in body.items() if name in profile.only_fields}
    return body


def write_thinking(thinking: Thinking | None, profile: Profile) -> Json:
    if thinking == NO_THINKING and profile.thinking_off:
        return {"thinking": {"type": profile.thinking_off}}
    return present(reasoning_effort=thinking and thinking.effort)


def _tool(tool: Tool) -> Json:
    mark = tool.cache and content.cache_control(tool.cache)
    return present(type="function", function=write_function(tool), cache_control=mark)


def _inputs(turn: Turn, profile: Profile) -> list[Json]:
    """A tool message holds text only, so a result's attachments follow in a user message."""
    messages: list[Json] = []
    rest: list[Text | Media] = []
    for part in turn.parts:
        if isinstance(part, ToolResult):
            text = content.result_text(part)
            if media := [piece for piece in part.content if isinstance(piece, Media)]:
                rest += [Text(f"Attached to the result of tool call {part.call_id}:"), *media]
                text = text or "The result is attached in the next user message."
            result = _content([Text(text, part.cache)], profile)
            messages.append({"role": "tool", "tool_call_id": part.call_id, "content": result})
        elif isinstance(part, Text | Media):
            rest.append(part)
    if messages and rest and not profile.supports_user_after_tool:
        messages.append({"role": "assistant", "content": FILLER})
    return [*messages, {"role": turn.role, "content": _content(rest, profile)}] if rest else messages


def _assistant(turn: Turn, profile: Profile) -> Json:
    texts = content.assistant_texts(turn)
    thoughts = [part for part in turn.parts if isinstance(part, Reasoning)]
    message: Json = {"role": "assistant", "content": _content([*texts], profile) if texts else None}
    if calls := [part for part in turn.parts if isinstance(part, ToolCall)]:
        message["tool_calls"] = [
            {"id": call.id, "type": "function", "function": {"name": call.name, "arguments": call.arguments}}
            for call in calls
        ]
    thought = "".join(part.text for part in thoughts)
    if profile.reasoning_field and (thought or profile.needs_reasoning_field):
        message[profile.reasoning_field] = thought
    if details := [detail for part in thoughts if part.opaque for detail in issued_details(part.opaque)]:
        message["reasoning_details"] = details
    return message


def issued_details(opaque: Opaque) -> list[object]:
    """The `reasoning_details` that this host issued, which travelled as a signature."""
    try:
        details = decode(opaque.data)
    except UNREADABLE:
        return []
    return details if isinstance(details, list) else []


def _content(parts: list[Text | Media], profile: Profile) -> str | list[Json]:
    if all(isinstance(part, Text) and not part.cache for part in parts):
        return content.joined_text(parts)  # the one form that every server takes
    return [write_part(part, profile) | _mark(part, profile) for part in parts]


def _mark(part: Text | Media, profile: Profile) -> Json:
    if not part.cache:
        return {}
    if profile.cache_marks == "breakpoint":
        return {"prompt_cache_breakpoint": {"mode": "explicit"}}
    return {"cache_control": content.cache_control(part.cache)}


def write_part(part: Text | Media, profile: Profile) -> Json:
    if isinstance(part, Text):
        return {"type": "text", "text": part.text}
    if part.kind == "image":
        return {"type": "image_url", "image_url": present(url=part.as_url(), detail=part.detail)}
    if part.kind == "audio" and part.data:
        audio_format = (part.media_type or "").removeprefix("audio/").replace("mpeg", "mp3")
        return {"type": "input_audio", "input_audio": {"data": part.data, "format": audio_format}}
    if part.kind == "document":
        if profile.chat_documents == "document_url":
            return {"type": "document_url", "document_url": part.as_url()}
        if profile.chat_documents == "file_or_url" or (profile.chat_documents == "file" and part.data):
            return {"type": "file", "file": {"filename": content.file_name(part), "file_data": part.as_url()}}
    raise content.refuse_media(part)
