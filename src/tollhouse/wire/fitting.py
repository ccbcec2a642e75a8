"""Fitting a neutral prompt to its target, so that a format's writer has only to spell it."""

from collections.abc import Iterator

from tollhouse.wire.contract import Call, Format, Target
from tollhouse.wire.controls import asked_controls, fit_controls, is_reasoning, refused_fields
from tollhouse.wire.errors import invalid
from tollhouse.wire.jsontext import Json, as_text
from tollhouse.wire.neutral import (
    NO_THINKING,
    Media,
    Output,
    Prompt,
    Reasoning,
    Text,
    Tool,
    ToolCall,
    ToolChoice,
    ToolResult,
    Turn,
)
from tollhouse.wire.notes import Notes
from tollhouse.wire.opaque import ANTHROPIC
from tollhouse.wire.schemas import has_open_object
from tollhouse.wire.turns import arrange_turns, fit_ends

MAX_CACHE_MARKS = 4


def fit_prompt(prompt: Prompt, call: Call, target: Target, notes: Notes) -> None:
    prompt.stream = call.stream
    arrange_turns(prompt, target, notes)
    if not prompt.tools:
        if prompt.tool_choice and prompt.tool_choice.mode == "required":
            raise invalid("`tool_choice` forces a tool, but the request has no tools.", "tool_choice")
        prompt.tool_choice = prompt.parallel_tools = None
    _fit_parameters(prompt, call, target, notes)
    fit_ends(prompt, target, notes)
    if prompt.output:
        _fit_output(prompt, target, notes)
    _fit_cache_marks(prompt, target, notes)


def _fit_parameters(prompt: Prompt, call: Call, target: Target, notes: Notes) -> None:
    forces_tool = prompt.tool_choice is not None and prompt.tool_choice.mode == "required"
    controls = prompt.controls = asked_controls(call, target, prompt.controls.thinking, forces_tool)
    if controls.max_tokens == 0:  # elsewhere than at Anthropic it is refused, or means no limit
        controls.max_tokens = 1
    thinking, style = controls.thinking, target.profile.thinking
    if thinking and target.issuer == ANTHROPIC and is_reasoning(thinking, target.profile):
        has_budget = style == "budget" or (style == "adaptive_or_budget" and thinking.budget)
        if has_budget and _lacks_signed_turn(prompt.turns):
            controls.thinking = NO_THINKING
            notes.add("Switched thinking off: the last assistant turn came back without its signed thinking")
    fit_controls(controls, target.profile, notes)
    if forces_tool and not controls.forces_tool:
        prompt.tool_choice = ToolChoice("auto")
    if prompt.options:
        notes.dropped(prompt.take(*refused_fields(controls, target.profile)))


def _lacks_signed_turn(turns: list[Turn]) -> bool:
    """Whether the conversation is inside a tool loop whose first assistant turn has no signed thinking."""
    first = None
    for turn in reversed(turns):
        if turn.role == "assistant":
            first = turn
        elif not isinstance(turn.parts[0], ToolResult):
            break
    return first is not None and not any(isinstance(part, Reasoning) and part.opaque for part in first.parts)


def _fit_output(prompt: Prompt, target: Target, notes: Notes) -> None:
    """Where the model cannot be held to JSON, or to this schema, it is asked for it in words."""
    output, profile = prompt.output, target.profile
    assert output is not None
    needs_schema = target.format in (Format.MESSAGES, Format.CONVERSE)  # these have no plain JSON mode
    has_json_mode = not needs_schema and (profile.supports_json_with_tools or not prompt.tools)
    if output.schema is None:
        is_native = has_json_mode
    elif needs_schema:
        is_native = profile.supports_json_schema and not has_open_object(output.schema)
    else:
        is_native = has_json_mode and (profile.supports_json_schema or target.format is Format.RESPONSES)
    if is_native:
        return
    prompt.system.append(Text(json_wish(output.schema, notes)))
    prompt.output = Output() if has_json_mode else None


def json_wish(schema: Json | None, notes: Notes) -> str:
    notes.add("Asked for the JSON format in the system prompt: this model cannot enforce it")
    wish = "Answer with one JSON object and nothing else: no prose and no code fence."
    return wish if schema is None else f"{wish} It must match this JSON schema:\n{as_text(schema)}"


def _fit_cache_marks(prompt: Prompt, target: Target, notes: Notes) -> None:
    marked = [item for item in _markable(prompt) if item.cache]
    if not marked:
        return
    profile = target.profile
    takes_tools = profile.supports_tool_cache_marks and profile.cache_marks == "cache_control"
    usable = [item for item in marked if takes_tools or not isinstance(item, Tool)]
    kept = {id(item) for item in usable[-MAX_CACHE_MARKS:]} if profile.cache_marks != "none" else set()
    for item in marked:
        if id(item) not in kept:
            item.cache = None
            notes.add("Dropped cache marks that this model does not take")


def _markable(prompt: Prompt) -> Iterator[Tool | Text | Media | ToolCall | ToolResult]:
    yield from prompt.tools
    yield from prompt.system
    for turn in prompt.turns:
        yield from (part for part in turn.parts if not isinstance(part, Reasoning))
