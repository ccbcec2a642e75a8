"""What the pickers offer, so that nobody types an id."""

import re
from typing import Any, get_type_hints

import msgspec

from tollhouse import typed
from tollhouse.console.wording import label
from tollhouse.errors import InvalidError
from tollhouse.providers.kinds import KINDS
from tollhouse.routing.resolve import usable_names
from tollhouse.routing.snapshot import Snapshot
from tollhouse.wire.profile import Profile

PROVIDERS = [(kind.name, kind.title) for kind in KINDS.values()]
CAPABILITIES = [(name, label(name)) for name in Profile.__struct_fields__]


def model_names(snapshot: Snapshot) -> list[str]:
    """Those that a setting, a named model or an orchestrator can refer to."""
    return [name for name in usable_names(snapshot, None) if name != "default" and not name.startswith("@")]


def callable_names(snapshot: Snapshot) -> dict[str, list[tuple[str, str]]]:
    """Every name that a call can ask for, with its title, by group."""
    titles = {"@orchestrator": "Orchestrators", "@central": "Central points", "@service": "Services"}
    groups: dict[str, list[tuple[str, str]]] = {}
    for name, plan in usable_names(snapshot, None).items():
        prefix, _, rest = name.partition("/")
        group, title = (titles[prefix], rest) if prefix in titles else ("Models", name)
        model = plan.targets[0].model
        groups.setdefault(group, []).append((name, title if title.endswith(model) else f"{title} · {model}"))
    return groups


def example_model(snapshot: Snapshot) -> str:
    return next(iter(usable_names(snapshot, None)), "default")


def read_capability(name: str, text: str, field: str) -> Any:
    """A profile's field as it was typed, in the type that the profile has for it."""
    kind = get_type_hints(Profile).get(name)
    try:
        if kind is bool:
            return typed.flag(text)
        if re.match("frozenset|tuple", str(kind)):
            return typed.words(text)
        if re.search(r"\bint\b", str(kind)):
            return typed.whole_number(text)
        return msgspec.convert(text.strip(), kind or str, strict=False)
    except ValueError as error:
        raise InvalidError(f"{field}: {label(name)}: {error}.", field=field) from None
