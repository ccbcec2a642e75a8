"""JSON schemas, cut down to what a provider takes. A rule that it would refuse moves into the description."""

from collections.abc import Callable, Iterator
from typing import Any

from tollhouse.wire.jsontext import Json, as_text

_ONE_SCHEMA = ("items", "additionalProperties", "not", "if", "then", "else", "contains", "propertyNames")
_SCHEMA_LISTS = ("anyOf", "oneOf", "allOf", "prefixItems")
_SCHEMA_MAPS = ("properties", "$defs", "definitions", "patternProperties")

_GEMINI_DROPS = ("$schema", "discriminator", "examples", "title")
_GEMINI_DESCRIBES = ("exclusiveMinimum", "exclusiveMaximum", "format")
_CLAUDE_DESCRIBES = (
    *("minimum", "maximum", "exclusiveMinimum", "exclusiveMaximum", "multipleOf"),
    *("minLength", "maxLength", "maxItems", "uniqueItems", "minProperties", "maxProperties"),
)


def object_schema(schema: Json | None) -> Json:
    """A tool's parameters. Some formats let them be absent or empty, and others do not."""
    if schema and schema.get("type") and ("properties" in schema or "$ref" in schema):
        return schema
    return {"type": "object", "properties": {}} | (schema or {})


def for_gemini(schema: Json) -> Json:
    def adapt(node: Json) -> None:
        for keyword in _GEMINI_DROPS:
            node.pop(keyword, None)
        if "const" in node:
            node["enum"] = [node.pop("const")]
        _describe(node, _GEMINI_DESCRIBES)

    return _rewritten(schema, adapt)


def for_claude(schema: Json) -> Json:
    """For structured output and strict tools, which Claude compiles to a grammar."""

    def adapt(node: Json) -> None:
        if "properties" in node:
            node.setdefault("additionalProperties", False)
        if "oneOf" in node and "anyOf" not in node:
            node["anyOf"] = node.pop("oneOf")
        _describe(node, _CLAUDE_DESCRIBES if node.get("minItems") in (0, 1) else (*_CLAUDE_DESCRIBES, "minItems"))

    return _rewritten(schema, adapt)


def has_open_object(schema: Json) -> bool:
    """Whether some object takes keys that are not listed, which a grammar cannot express."""
    return any(
        node.get("additionalProperties", "properties" not in node) is not False
        for node in _nodes(schema)
        if _is_object(node)
    )


def fits_strict_mode(schema: Json) -> bool:
    """OpenAI's strict mode wants every object closed and every property required."""
    for node in filter(_is_object, _nodes(schema)):
        properties, required = node.get("properties", {}), node.get("required", [])
        if node.get("additionalProperties") is not False or not isinstance(required, list):
            return False
        if not isinstance(properties, dict) or not properties.keys() <= set(map(str, required)):
            return False
    return _is_object(schema)


def count_unions(schema: Json) -> int:
    return sum("anyOf" in node or "oneOf" in node or isinstance(node.get("type"), list) for node in _nodes(schema))


def _is_object(node: Json) -> bool:
    kind = node.get("type")
    return "properties" in node or kind == "object" or (isinstance(kind, list) and "object" in kind)


def _describe(node: Json, keywords: tuple[str, ...]) -> None:
    if rules := [f"{keyword}: {as_text(node.pop(keyword))}" for keyword in keywords if keyword in node]:
        node["description"] = f"{node.get('description') or ''} ({', '.join(rules)})".lstrip()


def _nodes(schema: Json) -> Iterator[Json]:
    found: list[Json] = []
    _rewritten(schema, found.append)
    return iter(found)


def _rewritten(schema: Json, adapt: Callable[[Json], None]) -> Json:
    """A copy with `adapt` applied to each schema in it, and never to a property's name or a default value."""

    def inner(value: Any) -> Any:
        return _rewritten(value, adapt) if isinstance(value, dict) else value

    node = dict(schema)
    for keyword, value in schema.items():
        if isinstance(value, list) and (keyword in _SCHEMA_LISTS or keyword == "items"):
            node[keyword] = [inner(item) for item in value]
        elif isinstance(value, dict) and keyword in _SCHEMA_MAPS:
            node[keyword] = {name: inner(item) for name, item in value.items()}
        elif keyword in _ONE_SCHEMA:
            node[keyword] = inner(value)
    adapt(node)
    return node
