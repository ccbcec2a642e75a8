"""A Responses request, read into the neutral form."""

from typing import Any

from msgspec import Struct
from msgspec.json import Decoder

from tollhouse.wire import content
from tollhouse.wire.content import Cacheable
from tollhouse.wire.errors import invalid, untranslatable
from tollhouse.wire.jsontext import Fields, Json, as_text
from tollhouse.wire.neutral import (
    Media,
    Prompt,
    Reasoning,
    Role,
    Text,
    Thinking,
    Tool,
    ToolCall,
    ToolKind,
    ToolResult,
    Turn,
)
from tollhouse.wire.notes import Notes, quoted
from tollhouse.wire.opaque import bare_id, unseal, unseal_id
from tollhouse.wire.openai_fields import read_options, read_output, read_tool_choice


class _Part(Cacheable):
    type: str
    text: str | None = None
    refusal: str | None = None
    image_url: str | None = None
    detail: str | None = None
    file_id: str | None = None
    file_data: str | None = None
    file_url: str | None = None
    filename: str | None = None


class _Tool(Cacheable):
    type: str = "function"
    name: str | None = None
    description: str | None = None
    parameters: Json | None = None
    strict: bool | None = None
    format: Json | None = None
    execution: str | None = None
    tools: "list[_Tool] | None" = None


class _Item(Struct):
    type: str | None = None
    role: str | None = None
    content: str | list[_Part] | None = None
    call_id: str | None = None
    name: str | None = None
    namespace: str | None = None
    arguments: Any = None
    input: Any = None
    output: str | list[_Part] | Json | None = None
    summary: list[_Part] | None = None
    encrypted_content: str | None = None
    tools: list[_Tool] | None = None
    execution: str | None = None


class _Reasoning(Struct):
    effort: str | None = None
    summary: str | None = None


class _Text(Struct):
    format: Json | None = None
    verbosity: str | None = None


class _Request(Struct):
    input: str | list[_Item] | None = None
    instructions: str | None = None
    tools: list[_Tool] | None = None
    tool_choice: str | Json | None = None
    parallel_tool_calls: bool | None = None
    reasoning: _Reasoning | None = None
    text: _Text | None = None
    include: list[str] | None = None


_DECODER = Decoder(_Request)
_READ = frozenset({*_Request.__struct_fields__, "max_output_tokens"})
_STORED = ("previous_response_id", "conversation", "prompt")
_ROLES: dict[str | None, Role] = {"system": "system", "developer": "system", "user": "user", "assistant": "assistant"}
_HOSTED_WORK = ("web_search_call", "file_search_call", "code_interpreter_call", "mcp_call", "mcp_list_tools")
_SEARCH = ToolKind.SEARCH.value


def read_request(fields: Fields, notes: Notes) -> Prompt:
    request = fields.read(_DECODER)
    if isinstance(request.input, list) and any(item.type in _HOSTED_WORK for item in request.input):
        fields["input"] = [_retold(item, notes) for item in fields.objects("input")]
        request = fields.read(_DECODER)
    prompt = Prompt(parallel_tools=request.parallel_tool_calls, options=read_options(fields, _READ))
    if stored := prompt.take(*_STORED):
        raise content.refuse_stored(min(stored))
    prompt.tools = _tools(request.tools or [], notes)
    prompt.turns = [Turn("system", [Text(request.instructions or "")])]
    for item in [_Item(role="user", content=request.input)] if isinstance(request.input, str) else request.input or ():
        prompt.tools += _tools(item.tools or [], notes)
        if turn := _turn(item):
            prompt.turns.append(turn)
    read_tool_choice(request.tool_choice, prompt, notes)
    if request.reasoning and (request.reasoning.effort or request.reasoning.summary):
        prompt.controls.thinking = Thinking(request.reasoning.effort)
        prompt.shows_reasoning = bool(request.reasoning.summary)
    if request.text:
        prompt.output = read_output(request.text.format)
        if request.text.verbosity:
            prompt.options["verbosity"] = request.text.verbosity
    notes.dropped(set(request.include or ()) - {"reasoning.encrypted_content"})
    return prompt


def _retold(item: Json, notes: Notes) -> Json:
    if item.get("type") not in _HOSTED_WORK:
        return item
    return {"role": "assistant", "content": content.hosted_work_as_text(item, notes)}


