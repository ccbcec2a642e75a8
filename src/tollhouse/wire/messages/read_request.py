"""A Messages request, read into the neutral form."""

from typing import Any

from msgspec import Struct, ValidationError, convert
from msgspec.json import Decoder

from tollhouse.wire import content
from tollhouse.wire.content import Cacheable, CacheControl
from tollhouse.wire.errors import invalid, untranslatable
from tollhouse.wire.jsontext import Fields, Json, as_text, objects_in
from tollhouse.wire.neutral import (
    NO_THINKING,
    Media,
    Output,
    Part,
    Prompt,
    Reasoning,
    Role,
    Text,
    Thinking,
    Tool,
    ToolCall,
    ToolChoice,
    ToolResult,
    Turn,
)
from tollhouse.wire.notes import Notes, quoted
from tollhouse.wire.opaque import ANTHROPIC, Form, Opaque, bare_id, unseal, unseal_id
from tollhouse.wire.openai_fields import read_options


class _Source(Struct):
    type: str
    media_type: str | None = None
    data: str | None = None
    url: str | None = None
    content: "str | list[_Block] | None" = None


class _Block(Cacheable):
    type: str
    text: str = ""
    source: _Source | str | None = None
    title: str | None = None
    context: str | None = None
    citations: Any = None
    id: str | None = None
    name: str | None = None
    input: Any = None
    tool_use_id: str | None = None
    tool_name: str | None = None
    tool: "_Block | None" = None
    content: "str | list[_Block] | dict[str, Any] | None" = None
    is_error: bool | None = None
    thinking: str = ""
    signature: str | None = None
    data: str | None = None


class _Message(Struct):
    role: Role
    content: str | list[_Block]


class _Tool(Cacheable):
    type: str | None = None
    name: str | None = None
    description: str | None = None
    input_schema: Json | None = None
    input_examples: list[Any] | None = None
    strict: bool | None = None


class _ToolChoice(Struct):
    type: str
    name: str | None = None
    disable_parallel_tool_use: bool | None = None


class _Thinking(Struct):
    type: str
    budget_tokens: int | None = None


class _Format(Struct):
    schema: Json


class _OutputConfig(Struct):
    effort: str | None = None
    format: _Format | None = None


class _Metadata(Struct):
    user_id: str | None = None


class _Request(Struct):
    messages: list[_Message]
    system: str | list[_Block] | None = None
    tools: list[_Tool] | None = None
    tool_choice: _ToolChoice | None = None
    thinking: _Thinking | None = None
    output_config: _OutputConfig | None = None
    output_format: _Format | None = None
    stop_sequences: list[str] | None = None
    metadata: _Metadata | None = None
    cache_control: CacheControl | None = None
    container: Any = None
    thread: Any = None
    mcp_servers: Any = None


_HOSTED_WORK = ("_tool_use", "_tool_result")  # as in `server_tool_use` and `web_search_tool_result`
_DECODER = Decoder(_Request)
_READ = frozenset({*_Request.__struct_fields__, "max_tokens"})


def read_request(fields: Fields, notes: Notes) -> Prompt:
    request = fields.read(_DECODER)
    blocks = (block for message in request.messages if isinstance(message.content, list) for block in message.content)
    if any(block.type.endswith(_HOSTED_WORK) for block in blocks):
        fields["messages"] = [_retold(message, notes) for message in fields.objects("messages")]
        request = fields.read(_DECODER)
    if request.container or request.thread:
        raise content.refuse_stored("container" if request.container else "thread")
    if request.mcp_servers:
        raise untranslatable("`mcp_servers`")
    messages = [_Message("system", request.system or []), *request.messages]
    prompt = Prompt(
        turns=[Turn(message.role, _parts(message.content, notes)) for message in messages],
        tools=[tool for entry in request.tools or () if (tool := _tool(entry, request.tools or [], notes))],
        options=read_options(fields, _READ),
    )
    notes.dropped(prompt.take("service_tier"))  # its values mean other things elsewhere
    prompt.controls.thinking = read_thinking(fields)
    prompt.shows_reasoning = request.thinking is not None
    if choice := request.tool_choice:
        prompt.tool_choice = _tool_choice(choice)
        prompt.parallel_tools = False if choice.disable_parallel_tool_use else None
    if wanted := (request.output_config and request.output_config.format) or request.output_format:
        prompt.output = Output(wanted.schema, is_strict=True)
    if request.stop_sequences:
        prompt.options["stop"] = request.stop_sequences
    if request.metadata and request.metadata.user_id:
        prompt.options["user"] = request.metadata.user_id
    content.mark_last(prompt.turns[-1].parts, Cacheable(cache_control=request.cache_control).mark())
    return prompt


