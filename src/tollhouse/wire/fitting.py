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
    Part,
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

MAX_CACHE_MARKS = 4
FILLER = "."  # where a format demands a user turn or a text that the request does not have

_OPENAI_FORMATS = (Format.CHAT, Format.RESPONSES)


def issuer_of(target: Target) -> str:
    return target.profile.issuer or target.kind


def fit_prompt(prompt: Prompt, call: Call, target: Target, notes: Notes) -> None:
    prompt.stream = call.stream
    _arrange_turns(prompt, target, notes)
    if not prompt.tools:
        if prompt.tool_choice and prompt.tool_choice.mode == "required":
            raise invalid("`tool_choice` forces a tool, but the request has no tools.", "tool_choice")
        prompt.tool_choice = prompt.parallel_tools = None
    _fit_parameters(prompt, call, target, notes)
    _fit_ends(prompt, target, notes)
    if prompt.output:
        _fit_output(prompt, target, notes)
    _fit_cache_marks(prompt, target, notes)


def _arrange_turns(prompt: Prompt, target: Target, notes: Notes) -> None:
    """Leave turns that alternate, hold nothing blank or foreign, and answer tool calls before all else."""
    if target.system_prompt:
        prompt.system.insert(0, Text(target.system_prompt))
    keeps_system = target.profile.supports_late_system and target.format in _OPENAI_FORMATS
    issuer, turns = issuer_of(target), list[Turn]()
    awaits_results = False
    for turn in prompt.turns:
        role, parts = turn.role, _sendable(turn.parts, issuer)
        if not parts:
            continue
        if role == "system":
            if not all(isinstance(part, Text) for part in parts):
                role = "user"
            elif not turns:
                prompt.system += [part for part in parts if isinstance(part, Text)]
                continue
            elif awaits_results or not keeps_system:
                # It keeps its place: moved to the front, it would undo the prompt cache and bound thinking.
                role, parts = "user", [_as_aside(part) for part in parts if isinstance(part, Text)]
                notes.add("Sent a system message from inside the conversation as user text")
        if turns and turns[-1].role == role:
            turns[-1].parts += parts
        else:
            turns.append(Turn(role, parts))
        awaits_results = any(isinstance(part, ToolCall | ToolResult) for part in parts)
    for turn in turns:
        if turn.role == "user" and len(turn.parts) > 1:
            turn.parts.sort(key=lambda part: not isinstance(part, ToolResult))
    prompt.turns = turns


def _as_aside(part: Text) -> Text:
    return Text(f"<system>\n{part.text}\n</system>", part.cache)


def _sendable(parts: list[Part], issuer: str) -> list[Part]:
    kept: list[Part] = []
    for part in parts:
        if isinstance(part, Text) and not part.text.strip():
            if part.cache and kept and not isinstance(kept[-1], Reasoning):
                kept[-1].cache = part.cache
            continue
        if isinstance(part, Reasoning) and part.opaque and part.opaque.issuer != issuer:
            continue
        if isinstance(part, ToolCall) and part.opaque and part.opaque.issuer != issuer:
            part.opaque = None
        elif isinstance(part, ToolResult):
            part.cache = part.cache or next((piece.cache for piece in part.content if piece.cache), None)
            part.content = [piece for piece in part.content if isinstance(piece, Media) or piece.text.strip()]
            for piece in part.content:
                piece.cache = None
        kept.append(part)
    return [] if all(isinstance(part, Reasoning) for part in kept) else kept


def _fit_parameters(prompt: Prompt, call: Call, target: Target, notes: Notes) -> None:
    forces_tool = prompt.tool_choice is not None and prompt.tool_choice.mode == "required"
    controls = prompt.controls = asked_controls(call, target, prompt.controls.thinking, forces_tool)
    if controls.max_tokens == 0:  # elsewhere than at Anthropic it is refused, or means no limit
        controls.max_tokens = 1
    thinking, style = controls.thinking, target.profile.thinking
    if thinking and issuer_of(target) == ANTHROPIC and is_reasoning(thinking, target.profile):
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


def _fit_ends(prompt: Prompt, target: Target, notes: Notes) -> None:
    turns = prompt.turns
    if not turns and not prompt.system:
        raise invalid("The request has no message with any content.")
    if target.format not in _OPENAI_FORMATS and (not turns or turns[0].role != "user"):
        turns.insert(0, Turn("user", [Text(FILLER)]))
        notes.add("Added a user turn: this model needs the conversation to begin with one")
    if not turns or turns[-1].role != "assistant" or not isinstance(last := turns[-1].parts[-1], Text):
        return
    if not target.profile.supports_prefill:
        turns.append(Turn("user", [Text(FILLER)]))
        notes.add("Added a user turn: this model needs the conversation to end with one")
    elif target.format not in _OPENAI_FORMATS:
        last.text = last.text.rstrip()  # Claude refuses a prefill that ends in white space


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
