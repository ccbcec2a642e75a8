"""Makes an endpoint of what a person typed or pasted, or says which field is wrong and why."""

import json
import re
from collections.abc import Mapping
from typing import Any

from cryptography.hazmat.primitives.asymmetric.rsa import RSAPrivateKey
from cryptography.hazmat.primitives.serialization import load_pem_private_key
from yarl import URL

from tollhouse import typed
from tollhouse.errors import InvalidError
from tollhouse.providers.endpoint import Endpoint, Secret
from tollhouse.providers.kinds import Family, Kind

GOOGLE_TOKEN_URL = "https://oauth2.googleapis.com/token"

_PATH_PIECE = r"\w[\w.-]{0,127}"
_OPTIONS = {
    "api": (r"chat|responses", "chat"),
    "api_version": (_PATH_PIECE, "2024-10-21"),
    "deployment_id": (_PATH_PIECE, "my-deployment"),
    "organization_id": (_PATH_PIECE, "org-abc123"),
    "aws_region": (r"[a-z]{2,4}(-[a-z]+){1,2}-\d", "eu-west-1"),
    "project": (r"\w[\w.:-]{0,127}", "my-project"),
    "location": (r"[a-z]+(-[a-z]+\d{1,2})?", "europe-west4"),
}
_LOWER_CASE_OPTIONS = {"api", "aws_region", "location"}
_AWS_CREDENTIALS = ("aws_access_key_id", "aws_secret_access_key", "aws_session_token")

# What follows the base URL in a request, and so gets pasted along with it.
_PASTED_PATH = {
    Family.OPENAI: r"/(chat/completions|responses|embeddings|models)$",
    Family.AZURE: r"/openai(/v1(/.*)?|/deployments(/.*)?|/responses)?$",
    Family.ANTHROPIC: r"(/v1)?(/messages)?$",
    Family.GOOGLE: r"/v1(beta|alpha)?(/models(/.*)?|/openai(/.*)?)?$",
    Family.VERTEX: r"/v1(beta1)?(/(projects|publishers)/.*)?$",
    Family.BEDROCK: r"/model/.*$",
}


def read_endpoint(
    kind: Kind, base_url: str | None, options: Mapping[str, Any], secret: Secret | None, *, is_operators: bool
) -> Endpoint:
    url = read_url(base_url)
    if url is None and kind.base_url is None and kind.family not in (Family.VERTEX, Family.BEDROCK):
        raise _invalid("base_url", f"{kind.title} needs one")
    given = options_in(kind, base_url) | {name: value for name, value in options.items() if value}
    checked = {name: _read_option(name, value) for name, value in given.items()}
    if "api" in checked and kind.family not in (Family.OPENAI, Family.AZURE):
        raise _invalid("additional_config.api", f"{kind.title} has a format of its own, so leave this out")
    if checked.get("api") == "responses" and not kind.has_responses:
        raise _invalid("additional_config.api", f"{kind.title} has no Responses API")
    return Endpoint(kind, _base_of(kind, url) if url else None, checked, secret, is_operators)


def options_in(kind: Kind, base_url: str | None) -> dict[str, str]:
    """Azure's portal hands out one URL with the deployment and the version in it, and AWS's hosts name their region."""
    url = read_url(base_url)
    if url is None:
        return {}
    if kind.family is Family.AZURE:
        deployment = re.search(r"/openai/deployments/([^/]+)", url.path)
        found = {"deployment_id": deployment and deployment[1], "api_version": url.query.get("api-version")}
    elif kind.family is Family.BEDROCK:
        region = re.search(r"bedrock-runtime(?:-fips)?\.([a-z0-9-]+)\.(?:vpce\.)?amazonaws\.com$", url.host or "")
        found = {"aws_region": region and region[1]}
    elif kind.family is Family.VERTEX:
        location = re.fullmatch(r"(?:(.+)-aiplatform|aiplatform\.(\w+)\.rep)\.googleapis\.com", url.host or "")
        found = {"location": location and (location[1] or location[2])}
    else:
        found = {}
    return {name: value for name, value in found.items() if value}


def read_url(text: str | None) -> URL | None:
    if not (text := typed.trimmed(text or "")):
        return None
    try:
        url = URL(text)
        is_usable = url.scheme in ("http", "https") and url.host and url.port and not re.search(r"[\s\\]", text)
    except ValueError:
        is_usable = False
    if not is_usable:
        raise _invalid("base_url", "must be a URL that starts with https:// or http://")
    if url.user or url.password:
        raise _invalid("base_url", "must not hold a user name or password; give the key as api_key")
    return url


