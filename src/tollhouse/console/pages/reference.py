"""The API reference, rendered from the OpenAPI document."""

import json
import re
from dataclasses import dataclass
from typing import Any

from fastapi import Response
from markupsafe import Markup, escape

from tollhouse import typed
from tollhouse.console import cookies
from tollhouse.console.table import get
from tollhouse.console.visit import Visit
from tollhouse.errors import NotFoundError
from tollhouse.tenancy.guard import PUBLIC

Schema = dict[str, Any]

_DEEPEST = 3
_BLANKS = {"integer": 1, "number": 1, "boolean": True, "object": {}, "array": []}
_EXAMPLES = {"model": "default", "messages": [{"role": "user", "content": "Hello"}], "input": "Hello"}


@dataclass(frozen=True, slots=True)
class Field:
    name: str
    type: str
    is_required: bool
    note: Markup
    children: list["Field"]


@get("/docs", PUBLIC)
@get("/docs/{section}", PUBLIC)
def reference(visit: Visit) -> Response:
    document = visit.request.app.state.openapi()
    sections: dict[str, tuple[str, list[tuple[str, str, Schema]]]] = {}
    for path, item in document["paths"].items():
        for method, operation in item.items():
            tag = operation.get("tags", ["Other"])[0]
            sections.setdefault(typed.slug_of(tag), (tag, []))[1].append((method.upper(), path, operation))
    slug, words = visit.path("section") or next(iter(sections)), visit.form.text("q").strip().lower()
    if slug not in sections:
        raise NotFoundError("The reference has no such section.")
    title, found = sections[slug]
    if words:
        every = (route for _, routes in sections.values() for route in routes)
        title, found = "Search", [r for r in every if words in f"{r[0]} {r[1]} {r[2].get('description')}".lower()]
    reader = _Reader(document, cookies.base_url(visit.request))
    return visit.page(
        "reference.html",
        sections={name: tag for name, (tag, _) in sections.items()},
        current=None if words else slug,
        heading=title,
        version=document["info"]["version"],
        operations=[reader.operation(*route) for route in found],
    )


class _Reader:
    def __init__(self, document: Schema, url: str) -> None:
        self._schemas = document["components"]["schemas"]
        self._url = url

    def operation(self, method: str, path: str, operation: Schema) -> dict[str, Any]:
        content = operation.get("requestBody", {}).get("content", {})
        media_type, body = next(((kind, item.get("schema", {})) for kind, item in content.items()), (None, {}))
        status, reply = max(item for item in operation["responses"].items() if item[0].startswith("2"))
        answer = reply.get("content", {}).get("application/json", {}).get("schema", {})
        parameters = [
            self._field(item["name"], item.get("schema", {}) | item | {"where": item["in"]}, item.get("required"), 0)
            for item in operation.get("parameters", ())
        ]
        return {
            "id": operation["operationId"],
            "method": method,
            "path": path,
            "paragraphs": [_with_code(text) for text in operation.get("description", "").split("\n\n")],
            "tables": {
                "Parameters": parameters,
                "Body": self._fields(body, 0),
                f"Answer ({status})": self._fields(answer, 0),
                "Answer's headers": [self._field(*item) for item in reply.get("headers", {}).items()],
            },
            "curl": self._curl(method, path, operation, media_type, body),
        }

    def _resolved(self, schema: Schema) -> Schema:
        if options := schema.get("anyOf") or schema.get("oneOf"):
            return self._resolved(options[0]) | {k: v for k, v in schema.items() if k not in ("anyOf", "oneOf")}
        return self._schemas[schema["$ref"].rpartition("/")[2]] | schema if "$ref" in schema else schema

    def _fields(self, schema: Schema, depth: int) -> list[Field]:
        schema = self._resolved(schema)
        schema = self._resolved(schema.get("items", schema))
        properties = schema.get("properties", {}) if depth < _DEEPEST else {}
        return [self._field(name, one, name in schema.get("required", ()), depth) for name, one in properties.items()]

    def _field(self, name: str, given: Schema, is_required: bool | None = False, depth: int = 0) -> Field:
        schema = self._resolved(given)
        kind = schema.get("format") or schema.get("type", "any")
        if kind == "array":
            kind = f"list of {self._resolved(schema.get('items', {})).get('type', 'value')}s"
        if {"type": "null"} in given.get("anyOf", ()) and "where" not in given:
            kind += " or null"
        notes = [given.get("description", "").rstrip(".")]
        if "enum" in schema:
            notes.append(f"One of {', '.join(f'`{value}`' for value in schema['enum'])}")
        if schema.get("default") not in (None, "", []):
            notes.append(f"Default: `{json.dumps(schema['default'])}`")
        note = _with_code(" ".join(f"{note}." for note in notes if note))
        kind += f", in the {given['where']}" if "where" in given else ""
        return Field(name, kind, bool(is_required), note, self._fields(schema, depth + 1))

    def _example(self, name: str, schema: Schema) -> Any:
        schema = self._resolved(schema)
        if known := schema.get("examples") or schema.get("enum"):
            return known[0]
        if properties := schema.get("properties"):
            names = [*(["model"] if "stream" in properties else []), *schema.get("required", ())]
            return {one: self._example(one, properties[one]) for one in names if one in properties}
        if "items" in schema:
            return [self._example(name, schema["items"])]
        return _EXAMPLES.get(name) or _BLANKS.get(schema.get("type", ""), name.upper())

    def _curl(self, method: str, path: str, operation: Schema, media_type: str | None, body: Schema) -> str:
        address = re.sub(r"{(\w+)}", lambda found: f"${found[1].upper()}", path)
        lines = [f'curl{"" if method == "GET" else f" -X {method}"} "{self._url}{address}"']
        if operation.get("security"):
            lines.append('-H "Authorization: Bearer $TOKEN"')
        if media_type == "application/json":
            lines += ['-H "Content-Type: application/json"', f"-d '{json.dumps(self._example('', body))}'"]
        elif media_type:
            lines.append("-F file=@document.pdf")
        return " \\\n  ".join(lines)


def _with_code(text: str) -> Markup:
    return Markup(re.sub(r"`([^`]+)`", r"<code>\1</code>", str(escape(text))))
