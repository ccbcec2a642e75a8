"""The neutral form, written as a Responses request."""

from tollhouse.wire import content
from tollhouse.wire.contract import Target
from tollhouse.wire.controls import is_reasoning
from tollhouse.wire.jsontext import Json, present
from tollhouse.wire.neutral import NO_THINKING, Media, Prompt, Reasoning, Text, ToolCall, ToolResult, Turn
from tollhouse.wire.notes import Notes
from tollhouse.wire.openai_fields import take_user, write_function, write_schema

LEAST_OUTPUT_TOKENS = 16


def write_request(prompt: Prompt, target: Target, notes: Notes) -> Json:
    profile, controls, thinking = target.profile, prompt.controls, prompt.controls.thinking
    # Not `instructions`: that takes no cache mark, and JSON mode looks for the word "JSON" in `input` alone.
    items = _inputs(Turn("system", [*prompt.system]))
    for turn in prompt.turns:
        items += _outputs(turn) if turn.role == "assistant" else _inputs(turn)
    options = prompt.take(*profile.extra_fields)
    text = present(verbosity=options.pop("verbosity", None))
    if output := prompt.output:
        with_schema = output.schema is not None and {"type": "json_schema"} | write_schema(output)
        text["format"] = with_schema or {"type": "json_object"}
    body = present(
        model=target.model,
        input=items,
        # Left unsaid, `strict` is true here and false in the other formats.
        tools=[{"type": "function", "strict": False} | write_function(tool) for tool in prompt.tools] or None,
        parallel_tool_calls=prompt.parallel_tools,
        temperature=controls.temperature,
        top_p=controls.top_p,
        max_output_tokens=output_limit(controls.max_tokens, notes),
        text=text or None,
        user=take_user(prompt),
        stream=prompt.stream or None,
        store=False,
    )
    if choice := prompt.tool_choice:
        body["tool_choice"] = {"type": "function", "name": choice.name} if choice.name else choice.mode
    if thinking is not None:
        # Only on request: OpenAI refuses summaries to an organization that it has not verified.
        is_shown = prompt.shows_reasoning and thinking != NO_THINKING and profile.supports_reasoning_summary
        summary = "auto" if is_shown else None
        body |= present(reasoning=present(effort=thinking.effort, summary=summary) or None)
    if is_reasoning(thinking, profile) and profile.efforts:
        body["include"] = ["reasoning.encrypted_content"]
    return body | options


def output_limit(limit: int | None, notes: Notes) -> int | None:
    if limit is None or limit >= LEAST_OUTPUT_TOKENS:
        return limit
    notes.add(f"Raised the output limit to the least that this model takes, {LEAST_OUTPUT_TOKENS}")
    return LEAST_OUTPUT_TOKENS


def _reasoning_item(text: str, data: str) -> Json:
    """`data` is the item's id and its encrypted content, with a colon between them."""
    item_id, _, encrypted = data.partition(":")
    summary = [{"type": "summary_text", "text": text}] if text else []
    return {"type": "reasoning", "id": item_id, "summary": summary, "encrypted_content": encrypted}


def _inputs(turn: Turn) -> list[Json]:
    items = [_result(part) for part in turn.parts if isinstance(part, ToolResult)]
    if parts := [_part(part) for part in turn.parts if isinstance(part, Text | Media)]:
        items.append({"type": "message", "role": turn.role, "content": parts})
    return items


def _result(result: ToolResult) -> Json:
    text, media = content.result_text(result), [piece for piece in result.content if isinstance(piece, Media)]
    output: str | list[Json] = text
    if media or (result.cache and text):
        pieces: list[Text | Media] = [Text(text), *media] if text else [*media]
        pieces[-1].cache = result.cache
        output = [_part(piece) for piece in pieces]
    return {"type": "function_call_output", "call_id": result.call_id, "output": output}


def _outputs(turn: Turn) -> list[Json]:
    content.assistant_texts(turn)
    items: list[Json] = []
    for part in turn.parts:
        if isinstance(part, Text):
            items.append({"type": "message", "role": "assistant", "content": part.text})
        elif isinstance(part, ToolCall):
            items.append({"type": "function_call", "call_id": part.id, "name": part.name, "arguments": part.arguments})
        elif isinstance(part, Reasoning) and part.opaque and part.opaque.data:
            items.append(_reasoning_item(part.text, part.opaque.data))
    while items[-1]["type"] == "reasoning":  # refused with nothing after it
        items.pop()
    return items


def _part(part: Text | Media) -> Json:
    written: Json
    if isinstance(part, Text):
        written = {"type": "input_text", "text": part.text}
    elif part.kind == "image":
        written = {"type": "input_image", "image_url": part.as_url(), "detail": part.detail or "auto"}
    elif part.kind != "document":
        raise content.refuse_media(part)
    elif part.url:
        written = {"type": "input_file", "file_url": part.url}
    else:
        written = {"type": "input_file", "filename": content.file_name(part), "file_data": part.as_url()}
    return written | {"prompt_cache_breakpoint": {"mode": "explicit"}} if part.cache else written
