"""What a provider received: checked against its vendor's own types, and read back into a conversation."""

import json
import types
import typing
from collections import abc
from functools import cache

import typing_extensions

from tests.doors.questions import File, Result, Said
from tests.rig.replies import CHAT, CONVERSE, GEMINI, MESSAGES, RESPONSES, Call


def assert_valid(form, body):
    if form == GEMINI:
        from google.genai import types as google

        models = {"systemInstruction": google.Content, "contents": google.Content, "tools": google.Tool}
        models |= {"toolConfig": google.ToolConfig, "generationConfig": google.GenerationConfig}
        for name, value in body.items():
            for item in value if isinstance(value, list) else [value]:
                models[name].model_validate_json(json.dumps(item))
    elif form == CONVERSE:
        from botocore.validate import validate_parameters

        validate_parameters(body | {"modelId": "m"}, _converse_shape())
    else:
        # Anthropic's SDK is written for the API version that has no sampling fields.
        known_elsewhere = ("stream", "temperature", "top_p", "top_k") if form == MESSAGES else ("stream",)
        fault = _fault(
            {name: value for name, value in body.items() if name not in known_elsewhere}, _request_type(form)
        )
        assert fault is None, fault


@cache
def _converse_shape():
    from botocore.session import Session

    return Session().get_service_model("bedrock-runtime").operation_model("Converse").input_shape


def _request_type(form):
    from anthropic.types import message_create_params as messages
    from openai.types.chat import completion_create_params as chat
    from openai.types.responses import response_create_params as responses

    return {
        CHAT: chat.CompletionCreateParamsBase,
        RESPONSES: responses.ResponseCreateParamsBase,
        MESSAGES: messages.MessageCreateParamsBase,
    }[form]


_hints = cache(lambda kind: typing_extensions.get_type_hints(kind, include_extras=True))


def _fault(value, kind, path="$"):
    """Why a value is not of a type. Unlike pydantic, this refuses unknown keys and looks inside every iterable."""
    origin, arguments = typing.get_origin(kind), typing.get_args(kind)
    if origin in (typing.Required, typing.NotRequired, typing.Annotated):
        return _fault(value, arguments[0], path)
    if origin in (typing.Union, types.UnionType):
        faults = [_fault(value, option, path) for option in arguments]
        return None if None in faults else max(faults, key=lambda fault: len(fault.partition(" ")[0]))
    if typing_extensions.is_typeddict(kind) and isinstance(value, dict):
        hints = _hints(kind)
        required = {name for name, hint in hints.items() if typing.get_origin(hint) is typing.Required}
        if odd := (value.keys() - hints.keys()) | (required - value.keys()):
            return f"{path} has or lacks {odd}"
        return next(filter(None, (_fault(item, hints[name], f"{path}.{name}") for name, item in value.items())), None)
    if (
        isinstance(value, list)
        and arguments
        and (origin in (list, abc.Iterable, abc.Sequence) or "Sequence" in str(origin))
    ):
        return next(filter(None, (_fault(item, arguments[0], f"{path}[]") for item in value)), None)
    if origin is typing.Literal:
        fits = value in arguments
    else:
        plain = {
            float: (int, float),
            dict: dict,
            str: str,
            int: int,
            bool: bool,
            type(None): type(None),
            object: object,
        }
        fits = isinstance(value, plain.get(origin or kind, ()))
    return None if fits else f"{path} is not {kind}"


def conversation(form, body):
    """The items that `questions.question` takes. An image in a result is a `File` after it."""
    readers = {CHAT: _chat, RESPONSES: _responses, MESSAGES: _messages, GEMINI: _gemini, CONVERSE: _converse}
    return list(readers[form](body))


def _file(url):
    header, _, data = url.partition(";base64,")
    return File(header.removeprefix("data:"), data)


def _parts(content):
    return [{"type": "text", "text": content}] if isinstance(content, str) else content or []


def _result(call_id, items):
    items = list(items)
    yield Result(call_id, "".join(item.text for item in items if isinstance(item, Said)))
    yield from (item for item in items if isinstance(item, File))


def _openai_parts(role, content):
    for part in _parts(content):
        link = part.get("image_url") or part.get("file", part).get("file_data")
        yield _file(link["url"] if isinstance(link, dict) else link) if link else Said(role, part["text"])


def _chat(body):
    for message in body["messages"]:
        parts = _openai_parts(message["role"], message["content"])
        yield from _result(message["tool_call_id"], parts) if message["role"] == "tool" else parts
        for call in message.get("tool_calls") or []:
            yield Call(call["function"]["name"], json.loads(call["function"]["arguments"]), call["id"])


def _responses(body):
    for item in body["input"]:
        if "role" in item:
            yield from _openai_parts(item["role"], item["content"])
        elif item["type"] == "function_call":
            yield Call(item["name"], json.loads(item["arguments"]), item["call_id"])
        elif item["type"] == "function_call_output":
            yield from _result(item["call_id"], _openai_parts("user", item["output"]))


def _messages(body):
    def blocks(role, content):
        for block in _parts(content):
            if block["type"] == "text":
                yield Said(role, block["text"])
            elif block["type"] == "tool_use":
                yield Call(block["name"], block["input"], block["id"])
            elif block["type"] == "tool_result":
                yield from _result(block["tool_use_id"], blocks(role, block.get("content")))
            elif "source" in block:
                yield File(block["source"]["media_type"], block["source"]["data"])

    yield from blocks("system", body.get("system"))
    for message in body["messages"]:
        yield from blocks(message["role"], message["content"])


def _gemini(body):
    for turn in [body.get("systemInstruction", {"parts": []}), *body["contents"]]:
        for part in turn["parts"]:
            if call := part.get("functionCall"):
                yield Call(call["name"], call["args"], call["id"])
            elif result := part.get("functionResponse"):
                yield Result(result["id"], result["response"]["output"])
            elif file := part.get("inlineData"):
                yield File(file["mimeType"], file["data"])
            elif not part.get("thought"):
                yield Said({"model": "assistant", "user": "user", None: "system"}[turn.get("role")], part["text"])


def _converse(body):
    def blocks(role, content):
        for block in content:
            [(kind, value)] = block.items()
            if kind == "text":
                yield Said(role, value)
            elif kind == "toolUse":
                yield Call(value["name"], value["input"], value["toolUseId"])
            elif kind == "toolResult":
                yield from _result(value["toolUseId"], blocks(role, value["content"]))
            elif kind in ("image", "document"):
                yield File(
                    f"{'image' if kind == 'image' else 'application'}/{value['format']}", value["source"]["bytes"]
                )

    yield from blocks("system", body.get("system", []))
    for position, message in enumerate(body["messages"]):
        assert message["role"] == ("user", "assistant")[position % 2]
        yield from blocks(message["role"], message["content"])
