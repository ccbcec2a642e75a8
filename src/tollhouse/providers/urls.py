"""The URL of each operation at each family of providers."""

import re
from urllib.parse import quote

from tollhouse.providers.endpoint import Endpoint
from tollhouse.providers.kinds import Family
from tollhouse.wire.contract import Format, Operation
from tollhouse.wire.errors import ErrorClass, GatewayError

_OPENAI_PATHS = {
    (Format.CHAT, Operation.GENERATE): "/chat/completions",
    (Format.RESPONSES, Operation.GENERATE): "/responses",
    (Format.RESPONSES, Operation.COUNT_TOKENS): "/responses/input_tokens",
}


def call_url(endpoint: Endpoint, wire: Format, operation: Operation, model: str, verb: str | None) -> str:
    """Already percent-encoded. `verb` is the last piece of the path where the model's name is in it."""
    base = endpoint.base_url
    match endpoint.kind.family:
        case Family.OPENAI | Family.DEMO:
            return base + _openai_path(wire, operation)
        case Family.AZURE:
            version = endpoint.options.get("api_version", "v1")
            if version[0].isdigit() and (wire is Format.CHAT or operation is Operation.EMBED):
                return f"{base}/openai/deployments/{_piece(model)}{_openai_path(wire, operation)}?api-version={version}"
            return f"{base}/openai/v1{_openai_path(wire, operation)}"
        case Family.ANTHROPIC:
            return base + ("/v1/messages/count_tokens" if operation is Operation.COUNT_TOKENS else "/v1/messages")
        case Family.GOOGLE:
            return f"{base}/v1beta/models/{_google_method(model, verb)}"
        case Family.VERTEX if wire is Format.MESSAGES:
            name = "count-tokens" if operation is Operation.COUNT_TOKENS else model
            return f"{base}/v1{_vertex_parent(endpoint)}/publishers/anthropic/models/{_google_method(name, verb)}"
        case Family.VERTEX:
            return f"{base}/v1beta1{_vertex_parent(endpoint)}/publishers/google/models/{_google_method(model, verb)}"
        case Family.BEDROCK:
            if operation is Operation.COUNT_TOKENS:  # it takes the model itself, and no cross-region profile of it
                model = re.sub(r"^(us|us-gov|eu|apac|au|jp|ca|global)\.", "", model)
            return f"{base}/model/{_piece(model)}/{verb}"


def _openai_path(wire: Format, operation: Operation) -> str:
    return "/embeddings" if operation is Operation.EMBED else _OPENAI_PATHS[wire, operation]


def _google_method(model: str, verb: str | None) -> str:
    query = "?alt=sse" if verb == "streamGenerateContent" else ""
    return f"{_piece(model.removeprefix('models/'), safe='@')}:{verb}{query}"


def _vertex_parent(endpoint: Endpoint) -> str:
    """Empty for an express-mode key, which belongs to no project."""
    account = endpoint.secret.credentials.get("service_account", {}) if endpoint.secret else {}
    project = endpoint.options.get("project") or account.get("project_id")
    return f"/projects/{_piece(project, safe=':')}/locations/{endpoint.location}" if project else ""


def _piece(name: str, safe: str = "") -> str:
    """A caller's text stays one piece of the path."""
    if not name.strip("."):
        raise GatewayError(ErrorClass.MODEL_NOT_FOUND, f"'{name}' is not the name of a model.", param="model")
    return quote(name, safe=safe)
