"""Where Claude's hosts differ: the version and beta headers, and the spelling of redacted thinking."""

import base64
import re

from tollhouse.wire.contract import Call, Format, Target
from tollhouse.wire.errors import invalid
from tollhouse.wire.notes import Notes
from tollhouse.wire.screening import screened_betas

VERSION = "2023-06-01"  # translated calls are written for it
VERSION_WITHOUT_SAMPLING = "2026-10-21"
VERTEX_VERSION = "vertex-2023-10-16"

_VERSION = re.compile(r"[0-9]{4}-[0-9]{2}-[0-9]{2}")
_REDACTED = re.compile(r"E[A-Za-z0-9+/]{200,}={0,2}")  # as Anthropic's own API gives it
_BETA = re.compile(r"[A-Za-z0-9._-]{1,100}")


def is_on_vertex(target: Target) -> bool:
    return target.kind == "vertex" and target.format is Format.MESSAGES


def api_version(call: Call) -> str:
    version = call.headers.get("anthropic-version", "").strip() if call.door is Format.MESSAGES else ""
    if version and not _VERSION.fullmatch(version):
        raise invalid(f"The `anthropic-version` header must be a date such as {VERSION}.")
    return version or VERSION


def provider_headers(call: Call, target: Target, notes: Notes) -> dict[str, str]:
    headers = {} if is_on_vertex(target) else {"anthropic-version": api_version(call)}
    if given := call.headers.get("anthropic-beta"):
        betas = [beta for name in given.split(",") if (beta := name.strip())]
        if not all(map(_BETA.fullmatch, betas)):
            raise invalid("The `anthropic-beta` header must be a list of beta names with commas between them.")
        if betas := screened_betas(betas, target.shared_account, notes):
            headers["anthropic-beta"] = ",".join(betas)
    return headers


def redacted_for_bedrock(data: str) -> str:
    """Bedrock holds Anthropic's redacted thinking as bytes, so its text is in base64 a second time."""
    return base64.b64encode(data.encode()).decode() if _REDACTED.fullmatch(data) else data


def redacted_for_anthropic(data: str) -> str:
    try:
        inner = base64.b64decode(data, validate=True).decode("ascii")
    except ValueError:
        return data
    return inner if _REDACTED.fullmatch(inner) else data
