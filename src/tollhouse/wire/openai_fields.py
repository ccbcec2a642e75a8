"""Request fields that Chat and Responses have in common."""

import hashlib
from typing import Any

from tollhouse.wire.errors import invalid, untranslatable
from tollhouse.wire.jsontext import Fields, Json, present
from tollhouse.wire.neutral import Output, Prompt, Text, Tool, ToolChoice
from tollhouse.wire.notes import Notes, quoted
from tollhouse.wire.schemas import fits_strict_mode, object_schema

_READ_ELSEWHERE = frozenset({"model", "stream", "stream_options", "temperature", "top_p"})
# Values that ask for nothing, so that leaving them out needs no warning.
_IDLE = {
    "store": False,
    "background": False,
    "logprobs": False,
    "top_logprobs": 0,
    "presence_penalty": 0,
    "frequency_penalty": 0,
    "service_tier": "auto",
    "truncation": "disabled",
}
_MOST_USER_CHARS = 64


def read_options(fields: Fields, read: frozenset[str]) -> Json:
    """The fields that a door's reader has no place for, to be sent on where the target knows them."""
    values = ((name, fields.get(name)) for name in fields.raw.keys() - read - _READ_ELSEWHERE)
    options = {name: value for name, value in values if value not in (None, _IDLE.get(name), "", {}, [])}
    if isinstance(stop := options.get("stop", []), str):
        options["stop"] = [stop]
    elif not isinstance(stop, list) or not all(isinstance(item, str) for item in stop):
        raise invalid("`stop` must be a string or a list of strings.", "stop")
    return options


def read_output(wanted: Json | None) -> Output | None:
    match wanted:
        case None | {"type": "text"}:
            return None
        case {"type": "json_object"}:
            return Output()
        case {"type": "json_schema", "schema": dict(schema)}:
            assert wanted is not None
            return Output(
                schema, _text(wanted.get("name")), _text(wanted.get("description")), wanted.get("strict") is True
            )
    raise invalid("The output format must be `text`, `json_object`, or `json_schema` with a `schema`.")


def read_tool_choice(choice: str | Json | None, prompt: Prompt, notes: Notes) -> None:
    match choice:
        case None:
            pass
        case "auto" | "none" | "required":
            prompt.tool_choice = ToolChoice(choice)
        case "any":
            prompt.tool_choice = ToolChoice("required")
        case {"type": "function" | "custom"} | {"name": _} if name := _tool_name(choice):
            prompt.tool_choice = ToolChoice("required", name)
        case {"type": "allowed_tools", "allowed_tools": dict(inner)}:
            read_tool_choice(
                {"type": "allowed_tools", "tools": inner.get("tools"), "mode": inner.get("mode")}, prompt, notes
            )
        case {"type": "allowed_tools", "tools": list(tools), **rest}:
            names = {name for tool in tools if (name := _tool_name(tool))}
            _keep_tools(prompt, names, notes)
            prompt.tool_choice = ToolChoice("required" if rest.get("mode") == "required" else "auto")
        case _:
            raise untranslatable(
                f"the tool choice {quoted(choice.get('type') if isinstance(choice, dict) else choice)}"
            )


def _keep_tools(prompt: Prompt, names: set[str], notes: Notes) -> None:
    """Few providers can show a tool and forbid it. The model is told of the others, which its history may hold."""
    withheld = [tool for tool in prompt.tools if tool.name not in names and tool.namespace not in names]
    if withheld:
        prompt.tools = [tool for tool in prompt.tools if tool.name in names or tool.namespace in names]
        prompt.system.append(Text(f"Tools not available in this turn: {', '.join(tool.name for tool in withheld)}."))
        notes.add("Sent only the tools in `allowed_tools`")


def write_function(tool: Tool) -> Json:
    schema = object_schema(tool.schema)
    is_strict = tool.is_strict and fits_strict_mode(schema)
    return present(name=tool.name, description=tool.description, parameters=schema, strict=is_strict or None)


def write_schema(output: Output) -> Json:
    is_strict = output.is_strict and fits_strict_mode(output.schema or {})
    return present(
        name=output.name or "response", description=output.description, schema=output.schema, strict=is_strict
    )


def take_user(prompt: Prompt) -> str | None:
    """The end user's id. Providers take a short one only, and Claude Code's is long."""
    user = _text(prompt.options.pop("user", None))
    return hashlib.sha256(user.encode()).hexdigest() if user and len(user) > _MOST_USER_CHARS else user


def _tool_name(entry: Any) -> str | None:
    match entry:
        case {"name": str(name)} | {"function": {"name": str(name)}} | {"custom": {"name": str(name)}}:
            return name
    return None


def _text(value: object) -> str | None:
    return value if isinstance(value, str) else None
