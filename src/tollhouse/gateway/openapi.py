"""The doors' entries in the OpenAPI document. Their bodies are the vendors', so only what Tollhouse reads is given."""

from typing import Any

from tollhouse.gateway.doors import PERMISSION
from tollhouse.tenancy.openapi import operation_id

_REPLY_HEADERS = {
    "x-request-id": "The ledger's `request_id`",
    "x-tollhouse-provider": "The kind of provider that answered",
    "x-tollhouse-model": "The model that answered",
    "x-tollhouse-fallback-from": "The model that failed, when another answered",
    "x-tollhouse-warning": "What was dropped, converted or overruled",
    "x-tollhouse-cost": "US dollars, on a whole reply with a known price",
}
_REQUEST_HEADERS = {
    "x-tollhouse-agent": "The ledger's `agent_id`",
    "x-tollhouse-execution": "The ledger's `execution_id`",
    "x-tollhouse-request-type": "The ledger's `request_type`",
}
_TEXT = {"type": "string"}
_OBJECT = {"application/json": {"schema": {"type": "object"}}}


def door_paths() -> dict[str, Any]:
    name = {"name": "id", "in": "path", "required": True, "schema": _TEXT}
    operations = [
        _call("/v1/chat/completions", "OpenAI's Chat Completions, to any provider", "messages", streams=True),
        _call("/v1/responses", "OpenAI's Responses, to any provider", "input", streams=True),
        _call("/v1/messages", "Anthropic's Messages, to any provider", "messages", streams=True),
        _call("/v1/messages/count_tokens", "The provider's count, or an estimate marked so", "messages", streams=False),
        _call("/v1/embeddings", "OpenAI's embeddings, split to the provider's batch limit", "input", streams=False),
        _operation("get", "/v1/models", "The names that this caller can use", [], {"content": _OBJECT}),
        _operation("get", "/v1/models/{id}", "One of them", [name], {"content": _OBJECT}),
    ]
    return dict(operations)


def _call(path: str, summary: str, content: str, *, streams: bool) -> tuple[str, Any]:
    labels = [_header(name, meaning) for name, meaning in _REQUEST_HEADERS.items()]
    reply = {
        "headers": {name: {"description": meaning, "schema": _TEXT} for name, meaning in _REPLY_HEADERS.items()},
        "content": _OBJECT | ({"text/event-stream": {"schema": _TEXT}} if streams else {}),
    }
    fields = {"model": _TEXT, content: {}} | ({"stream": {"type": "boolean"}} if streams else {})
    schema = {"type": "object", "properties": fields, "required": [content]}
    _, item = _operation("post", path, summary, labels, reply)
    item["post"]["requestBody"] = {"required": True, "content": {"application/json": {"schema": schema}}}
    return path, item


def _operation(method: str, path: str, summary: str, parameters: list[Any], reply: dict[str, Any]) -> tuple[str, Any]:
    error = {
        "description": "An error in the door's own format",
        "headers": {"x-tollhouse-error": {"description": "Its class", "schema": _TEXT}},
        "content": _OBJECT,
    }
    operation = {
        "tags": ["Gateway"],
        "summary": summary,
        "description": f"{summary}.\n\nNeeds the permission `{PERMISSION}`.",
        "operationId": operation_id(method, path),
        "x-permission": PERMISSION,
        "security": [{"bearer": []}, {"apiKey": []}],
        "parameters": [_header("X-ORG-ID", "The organization. An organization's own API key needs none"), *parameters],
        "responses": {"200": {"description": "The answer", **reply}, "default": error},
    }
    return path, {method: operation}


def _header(name: str, meaning: str) -> dict[str, Any]:
    return {"name": name, "in": "header", "description": meaning, "schema": _TEXT}
