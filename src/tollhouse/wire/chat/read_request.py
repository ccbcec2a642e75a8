"""A Chat Completions request, read into the neutral form."""

from typing import Any

from msgspec import Struct
from msgspec.json import Decoder

from tollhouse.wire import content
from tollhouse.wire.content import Cacheable, CacheControl
from tollhouse.wire.errors import invalid, untranslatable
from tollhouse.wire.jsontext import Fields, Json, as_text
from tollhouse.wire.neutral import (
    NO_THINKING,
    Media,
    Output,
    Part,
    Prompt,
    Reasoning,
    Text,
    Thinking,
    Tool,
    ToolCall,
    ToolKind,
    ToolResult,
    Turn,
)
from tollhouse.wire.notes import Notes, quoted
from tollhouse.wire.opaque import unseal, unseal_id
from tollhouse.wire.openai_fields import read_options, read_output, read_tool_choice


class _Link(Struct):
    url: str
    detail: str | None = None


class _File(Struct):
    file_data: str | None = None
    file_id: str | None = None
    filename: str | None = None


class _Audio(Struct):
    data: str
    format: str


class _Part(Cacheable):
    type: str
    text: str | None = None
    refusal: str | None = None
    image_url: _Link | str | None = None
    video_url: _Link | str | None = None
    document_url: str | None = None
    file: _File | None = None
    input_audio: _Audio | None = None


class _Invocation(Struct):
    name: str
    arguments: str | Json | None = None
    input: str | None = None


class _Call(Cacheable):
    id: str
    type: str | None = None
    function: _Invocation | None = None
    custom: _Invocation | None = None


class _Detail(Struct):
    text: str | None = None
    signature: str | None = None
    data: str | None = None


class _Message(Cacheable):
    role: str
    content: str | list[_Part] | None = None
    name: str | None = None
    refusal: str | None = None
    tool_calls: list[_Call] | None = None
    tool_call_id: str | None = None
    reasoning_content: str | None = None
    reasoning: str | None = None
    reasoning_details: list[_Detail] | None = None
    function_call: _Invocation | None = None
    audio: Json | None = None


class _Definition(Struct):
    name: str
    description: str | None = None
    parameters: Json | None = None
    strict: bool | None = None
    format: Json | None = None


class _Tool(Cacheable):
    type: str = "function"
    function: _Definition | None = None
    custom: _Definition | None = None


class _Reasoning(Struct):
    """OpenRouter's `reasoning`, and the `thinking` that DeepSeek and others took from Anthropic."""

    effort: str | None = None
    max_tokens: int | None = None
    enabled: bool | None = None
    type: str | None = None
    budget_tokens: int | None = None


class _Request(Struct):
    messages: list[_Message]
    tools: list[_Tool] | None = None
    tool_choice: str | Json | None = None
    parallel_tool_calls: bool | None = None
    response_format: Json | None = None
    reasoning_effort: str | None = None
    reasoning: _Reasoning | None = None
    thinking: _Reasoning | None = None
    cache_control: CacheControl | None = None
    n: Any = None
    modalities: list[str] | None = None
    functions: list[_Definition] | None = None
    function_call: str | Json | None = None
    web_search_options: Json | None = None


_DECODER = Decoder(_Request)
_READ = frozenset({*_Request.__struct_fields__, "max_tokens", "max_completion_tokens"})


def read_request(fields: Fields, notes: Notes) -> Prompt:
    request = fields.read(_DECODER)
    _refuse_untranslatable(request)
    prompt = Prompt(
        turns=[_turn(message, notes) for message in request.messages],
        tools=[tool for entry in request.tools or () if (tool := _tool(entry, request.tools or [], notes))],
        parallel_tools=request.parallel_tool_calls,
        output=_output(request.response_format),
        options=read_options(fields, _READ),
    )
    if request.functions:
        prompt.tools += [Tool(f.name, f.description, f.parameters, kind=ToolKind.LEGACY) for f in request.functions]
        prompt.parallel_tools = False
    read_tool_choice(request.tool_choice or request.function_call, prompt, notes)
    prompt.controls.thinking = _thinking(request)
    prompt.shows_reasoning = bool(request.reasoning or request.thinking)
    if prompt.turns:
        content.mark_last(prompt.turns[-1].parts, Cacheable(cache_control=request.cache_control).mark())
    return prompt


def _refuse_untranslatable(request: _Request) -> None:
    if request.n not in (None, 1):
        raise untranslatable("`n` above 1", "Make one call for each answer.")
    if others := set(request.modalities or ()) - {"text"}:
        raise untranslatable(f"a request for {quoted(min(others))} output")
    if request.web_search_options is not None:
        raise untranslatable("`web_search_options`")


