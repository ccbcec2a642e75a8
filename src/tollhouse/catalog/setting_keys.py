"""The settings that Tollhouse knows: what each means, who may set it, and which values it takes."""

import json
import re
from collections.abc import Mapping
from dataclasses import dataclass
from difflib import get_close_matches
from typing import Any, Final, Literal

from tollhouse import typed
from tollhouse.catalog import setting_values as values
from tollhouse.errors import InvalidError
from tollhouse.providers.kinds import KINDS, find_kind
from tollhouse.routing.cascade import CALL_KEYS
from tollhouse.routing.presets import SERVICE_NAME

Level = Literal["platform", "organization"]

_MAX_VALUE_BYTES = 32_768
_PLATFORM: Final[tuple[Level, ...]] = ("platform",)
_ORGANIZATION: Final[tuple[Level, ...]] = ("organization",)


@dataclass(frozen=True, slots=True)
class Known:
    key: str  # may hold {category}, {provider} or {name}
    read: values.Reader
    description: str
    levels: tuple[Level, ...] = ("platform", "organization")
    default: Any = None

    def match(self, key: str) -> re.Match[str] | None:
        pieces = {"category": SERVICE_NAME, "name": SERVICE_NAME, "provider": r"(?P<provider>[\w-]+)"}
        return re.fullmatch(self.key.replace(".", r"\.").format(**pieces), key)


_temperature = values.number_between(0, 2)
_tokens = values.number_between(1, 10_000_000, whole=True)
_seconds = values.number_between(0.1, 3600)
_days = values.number_between(0, 36_500, whole=True)

KNOWN: Final = (
    Known("default_model", values.model_name, "The model for calls that name none, or `default`."),
    Known("temperature", _temperature, "From 0 to 2."),
    Known("top_p", values.number_between(0, 1), "From 0 to 1."),
    Known("max_tokens", _tokens, "The most that a reply may hold."),
    Known("timeout", _seconds, "Seconds for a target and its retries. In a stream, the longest silence.", default=600),
    Known("max_retries", values.number_between(0, 10, whole=True), "Tries after a passing fault.", default=2),
    Known("fallback_model", values.model_name, "Tried on the same connection when the model is retired."),
    Known(
        "unknown_model", values.one_of("error", "default"), "What a name that matches nothing gets.", default="error"
    ),
    Known("allowed_providers", values.providers, "The only providers that may see a call. Later levels narrow it."),
    Known("allowed_regions", values.regions, "The only regions that may see a call. Later levels narrow it."),
    Known("retention_days", _days, "How long conversations and documents are kept. 0 is for ever.", default=0),
    Known("budget_max_tokens", _tokens, "The output limit under a budget, for a call that has none.", default=16_384),
    Known("ledger_retention_days", _days, "How long the ledger's rows are kept. 0 is for ever.", _PLATFORM, 0),
    Known("dev_credential_fallback", typed.flag, "Use a development key when there is no other.", _PLATFORM, True),
    Known(
        "share_environment_keys",
        typed.flag,
        "Let all tenants name any model on keys from the environment.",
        _PLATFORM,
        False,
    ),
    Known("shared_account_fields", values.words, "More request fields that may pass on platform keys.", _PLATFORM),
    Known("shared_account_tool_types", values.words, "More tool types that may pass on platform keys.", _PLATFORM),
    Known("model_profiles", values.profile_rules, "Corrections to the built-in model profiles.", _PLATFORM),
    Known(
        "default_fallback.{provider}",
        values.model_name_or_none,
        "Stands in for a retired stored choice; or `none`.",
        _PLATFORM,
    ),
    Known("tier.{name}", values.tier, "A tier's limits and switches.", _PLATFORM),
    Known(
        "workspace_llm_credential", values.name, "The connection to prefer for any model that it serves.", _ORGANIZATION
    ),
    Known(
        "workspace_level_credential_{provider}",
        values.name,
        "The connection to prefer for this provider.",
        _ORGANIZATION,
    ),
    Known("default_llm_config_id", values.name, "The connection of orchestrators that name none.", _ORGANIZATION),
    Known("default_temperature", _temperature, "For orchestrators that set none.", _ORGANIZATION),
    Known("default_max_tokens", _tokens, "For orchestrators that set none.", _ORGANIZATION),
    Known("default_timeout", _seconds, "For orchestrators that set none.", _ORGANIZATION),
    Known("{category}.llm_provider", values.provider_or_slug, "A service's provider, or a connection's slug."),
    Known("{category}.llm_model", values.model_name, "A service's model."),
    Known("{category}.temperature", _temperature, "A service's temperature.", default=0.7),
    Known("{category}.max_tokens", _tokens, "A service's output limit.", default=2000),
    Known("{category}.fallback_model", values.model_name, "Tried when a service's model is retired."),
    Known(
        "{category}.credential_name_{provider}", values.name, "The connection that a service uses for this provider."
    ),
)

