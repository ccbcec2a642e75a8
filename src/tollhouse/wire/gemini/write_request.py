"""The neutral form, written as a Gemini request."""

import base64

from tollhouse.wire import content, schemas
from tollhouse.wire.contract import Target
from tollhouse.wire.errors import invalid
from tollhouse.wire.jsontext import Json, present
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
from tollhouse.wire.notes import Notes, quoted
from tollhouse.wire.profile import Profile

# Gemini takes this in place of a signature, on a call that it did not make itself.
NO_SIGNATURE = base64.b64encode(b"skip_thought_signature_validator").decode()

_OPTIONS = {
    "stop": "stopSequences",
    "seed": "seed",
    "top_k": "topK",
    "presence_penalty": "presencePenalty",
    "frequency_penalty": "frequencyPenalty",
}
_MODES = {"auto": "AUTO", "none": "NONE", "required": "ANY"}
_USUAL_TYPES = {"image": "image/jpeg", "document": "application/pdf", "audio": "audio/mpeg", "video": "video/mp4"}


def write_request(prompt: Prompt, target: Target, notes: Notes) -> Json:
    profile, controls = target.profile, prompt.controls
    config = present(
        temperature=controls.temperature,
        topP=controls.top_p,
        maxOutputTokens=controls.max_tokens,
        thinkingConfig=controls.thinking and _thinking(controls.thinking),
    )
    config |= {_OPTIONS[name]: value for name, value in prompt.take(*_OPTIONS).items()}
    if output := prompt.output:
        schema = output.schema and schemas.for_gemini(output.schema)
        config |= present(responseMimeType="application/json", responseJsonSchema=schema)
    if prompt.parallel_tools is False:
        notes.dropped(["parallel_tool_calls"])
    choice = prompt.tool_choice
    calling = choice and present(mode=_MODES[choice.mode], allowedFunctionNames=[choice.name] if choice.name else None)
    return present(
        contents=_contents(prompt.turns, profile),
        systemInstruction={"parts": [_part(text) for text in prompt.system]} if prompt.system else None,
        tools=[{"functionDeclarations": [_tool(tool) for tool in prompt.tools]}] if prompt.tools else None,
        toolConfig=calling and {"functionCallingConfig": calling},
        generationConfig=config or None,
    )


def _thinking(thinking: Thinking) -> Json:
    if thinking == NO_THINKING:
        return {"thinkingBudget": 0}
    if thinking.budget:
        return {"includeThoughts": True, "thinkingBudget": thinking.budget}
    return present(includeThoughts=True, thinkingLevel=thinking.effort and thinking.effort.upper())


def _tool(tool: Tool) -> Json:
    schema = schemas.for_gemini(schemas.object_schema(tool.schema))
    return present(name=tool.name, description=tool.description, parametersJsonSchema=schema)


def _contents(turns: list[Turn], profile: Profile) -> list[Json]:
    contents = []
    calls: dict[str, tuple[int, str]] = {}  # the position and the name of each, by id
    for turn in turns:
        if turn.role == "assistant":
            for part in turn.parts:
                if isinstance(part, ToolCall):
                    calls[part.id] = len(calls), part.name
            contents.append({"role": "model", "parts": _model_parts(turn, profile)})
        else:
            contents.append({"role": "user", "parts": _user_parts(turn, calls, profile)})
    return contents


def _model_parts(turn: Turn, profile: Profile) -> list[Json]:
    parts: list[Json] = []
    placeholder = NO_SIGNATURE if profile.needs_call_signature else None
    text_signature = None
    for part in turn.parts:
        if isinstance(part, ToolCall):
            call_id = part.id if profile.needs_call_signature else None
            call = present(id=call_id, name=part.name, args=content.arguments_object(part.arguments))
            parts.append(present(functionCall=call, thoughtSignature=part.opaque.data if part.opaque else placeholder))
            placeholder = None  # only a turn's first call is signed
        elif isinstance(part, Text | Media):
            parts.append(_part(part))
        elif isinstance(part, Reasoning) and part.opaque and part.opaque.data:
            if part.text:
                parts.append({"text": part.text, "thought": True, "thoughtSignature": part.opaque.data})
            else:
                text_signature = part.opaque.data
    if text_signature and (texts := [part for part in parts if part.keys() == {"text"}]):
        texts[-1]["thoughtSignature"] = text_signature
    return parts


def _user_parts(turn: Turn, calls: dict[str, tuple[int, str]], profile: Profile) -> list[Json]:
    results = [part for part in turn.parts if isinstance(part, ToolResult)]
    if stray := next((result for result in results if result.call_id not in calls), None):
        raise invalid(f"The tool result {quoted(stray.call_id)} answers no tool call in the conversation.")
    results.sort(key=lambda result: calls[result.call_id])  # older models match them to calls by position
    parts: list[Json] = [
        {
            "functionResponse": present(
                id=result.call_id if profile.needs_call_signature else None,
                name=calls[result.call_id][1],
                response={"error" if result.is_error else "output": content.joined_text(result.content)},
            )
        }
        for result in results
    ]
    parts += [_part(piece) for result in results for piece in result.content if isinstance(piece, Media)]
    return parts + [_part(part) for part in turn.parts if isinstance(part, Text | Media)]


def _part(part: Text | Media) -> Json:
    if isinstance(part, Text):
        return {"text": part.text}
    if part.url:
        return {"fileData": {"mimeType": part.media_type or _USUAL_TYPES[part.kind], "fileUri": part.url}}
    return {"inlineData": {"mimeType": part.media_type, "data": part.data}}
