"""A model's profile, from the rules in profiles.toml, and the format that a call to it should take."""

import re
import tomllib
from collections.abc import Mapping, Sequence
from functools import cache, lru_cache
from importlib.resources import files
from typing import Any, NamedTuple

import msgspec

from tollhouse.wire.contract import Call, Format, Operation
from tollhouse.wire.profile import Profile

_MOST_MODEL_CHARS = 300


class _Rule(NamedTuple):
    kinds: frozenset[str]
    models: re.Pattern[str]
    fields: Mapping[str, Any]


def profile_for(kind: str, model: str, overrides: Mapping[str, object] | None = None) -> Profile:
    """Raises ValueError, naming the field, for an override that is unknown or of the wrong type."""
    try:
        changes = msgspec.json.encode(overrides) if overrides else b"{}"
        return _profile(kind, model[-_MOST_MODEL_CHARS:].lower(), changes)
    except (msgspec.ValidationError, TypeError) as error:
        raise ValueError(str(error).replace("$.", "")) from None


def choose_format(call: Call, formats: Sequence[Format], profile: Profile) -> Format:
    """`formats` are those that the connection may speak, the preferred one first."""
    if len(formats) == 1 or call.operation is Operation.EMBED:
        return formats[0]
    if profile.format and profile.format in formats:
        return Format(profile.format)
    if Format.RESPONSES in formats and _needs_responses(call, profile):
        return Format.RESPONSES
    return formats[0]


def _needs_responses(call: Call, profile: Profile) -> bool:
    if call.door is Format.RESPONSES or call.operation is Operation.COUNT_TOKENS:
        return True
    if profile.chat_documents == "none" and b"application/pdf" in call.body:
        return True
    if profile.tools_need_responses == "never":
        return False
    effort, efforts = call.effort(), profile.efforts or ()
    if effort == "max" and effort in efforts:
        return True
    if effort is None:
        reasons = profile.reasons_by_default and profile.tools_need_responses == "while_reasoning"
    else:
        reasons = effort != "none" or effort not in efforts
    return reasons and call.offers_tools()


@lru_cache(maxsize=4096)
def _profile(kind: str, model: str, changes: bytes) -> Profile:
    fields: dict[str, Any] = {}
    for rule in _rules():
        if kind in rule.kinds and rule.models.search(model):
            fields |= rule.fields
    return msgspec.convert(fields | msgspec.json.decode(changes), Profile)


@cache
def _rules() -> list[_Rule]:
    data = tomllib.loads(files(__package__).joinpath("profiles.toml").read_text())
    return [_Rule(frozenset(rule.pop("kinds")), re.compile(rule.pop("models", "")), rule) for rule in data["rule"]]
