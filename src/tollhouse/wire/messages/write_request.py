"""The neutral form, written as a Messages request."""

from tollhouse.wire import content, schemas
from tollhouse.wire.contract import Target
from tollhouse.wire.jsontext import Json, present
from tollhouse.wire.messages.hosts import redacted_for_anthropic
from tollhouse.wire.neutral import NO_THINKING, Controls, Media, Part, Prompt, Reasoning, Text, Thinking, Tool, ToolCall
from tollhouse.wire.notes import Notes
from tollhouse.wire.opaque import Form
from tollhouse.wire.openai_fields import take_user
from tollhouse.wire.profile import Profile

_DEFAULT_ANSWER_TOKENS = 8192
_MOST_STRICT_TOOLS = 20
_MOST_STRICT_UNIONS = 16


def write_request(prompt: Prompt, target: Target, notes: Notes) -> Json:
    profile, controls = target.profile, prompt.controls
    fit_strict_tools(prompt.tools, profile, notes)
    user = take_user(prompt)
    body = present(
        model=target.model,
        max_tokens=output_limit(controls, profile),
        system=_blocks([*prompt.system]) or None,
        messages=[{"role": turn.role, "content": _blocks(turn.parts)} for turn in prompt.turns],
        tools=[_tool(tool) for tool in prompt.tools] or None,
        tool_choice=_tool_choice(prompt),
        temperature=controls.temperature,
        top_p=controls.top_p,
        top_k=prompt.options.pop("top_k", None),
        stop_sequences=take_stop_sequences(prompt, notes),
        metadata=user and {"user_id": user},
        stream=prompt.stream or None,
    )
    body |= write_thinking(controls.thinking, profile)
    if prompt.output and prompt.output.schema is not None:
        wanted = {"type": "json_schema", "schema": schemas.for_claude(prompt.output.schema)}
        body["output_config"] = body.get("output_config", {}) | {"format": wanted}
    return body


def output_limit(controls: Controls, profile: Profile) -> int:
    """The format demands one. Unless the call sets it, it is the model's own where that is known."""
    if controls.max_tokens is not None:
        return controls.max_tokens
    budget = controls.thinking.budget if controls.thinking else None
    return profile.max_output_tokens or _DEFAULT_ANSWER_TOKENS + (budget or 0)


def write_thinking(thinking: Thinking | None, profile: Profile) -> Json:
    if thinking is None:
        return {}
    if thinking == NO_THINKING:
        return {"thinking": {"type": profile.thinking_off}} if profile.thinking_off else {}
    fields: Json = {"output_config": {"effort": thinking.effort}} if thinking.effort else {}
    if thinking.budget:
        fields["thinking"] = {"type": "enabled", "budget_tokens": thinking.budget}
    elif not thinking.is_implied:  # the newest models show no thinking text unless asked to
        fields["thinking"] = {"type": "adaptive"} | (
            {"display": "summarized"} if profile.thinking == "adaptive" else {}
        )
    return fields


def take_stop_sequences(prompt: Prompt, notes: Notes) -> list[str] | None:
    """Claude refuses one that is all white space."""
    given = prompt.options.pop("stop", [])
    usable = [stop for stop in given if stop.strip()]
    if len(usable) < len(given):
        notes.add("Dropped a blank stop sequence: not supported by this model")
    return usable or None


def fit_strict_tools(tools: list[Tool], profile: Profile, notes: Notes) -> None:
    """Claude compiles strict tools into one grammar, within limits. Past them, none is sent as strict."""
    if not (strict := [tool for tool in tools if tool.is_strict]):
        return
    parameters = [schemas.object_schema(tool.schema) for tool in strict]
    fits = (
        profile.supports_json_schema
        and len(strict) <= _MOST_STRICT_TOOLS
        and sum(map(schemas.count_unions, parameters)) <= _MOST_STRICT_UNIONS
        and not any(map(schemas.has_open_object, parameters))
    )
    for tool, schema in zip(strict, parameters, strict=True):
        tool.schema, tool.is_strict = schemas.for_claude(schema) if fits else schema, fits
    if not fits:
        notes.dropped(["strict"], "this model cannot enforce these tools' schemas")


def _tool(tool: Tool) -> Json:
    return present(
        name=tool.name,
        description=tool.description,
        input_schema=schemas.object_schema(tool.schema),
        strict=tool.is_strict or None,
        cache_control=tool.cache and content.cache_control(tool.cache),
    )


def _tool_choice(prompt: Prompt) -> Json | None:
    choice, is_serial = prompt.tool_choice, prompt.parallel_tools is False
    if choice is None:
        return {"type": "auto", "disable_parallel_tool_use": True} if is_serial else None
    kind = "tool" if choice.name else "any" if choice.mode == "required" else choice.mode
    return present(type=kind, name=choice.name, disable_parallel_tool_use=(is_serial and kind != "none") or None)


def _blocks(parts: list[Part]) -> list[Json]:
    blocks: list[Json] = []
    for part in parts:
        if isinstance(part, Reasoning):
            if part.opaque and part.opaque.data:  # unsigned thinking is refused
                data, form = part.opaque.data, part.opaque.form
                blocks.append(
                    thinking_block(part.text, redacted_for_anthropic(data) if form is Form.REDACTED else data, form)
                )
            continue
        block: Json
        if isinstance(part, Text):
            block = {"type": "text", "text": part.text}
        elif isinstance(part, Media):
            block = _attachment(part)
        elif isinstance(part, ToolCall):
            arguments = content.arguments_object(part.arguments)
            block = {"type": "tool_use", "id": part.id, "name": part.name, "input": arguments}
        else:
            result = _blocks([*part.content]) or ("Error" if part.is_error else None)  # a failure must say something
            block = present(
                type="tool_result", tool_use_id=part.call_id, content=result, is_error=part.is_error or None
            )
        if part.cache:
            block["cache_control"] = content.cache_control(part.cache)
        blocks.append(block)
    return blocks


def thinking_block(text: str, signature: str, form: Form) -> Json:
    if form is Form.REDACTED:
        return {"type": "redacted_thinking", "data": signature}
    return {"type": "thinking", "thinking": text, "signature": signature}


def _attachment(media: Media) -> Json:
    if media.kind != "image" and (media.kind != "document" or media.media_type not in (None, "application/pdf")):
        raise content.refuse_media(media)
    inline = {"type": "base64", "media_type": media.media_type, "data": media.data}
    source = {"type": "url", "url": media.url} if media.url else inline
    return present(type=media.kind, source=source, title=media.name if media.kind == "document" else None)
