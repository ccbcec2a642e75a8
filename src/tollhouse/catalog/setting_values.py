"""Readers for settings' values. Each takes the JSON type or a text, and raises ValueError with what is allowed."""

import json
import re
from collections.abc import Callable
from decimal import Decimal
from typing import Any

import msgspec

from tollhouse import typed
from tollhouse.providers.kinds import KINDS, find_kind, kind_named
from tollhouse.providers.profiles import profile_for
from tollhouse.routing.resolve import MAX_NAME_LENGTH
from tollhouse.routing.tiers import UNLIMITED, Tier

Reader = Callable[[Any], Any]


def number_between(low: float, high: float, *, whole: bool = False) -> Reader:
    allowed = f"must be a {'whole ' if whole else ''}number from {low:,} to {high:,}"

    def read(value: object) -> float:
        try:
            number = typed.whole_number(value) if whole else typed.number(value)
        except ValueError as error:
            raise ValueError(allowed if str(error).startswith("must") else f"{error}; it {allowed}") from None
        if not low <= number <= high:
            raise ValueError(allowed)
        return int(number) if number == int(number) else number

    return read


def one_of(*choices: str) -> Reader:
    def read(value: object) -> str:
        if (word := typed.trimmed(str(value)).lower()) not in choices:
            raise ValueError(f"must be {' or '.join(choices)}")
        return word

    return read


def name(value: object) -> str:
    text = typed.trimmed(value) if isinstance(value, str) else ""
    if not (text and text.isprintable() and len(text) <= MAX_NAME_LENGTH):
        raise ValueError(f"must be one line of 1 to {MAX_NAME_LENGTH} characters")
    return text


def model_name(value: object) -> str:
    text = name(value)
    if text == "default" or text.startswith("@"):
        raise ValueError("must name a model, which `default` and names that start with @ do not")
    return text


def model_name_or_none(value: object) -> str:
    return "" if isinstance(value, str) and typed.trimmed(value).lower() in ("", "none") else model_name(value)


def provider_or_slug(value: object) -> str:
    text = name(value).lower()
    kind = find_kind(text)
    if not kind and typed.slug_of(text) != text:
        raise ValueError(f"must be a connection's slug or one of {', '.join(KINDS)}")
    return kind.name if kind else text


def words(value: object) -> list[str]:
    is_json = isinstance(value, str) and typed.trimmed(value).startswith("[")
    return typed.words(_json(value) if is_json else value)


def providers(value: object) -> list[str]:
    return list(dict.fromkeys(kind_named(word).name for word in _some(words(value))))


def region(value: str) -> str:
    if not re.fullmatch(r"[a-z0-9][a-z0-9_-]{0,62}", text := typed.trimmed(value).lower()):
        raise ValueError("a region is one word, such as eu or us-east-1")
    return text


def regions(value: object) -> list[str]:
    return list(dict.fromkeys(map(region, _some(words(value)))))


def capabilities(value: object) -> dict[str, Any]:
    if not isinstance(value, dict):
        raise ValueError('must be an object, such as {"context_window": 128000}')
    profile_for("openai-compatible", "", value)
    return value


def profile_rules(value: object) -> list[dict[str, Any]]:
    rules = _json(value)
    fields = {"provider", "model", "capabilities"}
    if not (isinstance(rules, list) and all(isinstance(rule, dict) and set(rule) <= fields for rule in rules)):
        raise ValueError("must be a list of objects with model, capabilities and perhaps provider")
    return [
        {"model": name(rule.get("model")), "capabilities": capabilities(rule.get("capabilities"))}
        | ({"provider": kind_named(str(rule["provider"])).name} if rule.get("provider") else {})
        for rule in rules
    ]


def tier(value: object) -> dict[str, Any]:
    fields = _json(value)
    if not isinstance(fields, dict):
        raise ValueError('must be an object, such as {"max_members": 5}')
    checked = {}
    for field, given in fields.items():
        if field not in Tier.__struct_fields__:
            raise ValueError(f"has no field {field[:60]}; it has {', '.join(Tier.__struct_fields__)}")
        try:
            checked[field] = _tier_field(field, given)
        except ValueError as error:
            raise ValueError(f"{field} {error}") from None
    complete: dict[str, Any] = msgspec.to_builtins(msgspec.convert(checked, Tier))
    return {field: complete[field] for field in checked}


def _tier_field(field: str, value: object) -> object:
    if field.startswith("allow_"):
        return typed.flag(value)
    if field == "platform_models":
        names = None if value is None else words(value)
        return None if names in (["all"], ["*"]) else names
    if field == "max_platform_spend_per_month":
        dollars = number_between(UNLIMITED, 10**9)(value.strip().removeprefix("$") if isinstance(value, str) else value)
        if UNLIMITED < dollars < 0:
            raise ValueError("must be 0 or more, or -1 for no limit")
        return Decimal(str(dollars))
    return number_between(UNLIMITED, 10**12, whole=True)(value)


def _some(items: list[str]) -> list[str]:
    if not items:
        raise ValueError("must list at least one; to allow all, delete the setting")
    return items


def _json(value: object) -> object:
    try:
        return json.loads(typed.trimmed(value)) if isinstance(value, str) else value
    except (ValueError, RecursionError):
        raise ValueError("is not valid JSON") from None