_CALL_READERS = {known.key: known.read for known in KNOWN if known.key in CALL_KEYS}


def normal_key(typed_key: str) -> str:
    """In lower case, and with a provider's usual name in place of an alias."""
    key = typed.trimmed(typed_key).lower()
    if key == "default_model_name":
        return "default_model"
    for known in KNOWN:
        found = known.match(key)
        if found and "provider" in found.groupdict() and (kind := find_kind(found["provider"])):
            return key[: found.start("provider")] + kind.name
    return key


def read_setting(key: str, value: object, level: Level) -> Any:
    """The value to store under a normal key. An application may keep keys of its own beside the known ones."""
    if len(json.dumps(value)) > _MAX_VALUE_BYTES:
        raise InvalidError(f"value: must be at most {_MAX_VALUE_BYTES:,} bytes.", field="value")
    for known in KNOWN:
        if found := known.match(key):
            if level not in known.levels:
                raise InvalidError(f"key: {key} is set by the {known.levels[0]} alone.", field="key")
            if "provider" in found.groupdict() and found["provider"] not in KINDS:
                raise InvalidError(f"key: {key} must end in one of {', '.join(KINDS)}.", field="key")
            try:
                return known.read(value)
            except ValueError as error:
                raise InvalidError(f"{key}: {error}.", field="value") from None
    _check_own_key(key)
    return value


def read_call_settings(given: Mapping[str, Any]) -> dict[str, Any]:
    """A named model's defaults or an orchestrator's overrides. A null leaves the key unset."""
    checked = {}
    for key, value in given.items():
        if key not in _CALL_READERS:
            raise ValueError(f"takes only {', '.join(CALL_KEYS)}")
        try:
            if value is not None:
                checked[key] = _CALL_READERS[key](value)
        except ValueError as error:
            raise ValueError(f"{key} {error}") from None
    return checked


def _check_own_key(key: str) -> None:
    if not re.fullmatch(r"[a-z0-9][a-z0-9_.:-]{0,127}", key):
        raise InvalidError("key: must be up to 128 letters, digits, dots, hyphens and underscores.", field="key")
    if re.search(r"(api_?key|secret|password|_token)$", key) and not key.endswith("max_token"):
        raise InvalidError("key: settings are not encrypted. A provider's key goes in a connection.", field="key")
    if key.startswith("tier."):
        raise InvalidError('key: a tier is one setting, such as tier.pro with {"max_members": 50}.', field="key")
    # A misspelt key would be stored and never act.
    category = key.partition(".")[0] if "." in key else ""
    spellings = [
        known.key.replace("{category}", category) for known in KNOWN if ("{category}" in known.key) == bool(category)
    ]
    tails = {spelling.removeprefix(category): spelling for spelling in spellings}
    if near := get_close_matches(key.removeprefix(category), tails, n=1, cutoff=0.85):
        raise InvalidError(f"key: {key} is not known. Did you mean {tails[near[0]]}?", field="key")
    if category and key.removeprefix(f"{category}.") in CALL_KEYS:
        raise InvalidError(f"key: a service has no {key.partition('.')[2]} of its own.", field="key")
