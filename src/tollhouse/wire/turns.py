"""Putting a conversation's turns in the order and shape that providers demand."""

from tollhouse.wire.contract import Format, Target
from tollhouse.wire.errors import invalid
from tollhouse.wire.neutral import Media, Part, Prompt, Reasoning, Text, ToolCall, ToolResult, Turn
from tollhouse.wire.notes import Notes

FILLER = "."  # where a format demands a turn or a text that the request does not have

_OPENAI_FORMATS = (Format.CHAT, Format.RESPONSES)


def arrange_turns(prompt: Prompt, target: Target, notes: Notes) -> None:
    """Leave turns that alternate, hold nothing blank or foreign, and answer tool calls before all else."""
    keeps_system = target.profile.supports_late_system and target.format in _OPENAI_FORMATS
    issuer, turns = target.issuer, list[Turn]()
    system = [Text(target.system_prompt)] if target.system_prompt else []
    waiting: dict[str, int] = {}  # for each unanswered call, the turn where its result belongs
    for turn in prompt.turns:
        role, parts = turn.role, _sendable(turn.parts, issuer)
        if any(isinstance(part, ToolResult if role == "assistant" else ToolCall | Reasoning) for part in parts):
            raise invalid("Tool calls and reasoning belong in assistant messages, and tool results in user messages.")
        if role == "system" and parts:
            texts = [part for part in parts if isinstance(part, Text)]
            if len(texts) < len(parts):
                role = "user"
            elif not turns:
                system += texts
                continue
            elif waiting or not keeps_system:
                # It keeps its place: moved to the front, it would undo the prompt cache and bound thinking.
                role, parts = "user", [_as_aside(text) for text in texts]
                notes.add("Sent a system message from inside the conversation as user text")
        for part in parts:
            if isinstance(part, ToolResult) and (place := waiting.pop(part.call_id, len(turns))) < len(turns):
                turns[place].parts.append(part)
                continue
            if not turns or turns[-1].role != role:
                turns.append(Turn(role, []))
            turns[-1].parts.append(part)
            if isinstance(part, ToolCall):
                waiting[part.id] = len(turns)
    turns = _without_idle_reasoning(turns)
    if prompt.turns and prompt.turns[-1].role == "user" and (not turns or turns[-1].role == "assistant"):
        turns.append(Turn("user", [Text(FILLER)]))
        notes.add("Sent a full stop for the empty user message")
    for turn in turns:
        if turn.role == "user" and len(turn.parts) > 1:
            turn.parts.sort(key=lambda part: not isinstance(part, ToolResult))
    prompt.turns, prompt.system = turns, system + prompt.system


def _without_idle_reasoning(turns: list[Turn]) -> list[Turn]:
    """A turn of reasoning alone, cut short before any answer, is refused."""
    kept: list[Turn] = []
    for turn in turns:
        if all(isinstance(part, Reasoning) for part in turn.parts):
            continue
        if kept and kept[-1].role == turn.role:
            kept[-1].parts += turn.parts
        else:
            kept.append(turn)
    return kept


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
    return kept


def fit_ends(prompt: Prompt, target: Target, notes: Notes) -> None:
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
