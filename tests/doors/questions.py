"""One conversation, spelled for each door."""

import base64
from dataclasses import dataclass

from tests.rig.replies import CHAT, MESSAGES, RESPONSES, Call

DOORS = (CHAT, RESPONSES, MESSAGES)
PATHS = {CHAT: "/v1/chat/completions", RESPONSES: "/v1/responses", MESSAGES: "/v1/messages"}

PNG = base64.b64encode(b"\x89PNG\r\n\x1a\n a picture").decode()
PDF = base64.b64encode(b"%PDF-1.7 a document").decode()
CITY = {
    "type": "object",
    "properties": {"city": {"type": "string"}},
    "required": ["city"],
    "additionalProperties": False,
}


@dataclass
class Said:
    role: str
    text: str


@dataclass
class File:
    """Attached by the user."""

    media_type: str
    data: str


@dataclass
class Result:
    id: str
    text: str
    image: str | None = None


def question(door, *items, stream=False, tools=None, choice=None, schema=None, effort=None, **fields):
    """An item is the user's text, a `Said`, a `File`, a `Call` or a `Result`. `tools` maps names to schemas."""
    items = [Said("user", item) if isinstance(item, str) else item for item in items or ["Hello"]]
    body = {CHAT: _chat, RESPONSES: _responses, MESSAGES: _messages}[door](items, tools or {}, choice, schema, effort)
    if stream:
        body |= {"stream": True} | ({"stream_options": {"include_usage": True}} if door == CHAT else {})
    return {name: value for name, value in (body | fields).items() if value not in (None, [])}


def data_url(file):
    return f"data:{file.media_type};base64,{file.data}"


def _chat(items, tools, choice, schema, effort):
    messages = []
    for item in items:
        if isinstance(item, Said):
            messages.append({"role": item.role, "content": item.text})
        elif isinstance(item, File):
            image = {"type": "image_url", "image_url": {"url": data_url(item)}}
            document = {"type": "file", "file": {"filename": "a.pdf", "file_data": data_url(item)}}
            messages.append({"role": "user", "content": [image if "image" in item.media_type else document]})
        elif isinstance(item, Call):
            if not messages or messages[-1]["role"] != "assistant":
                messages.append({"role": "assistant", "content": None})
            call = {"id": item.id, "type": "function", "function": {"name": item.name, "arguments": item.text}}
            messages[-1].setdefault("tool_calls", []).append(call)
        else:
            image = {"type": "image_url", "image_url": {"url": data_url(File("image/png", item.image))}}
            content = [{"type": "text", "text": item.text}, image] if item.image else item.text
            messages.append({"role": "tool", "tool_call_id": item.id, "content": content})
    return {
        "messages": messages,
        "tools": [{"type": "function", "function": {"name": name, "parameters": tools[name]}} for name in tools],
        "tool_choice": {"type": "function", "function": {"name": choice}} if choice in tools else choice,
        "response_format": schema
        and {"type": "json_schema", "json_schema": {"name": "r", "schema": schema, "strict": True}},
        "reasoning_effort": effort,
    }


def _responses(items, tools, choice, schema, effort):
    def part(file):
        image = {"type": "input_image", "image_url": data_url(file), "detail": "auto"}
        document = {"type": "input_file", "filename": "a.pdf", "file_data": data_url(file)}
        return image if "image" in file.media_type else document

    def entry(item):
        if isinstance(item, Said):
            return {"role": item.role, "content": item.text}
        if isinstance(item, File):
            return {"role": "user", "content": [part(item)]}
        if isinstance(item, Call):
            return {"type": "function_call", "call_id": item.id, "name": item.name, "arguments": item.text}
        with_image = [{"type": "input_text", "text": item.text}, part(File("image/png", item.image))]
        return {"type": "function_call_output", "call_id": item.id, "output": with_image if item.image else item.text}

    return {
        "input": [entry(item) for item in items],
        "store": False,
        "tools": [{"type": "function", "name": name, "parameters": tools[name], "strict": False} for name in tools],
        "tool_choice": {"type": "function", "name": choice} if choice in tools else choice,
        "text": schema and {"format": {"type": "json_schema", "name": "r", "schema": schema, "strict": True}},
        "reasoning": effort and {"effort": effort},
    }


def _messages(items, tools, choice, schema, effort):
    def attached(file):
        kind = "image" if "image" in file.media_type else "document"
        return {"type": kind, "source": {"type": "base64", "media_type": file.media_type, "data": file.data}}

    turns = {"system": [], "messages": []}
    for item in items:
        if isinstance(item, Said):
            role, block = item.role, {"type": "text", "text": item.text}
        elif isinstance(item, File):
            role, block = "user", attached(item)
        elif isinstance(item, Call):
            role, block = "assistant", {"type": "tool_use", "id": item.id, "name": item.name, "input": item.arguments}
        else:
            content = [{"type": "text", "text": item.text}] + [attached(File("image/png", item.image))] * bool(
                item.image
            )
            role, block = "user", {"type": "tool_result", "tool_use_id": item.id, "content": content}
        if role == "system":
            turns["system"].append(block)
        elif turns["messages"] and turns["messages"][-1]["role"] == role:
            turns["messages"][-1]["content"].append(block)
        else:
            turns["messages"].append({"role": role, "content": [block]})
    config = ({"format": {"type": "json_schema", "schema": schema}} if schema else {}) | (
        {"effort": effort} if effort else {}
    )
    mode = {"required": "any"}.get(choice, choice)
    return turns | {
        "max_tokens": 4096,
        "tools": [{"name": name, "input_schema": tools[name]} for name in tools],
        "tool_choice": {"type": "tool", "name": choice} if choice in tools else mode and {"type": mode},
        "thinking": effort and {"type": "adaptive"},
        "output_config": config or None,
    }