def read_thinking(fields: Fields) -> Thinking | None:
    try:
        thinking = convert(given, _Thinking) if (given := fields.get("thinking")) else None
    except ValidationError as error:
        raise invalid(f"`thinking` is not valid: {error}.", "thinking") from None
    effort = fields.mapping("output_config").get("effort")
    effort = effort if isinstance(effort, str) else None
    if thinking is None:
        return Thinking(effort, is_implied=True) if effort else None
    return NO_THINKING if thinking.type in ("disabled", "between_tools") else Thinking(effort, thinking.budget_tokens)


def read_opaque(text: str | None, form: Form) -> Opaque | None:
    """What has no issuer's name on it is Claude's own."""
    return unseal(text) or (Opaque(ANTHROPIC, text, form) if text else None)


def _retold(message: Json, notes: Notes) -> Json:
    for position, block in enumerate(objects_in(message["content"])):
        if block["type"].endswith(_HOSTED_WORK):
            message["content"][position] = {"type": "text", "text": content.hosted_work_as_text(block, notes)}
    return message


def _parts(blocks: str | list[_Block], notes: Notes) -> list[Part]:
    if isinstance(blocks, str):
        return [Text(blocks)]
    parts: list[Part] = []
    for block in blocks:
        if block.type == "thinking":
            parts.append(Reasoning(block.thinking, read_opaque(block.signature, Form.SIGNATURE)))
        elif block.type == "redacted_thinking":
            parts.append(Reasoning("", read_opaque(block.data, Form.REDACTED)))
        elif block.type == "tool_use" and block.id and block.name:
            call_id, opaque = unseal_id(block.id)
            parts.append(ToolCall(call_id, block.name, as_text(block.input or {}), opaque, cache=block.mark()))
        elif block.type == "tool_result" and block.tool_use_id:
            result = _pieces(block.content, notes)
            parts.append(ToolResult(bare_id(block.tool_use_id), result, bool(block.is_error), block.mark()))
        else:
            parts += _pieces([block], notes)
    return parts


def _pieces(blocks: str | list[_Block] | Json | None, notes: Notes) -> list[Text | Media]:
    if not isinstance(blocks, list):
        return [Text(blocks if isinstance(blocks, str) else as_text(blocks))] if blocks else []
    pieces: list[Text | Media] = []
    for block in blocks:
        if block.type == "text":
            pieces.append(Text(block.text))
        elif block.type in ("image", "document") and isinstance(block.source, _Source):
            pieces += _attachment(block, block.source, notes)
        elif block.type == "search_result" and isinstance(block.source, str):
            pieces += [content.titled(block.source, block.title), *_pieces(block.content, notes)]
        elif block.type == "tool_reference":  # deferred tools are all sent, so its name is enough
            pieces.append(Text(f"The tool {block.tool_name} is available."))
        elif block.type in ("tool_addition", "tool_removal") and block.tool and block.tool.type == "tool_reference":
            state = "available" if block.type == "tool_addition" else "no longer available"
            pieces.append(Text(f"The tool {block.tool.name} is {state}."))
        elif block.type == "compaction" and isinstance(block.content, str):
            pieces.append(Text(block.content))
        else:
            raise untranslatable(f"this {quoted(block.type)} block")
        if isinstance(block.citations, dict) and block.citations.get("enabled"):
            notes.dropped(["citations"])
        content.mark_last(pieces[-1:], block.mark())
    return pieces


def _attachment(block: _Block, source: _Source, notes: Notes) -> list[Text | Media]:
    kind: content.MediaKind = "image" if block.type == "image" else "document"
    context: list[Text | Media] = [Text(block.context)] if block.context else []
    match source.type:
        case "base64":
            return [*context, content.inline(kind, source.media_type, source.data or "", block.title)]
        case "url" if source.url:
            return [*context, content.attachment(kind, source.url, block.title)]
        case "text":
            return [content.titled(source.data or "", block.title, block.context)]
        case "content":
            return [content.titled("", block.title, block.context), *_pieces(source.content, notes)]
        case "file":
            raise content.refuse_stored("file_id")
    raise untranslatable(f"a source of type {quoted(source.type)}")


def _tool(entry: _Tool, offered: list[_Tool], notes: Notes) -> Tool | None:
    if entry.type and entry.type.startswith("tool_search_tool"):
        notes.add("Dropped tool search and sent every tool at once")
        return None
    if entry.type not in (None, "custom"):
        content.leave_out_tool(entry.type, offered, notes)
        return None
    if not entry.name:
        raise invalid("A tool needs a `name`.", "tools")
    description = entry.description
    if entry.input_examples:
        description = content.titled(f"Example inputs: {as_text(entry.input_examples)}", description).text
    return Tool(entry.name, description, entry.input_schema, bool(entry.strict), cache=entry.mark())


def _tool_choice(choice: _ToolChoice) -> ToolChoice:
    match choice.type:
        case "auto" | "none":
            return ToolChoice(choice.type)
        case "any":
            return ToolChoice("required")
        case "tool" if choice.name:
            return ToolChoice("required", choice.name)
    raise invalid("`tool_choice` must be of type `auto`, `any`, `none`, or `tool` with a `name`.", "tool_choice")