def read_secret(kind: Kind, api_key: str | None, credentials: Mapping[str, Any] | None) -> Secret:
    key = re.sub(r"(?i)^bearer\s+", "", typed.unquoted(api_key or ""))
    secret = Secret(_header_text("api_key", key), _read_credentials(kind, credentials) if credentials else {})
    if kind.needs_key and not (secret.api_key or secret.credentials):
        alternative = ", or credentials" if kind.family in (Family.BEDROCK, Family.VERTEX) else ""
        raise _invalid("api_key", f"{kind.title} needs one{alternative}")
    return secret


def _base_of(kind: Kind, url: URL) -> str:
    if set(url.query) - ({"api-version"} if kind.family is Family.AZURE else set()):
        raise _invalid("base_url", "must not have a query; give the key as api_key")
    pasted = url.raw_path.rstrip("/")
    return str(url.origin()) + (re.sub(_PASTED_PATH[kind.family], "", pasted, count=1) or kind.api_path)


def _read_option(name: str, value: object) -> str:
    if name not in _OPTIONS:
        if re.search(r"(?i)key|secret|token|password|credential|service_account|auth", name):
            raise _invalid("additional_config", "is not encrypted, so secrets go in api_key or credentials")
        raise _invalid("additional_config", f"takes only {', '.join(_OPTIONS)}")
    pattern, example = _OPTIONS[name]
    text = typed.trimmed(str(value)) if isinstance(value, str | int) else ""
    text = text.lower() if name in _LOWER_CASE_OPTIONS else text
    if not re.fullmatch(pattern, text, re.ASCII):
        reason = "must be chat or responses" if name == "api" else f"must look like {example}"
        raise _invalid(f"additional_config.{name}", reason)
    return text


def _read_credentials(kind: Kind, credentials: Mapping[str, Any]) -> dict[str, Any]:
    if kind.family is Family.VERTEX and set(credentials) == {"service_account"}:
        return {"service_account": _read_service_account(credentials["service_account"])}
    if kind.family is Family.BEDROCK and set(credentials) <= set(_AWS_CREDENTIALS):
        given = {name: _header_text(f"credentials.{name}", value) for name, value in credentials.items() if value}
        if given.get("aws_access_key_id") and given.get("aws_secret_access_key"):
            return given
    expected = {
        Family.VERTEX: "takes service_account alone",
        Family.BEDROCK: "takes aws_access_key_id, aws_secret_access_key and perhaps aws_session_token",
    }
    raise _invalid("credentials", expected.get(kind.family, f"is not used by {kind.title}; give the key as api_key"))


def _read_service_account(account: object) -> dict[str, str]:
    """Google's other credential types name URLs, files and commands for the reader to use, so they are refused."""
    field = "credentials.service_account"
    if isinstance(account, str):
        try:
            account = json.loads(typed.trimmed(account), strict=False)
        except (ValueError, RecursionError):
            raise _invalid(field, "must be the key file's JSON") from None
    if not isinstance(account, dict) or account.get("type") != "service_account":
        raise _invalid(field, 'must be a key file with "type": "service_account"')
    if account.get("token_uri", GOOGLE_TOKEN_URL) != GOOGLE_TOKEN_URL:
        raise _invalid(field, f"token_uri must be {GOOGLE_TOKEN_URL}")
    names = ("client_email", "private_key", "private_key_id", "project_id")
    kept = {name: account[name] for name in names if isinstance(account.get(name), str)}
    try:
        kept["private_key"] = kept["private_key"].replace("\\n", "\n")
        is_whole = kept["client_email"] and isinstance(
            load_pem_private_key(kept["private_key"].encode(), None), RSAPrivateKey
        )
    except (KeyError, ValueError, TypeError):
        is_whole = False
    if not is_whole:
        raise _invalid(field, "needs client_email and an RSA private_key, as in the file that Google gives")
    return kept


def _header_text(field: str, value: object) -> str:
    if not isinstance(value, str) or not re.fullmatch(r"[ -~]*", text := typed.trimmed(value)):
        raise _invalid(field, "has a line break or a character that no key has; paste it again")
    return text


def _invalid(field: str, reason: str) -> InvalidError:
    return InvalidError(f"{field}: {reason}.", field=field)
