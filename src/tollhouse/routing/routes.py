"""Makes a route of a place: its settings, its capabilities, and what stands in if its model is retired."""

from dataclasses import replace
from fnmatch import fnmatchcase
from typing import Any

from tollhouse.providers.kinds import find_kind
from tollhouse.routing.cascade import NARROWING_KEYS
from tollhouse.routing.gate import Gate
from tollhouse.routing.plan import Route
from tollhouse.routing.search import Choice, Search
from tollhouse.routing.snapshot import Connection, NamedModel, Owner, Platform
from tollhouse.wire.contract import SharedAccount


def build_route(gate: Gate, connection: Connection, model: str, target_of: NamedModel | None = None) -> Route:
    search, choice = gate.search, gate.choice
    warnings = list(gate.warnings)
    if connection.environment not in (None, search.snapshot.platform.environment):
        warnings.append(f"No key of this environment serves {model}, so a {connection.environment} key is used")
    route = Route(
        connection,
        model,
        gate.settings,
        _capabilities(search, connection, model, target_of),
        warnings=warnings,
        may_follow_own_key=choice.listed_by_org,
        is_pinned=_is_pinned(gate),
        shared_account=shared_account(search.snapshot.platform, connection),
        chosen_in=choice.chosen_in,
        choice=choice,
    )
    if found := None if search.is_embedding else _stand_in(gate, connection, model):
        stand_in, its_choice = found
        capabilities = _capabilities(search, connection, stand_in, None)
        return replace(route, if_retired=replace(route, model=stand_in, capabilities=capabilities, choice=its_choice))
    return route


def _is_pinned(gate: Gate) -> bool:
    """Whether some rule applies that a provider's own request fields could get round."""
    max_tokens, has_residency = gate.settings.get("max_tokens"), not gate.settings.keys().isdisjoint(NARROWING_KEYS)
    return gate.search.key_models is not None or has_residency or bool(max_tokens and max_tokens.is_locked)


def shared_account(platform: Platform, connection: Connection) -> SharedAccount | None:
    if connection.is_own:
        return None
    fields, tool_types = platform.value("shared_account_fields", ()), platform.value("shared_account_tool_types", ())
    return SharedAccount(frozenset(fields), frozenset(tool_types))


def _capabilities(search: Search, connection: Connection, model: str, named: NamedModel | None) -> dict[str, Any]:
    capabilities: dict[str, Any] = {}
    for rule in search.snapshot.platform.value("model_profiles", ()):
        if rule.get("provider") in (None, connection.kind.name) and fnmatchcase(model, rule["model"]):
            capabilities |= rule["capabilities"]
    # A budget's hold rests on the profile, so on the platform's keys it is not a tenant's to change.
    if named and (connection.is_own or named.owner is Owner.PLATFORM):
        capabilities |= named.capabilities
    return capabilities


def _stand_in(gate: Gate, connection: Connection, retired: str) -> tuple[str, Choice] | None:
    search, choice, kind = gate.search, gate.choice, connection.kind
    candidates: list[tuple[str | None, bool]] = []
    if chosen := gate.settings.get("fallback_model"):
        candidates += [
            (_name_on(search, connection, name), chosen.is_platforms)
            for name in _names(search, chosen.value, chosen.is_platforms)
        ]
    if choice.chosen_in:
        candidates.append(
            (search.snapshot.platform.value(f"default_fallback.{kind.name}", kind.default_fallback), True)
        )
    for model, by_platform in candidates:
        if model and model != retired:
            judge = Gate(search, replace(choice, by_platform=by_platform))
            if not judge.objection(connection, model):
                return model, judge.choice
    return None


def _names(search: Search, name: str, by_platform: bool) -> list[str]:
    """A named model stands for its targets."""
    own = None if by_platform else search.snapshot.org.models.get(name)
    named = own or search.snapshot.platform.models.get(name)
    return [target for target, _ in named.targets] if named else [name]


def _name_on(search: Search, connection: Connection, name: str) -> str | None:
    """The provider's own name for it, or None if it is plainly another provider's model."""
    prefix, _, model = name.partition("/")
    if name in connection.models:
        return name
    if model and (prefix.lower() == connection.slug or find_kind(prefix) is connection.kind):
        return model
    if model and any(level.connection_with_slug(prefix) for level in (search.snapshot.org, search.snapshot.platform)):
        return None
    return None if connection.kind.plainly_lacks(name) else name