def _turn(message: _Message, notes: Notes) -> Turn:
    given = message.content or []
    pieces: list[Text | Media] = [Text(given)] if isinstance(given, str) else [*filter(None, map(_part, given))]
    match message.role:
        case "system" | "developer":
            turn = Turn("system", [*pieces])
        case "user":
            turn = Turn("user", [*pieces])
        case "assistant":
            turn = Turn("assistant", _assistant_parts(message, pieces))
        case "tool" if message.tool_call_id is not None:
            turn = Turn("user", [ToolResult(unseal_id(message.tool_call_id)[0], pieces)])
        case "function" if message.name:
            turn = Turn("user", [ToolResult(f"call_{message.name}", pieces)])
        case "tool":
            raise invalid("A `tool` message needs a `tool_call_id`.", "messages")
        case role:
            raise untranslatable(f"a message with the role {quoted(role)}", "Use system, user, assistant or tool.")
    if message.name and message.role not in ("tool", "function"):
        notes.dropped(["messages[].name"])
    content.mark_last(turn.parts, message.mark())
    return turn


def _assistant_parts(message: _Message, pieces: list[Text | Media]) -> list[Part]:
    if (message.audio or {}).get("id"):
        raise content.refuse_stored("audio.id")
    parts: list[Part] = [
        Reasoning(detail.text or "", opaque)
        for detail in message.reasoning_details or ()
        if (opaque := unseal(detail.signature or detail.data))
    ]
    thought = message.reasoning_content or message.reasoning
    if thought and not any(isinstance(part, Reasoning) and part.text for part in parts):
        parts.insert(0, Reasoning(thought))
    parts += pieces
    if message.refusal:
        parts.append(Text(message.refusal))
    if message.function_call and message.function_call.name:
        parts.append(_call(_Call(f"call_{message.function_call.name}", function=message.function_call)))
    return parts + [_call(call) for call in message.tool_calls or ()]


def _call(call: _Call) -> ToolCall:
    call_id, opaque = unseal_id(call.id)
    if call.type == "custom" and call.custom:
        arguments = content.wrap_free_text(call.custom.input or "")
        return ToolCall(call_id, call.custom.name, arguments, opaque, ToolKind.FREE_TEXT, cache=call.mark())
    if call.function is None:
        raise invalid("A tool call needs a `function`.", "messages")
    given = call.function.arguments or "{}"
    arguments = given if isinstance(given, str) else as_text(given)
    return ToolCall(call_id, call.function.name, arguments, opaque, cache=call.mark())


def _part(part: _Part) -> Text | Media | None:
    piece: Text | Media
    if part.type in ("text", "refusal"):
        piece = Text(part.text or part.refusal or "")
    elif part.type == "thinking":  # Mistral's, and of use to Mistral alone
        return None
    elif part.type in ("image_url", "video_url") and (link := part.image_url or part.video_url):
        link = _Link(link) if isinstance(link, str) else link
        piece = content.attachment("image" if part.image_url else "video", link.url, detail=link.detail)
    elif part.type == "file" and part.file and part.file.file_data:
        piece = content.attachment("document", part.file.file_data, part.file.filename)
    elif part.type == "file" and part.file and part.file.file_id:
        raise content.refuse_stored("file_id")
    elif part.type == "document_url" and part.document_url:
        piece = content.attachment("document", part.document_url)
    elif part.type == "input_audio" and part.input_audio:
        piece = content.inline("audio", f"audio/{part.input_audio.format}", part.input_audio.data)
    else:
        raise untranslatable(f"this {quoted(part.type)} content part")
    piece.cache = part.mark()
    return piece


def _tool(entry: _Tool, offered: list[_Tool], notes: Notes) -> Tool | None:
    if entry.type == "function" and (function := entry.function):
        tool = Tool(function.name, function.description, function.parameters, bool(function.strict))
    elif entry.type == "custom" and (custom := entry.custom):
        tool = content.free_text_tool(custom.name, custom.description, custom.format)
    elif entry.type in ("function", "custom"):
        raise invalid(f"A tool of type `{entry.type}` needs a `{entry.type}` object.", "tools")
    else:
        content.leave_out_tool(entry.type, offered, notes)
        return None
    tool.cache = entry.mark()
    return tool


def _output(wanted: Json | None) -> Output | None:
    if wanted and isinstance(inner := wanted.get("json_schema"), dict):
        return read_output(inner | {"type": wanted.get("type")})
    return read_output(wanted)


def _thinking(request: _Request) -> Thinking | None:
    asked = request.reasoning or request.thinking
    if asked is None:
        return Thinking(request.reasoning_effort) if request.reasoning_effort else None
    if asked.enabled is False or asked.type == "disabled":
        return NO_THINKING
    return Thinking(request.reasoning_effort or asked.effort, asked.max_tokens or asked.budget_tokens)
