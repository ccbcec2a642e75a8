"""Rules 3 to 5: from a provider's name for a model to the connection that serves it."""

from collections.abc import Iterable, Iterator

from tollhouse.providers.kinds import KINDS, find_kind
from tollhouse.routing.gate import Gate, describe
from tollhouse.routing.keys import can_serve, environments, find_key, orchestrators_connection
from tollhouse.routing.search import NoMatchError, NotAllowedError
from tollhouse.routing.snapshot import DEMO_CONNECTION, Connection

Place = tuple[Connection, str]


def find_place(gate: Gate, name: str) -> Place:
    for rule in (_by_prefix, _by_listing, _by_known_kind, _at_openrouter):
        if place := rule(gate, name):
            return place
        # A connection that lists a name is one candidate among several. Any other refusal is final.
        if gate.refusal and rule is not _by_listing:
            # Hosts such as Groq have names like openai/gpt-oss-20b, which only look like rule 3's.
            if place := _listed_by_organization(gate, name):
                return place
            raise NotAllowedError(gate.refusal)
    raise NoMatchError(_why_nothing(gate, name))


def on_platform_connection(gate: Gate, connection: Connection, model: str) -> Place | None:
    """The vendor's own service is the same on any key, so the organization's comes first."""
    own_key_first = connection.is_official and not gate.choice.is_fallback
    if own_key_first and (own := find_key(gate, connection.kind, model, own_only=True)):
        return own, model
    return (connection, model) if gate.admits(connection, model) else None


def _by_prefix(gate: Gate, name: str) -> Place | None:
    prefix, _, model = name.partition("/")
    if not model:
        return None
    search, kind = gate.search, find_kind(prefix)
    platform = search.snapshot.platform
    if own := search.snapshot.org.connection_with_slug(prefix):
        pinned = orchestrators_connection(search)
        if pinned and pinned.kind is own.kind is kind:  # the slug only repeats the kind, and the orchestrator says more
            own = pinned
        if not own.models or model in own.models:
            search.steps.append(f"Rule 3: {name} is on {describe(own)}")
            return (own, model) if gate.admits(own, model) else None
        search.steps.append(f"Passed over {describe(own)}: it does not list {model}")
    if shared := platform.connection_with_slug(prefix):
        if shared.environment in environments(platform) and (shared.is_enabled or gate.choice.by_platform):
            search.steps.append(f"Rule 3: {name} is on {describe(shared)}")
            if place := on_platform_connection(gate, shared, model):
                return place
        else:
            search.steps.append(f"Passed over {describe(shared)}: it is disabled, or of another environment")
    if kind:
        search.steps.append(f"Rule 3: {prefix} is the provider {kind.title}")
        connection = find_key(gate, kind, model)
        return (connection, model) if connection else None
    if name == "demo/echo" and gate.admits(DEMO_CONNECTION, model):
        search.steps.append("Rule 3: demo/echo is built in")
        return DEMO_CONNECTION, model
    return None


def _by_listing(gate: Gate, name: str) -> Place | None:
    search = gate.search
    platform = search.snapshot.platform
    pinned = orchestrators_connection(search)
    if pinned and not _names_a_connection(gate, name) and can_serve(pinned, name, None) and gate.admits(pinned, name):
        search.steps.append(f"Key step 1, the orchestrator's llm_config_id: {describe(pinned)}")
        return pinned, name
    if place := _listed_by_organization(gate, name):
        return place
    shared = (c for environment in environments(platform) for c in platform.connections if c.environment == environment)
    last_resort = [platform.last_resort] if platform.last_resort else []
    for connection in _listing(gate, name, (*shared, *last_resort)):
        if place := on_platform_connection(gate, connection, name):
            return place
    return None


def _listed_by_organization(gate: Gate, name: str) -> Place | None:
    listing = _listing(gate, name, gate.search.snapshot.org.connections)
    return next(((connection, name) for connection in listing if gate.admits(connection, name)), None)


def _listing(gate: Gate, name: str, connections: Iterable[Connection]) -> Iterator[Connection]:
    for connection in connections:
        if connection.is_enabled and name in connection.models:
            gate.search.steps.append(f"Rule 4: {describe(connection)} lists {name}")
            yield connection


def _by_known_kind(gate: Gate, name: str) -> Place | None:
    for kind in KINDS.values():
        if kind.is_known_for(name):
            gate.search.steps.append(f"Rule 4: {kind.title} is known to serve {name}")
            if connection := find_key(gate, kind, name):
                return connection, name
    return None


def _at_openrouter(gate: Gate, name: str) -> Place | None:
    if "/" not in name.strip("/") or name.startswith("@") or _names_a_connection(gate, name):
        return None
    gate.search.steps.append(f"Rule 5: {name} may be a model at OpenRouter")
    connection = find_key(gate, KINDS["openrouter"], name)
    return (connection, name) if connection else None


def _names_a_connection(gate: Gate, name: str) -> bool:
    prefix, slash, _ = name.partition("/")
    snapshot = gate.search.snapshot
    return bool(slash and (snapshot.org.connection_with_slug(prefix) or snapshot.platform.connection_with_slug(prefix)))


def _why_nothing(gate: Gate, name: str) -> str:
    prefix, slash, model = name.partition("/")
    if slash and (own := gate.search.snapshot.org.connection_with_slug(prefix)):
        return f"{describe(own)} does not list {model or 'that model'}"
    known = (kind for kind in KINDS.values() if kind.is_known_for(name))
    if kind := (find_kind(prefix) if model else None) or next(known, None):
        return f"there is no {kind.title} key that serves it; add a connection of the provider {kind.name}"
    return "no named model or connection has that name"