def _turn(item: _Item) -> Turn | None:
    match item.type:
        case "message" | None if item.role in _ROLES:
            return Turn(_ROLES[item.role], [*_pieces(item.content)])
        case "message":
            raise invalid("A message's role must be system, developer, user or assistant.", "input")
        case "item_reference" | None:
            raise content.refuse_stored("item_reference")
        case "reasoning":
            opaque = unseal(item.encrypted_content)
            text = content.joined_text(_pieces(item.summary or item.content))
            # Encrypted content with no issuer's name came from a host that speaks Responses, which this one does not.
            return Turn("assistant", [Reasoning(text, opaque)]) if opaque or not item.encrypted_content else None
        case "tool_search_call" | "tool_search_output" if item.execution == "server" or not item.call_id:
            return None  # these only bring tools, which are sent
        case "function_call" | "custom_tool_call" | "tool_search_call" if item.call_id:
            return Turn("assistant", [_call(item, item.call_id)])
        case "function_call_output" | "custom_tool_call_output" if item.call_id:
            return Turn("user", [ToolResult(bare_id(item.call_id), _pieces(item.output))])
        case "tool_search_output" if item.call_id:
            found = ", ".join(tool.name for tool in item.tools or () if tool.name) or "none"
            return Turn("user", [ToolResult(bare_id(item.call_id), [Text(f"Tools now available: {found}")])])
        case "additional_tools":
            return None
    raise untranslatable(f"this {quoted(item.type)} item")


def _call(item: _Item, sealed_id: str) -> ToolCall:
    call_id, opaque = unseal_id(sealed_id)
    arguments = item.arguments if isinstance(item.arguments, str) else as_text(item.arguments or {})
    if item.type == "tool_search_call":
        return ToolCall(call_id, _SEARCH, arguments, opaque, ToolKind.SEARCH)
    if not item.name:
        raise invalid(f"A `{item.type}` item needs a `name`.", "input")
    if item.type == "custom_tool_call":
        wrapped = content.wrap_free_text(str(item.input or ""))
        return ToolCall(call_id, item.name, wrapped, opaque, ToolKind.FREE_TEXT, item.namespace)
    return ToolCall(call_id, item.name, arguments or "{}", opaque, namespace=item.namespace)


def _pieces(given: str | list[_Part] | Json | None) -> list[Text | Media]:
    if isinstance(given, list):
        return [_piece(part) for part in given]
    return [Text(given if isinstance(given, str) else as_text(given))] if given else []


def _piece(part: _Part) -> Text | Media:
    piece: Text | Media
    if part.type.endswith("text") or part.type == "refusal":
        piece = Text(part.text or part.refusal or "")
    elif part.type == "input_image" and part.image_url:
        detail = part.detail if part.detail in ("low", "high") else None
        piece = content.attachment("image", part.image_url, detail=detail)
    elif part.type == "input_file" and (source := part.file_data or part.file_url):
        piece = content.attachment("document", source, part.filename)
    elif part.file_id:
        raise content.refuse_stored("file_id")
    else:
        raise untranslatable(f"this {quoted(part.type)} content part")
    piece.cache = part.mark()
    return piece


def _tools(entries: list[_Tool], notes: Notes, group: _Tool | None = None) -> list[Tool]:
    tools: list[Tool] = []
    for entry in entries:
        if entry.type == "namespace":
            tools += _tools(entry.tools or [], notes, entry)
        elif entry.type == _SEARCH and entry.execution == "client":
            tools.append(Tool(_SEARCH, entry.description, entry.parameters, kind=ToolKind.SEARCH))
        elif entry.type == _SEARCH:
            notes.add("Dropped tool search and sent every tool at once")
        elif entry.type in ("function", "custom"):
            tools.append(_tool(entry, group, is_first=not tools))
        else:
            content.leave_out_tool(entry.type, entries, notes)
    return tools


def _tool(entry: _Tool, group: _Tool | None, *, is_first: bool) -> Tool:
    if not entry.name:
        raise invalid(f"A `{entry.type}` tool needs a `name`.", "tools")
    description = entry.description
    if group and group.description and is_first:
        description = content.titled(description or "", group.description).text.rstrip()
    if entry.type == "custom":
        tool = content.free_text_tool(entry.name, description, entry.format)
    else:
        tool = Tool(entry.name, description, entry.parameters, bool(entry.strict))
    tool.namespace, tool.cache = group.name if group else None, entry.mark()
    return tool
