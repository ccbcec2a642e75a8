"""Whose key: the seven steps from a provider kind to a connection."""

from collections.abc import Iterator

from tollhouse.providers.kinds import Kind
from tollhouse.routing.gate import Gate, describe
from tollhouse.routing.search import Search
from tollhouse.routing.snapshot import Connection, Level, Platform

DEVELOPMENT = "development"

Step = tuple[str, Connection]  # why a connection is a candidate, and the connection


def find_key(gate: Gate, kind: Kind, model: str, *, own_only: bool = False) -> Connection | None:
    search = gate.search
    steps = [*_own_steps(search, kind), *(() if own_only else _platform_steps(search, kind))]
    seen = set()
    for why, connection in steps:
        if connection in seen:
            continue
        seen.add(connection)
        if not can_serve(connection, model, kind):
            search.steps.append(f"Passed over {describe(connection)}: it does not serve {model}")
        elif gate.admits(connection, model):
            search.steps.append(f"{why}: {describe(connection)}")
            return connection
    search.steps.append(f"No {'own ' if own_only else ''}key for {kind.name} can be used")
    return None


def orchestrators_connection(search: Search) -> Connection | None:
    if search.orchestrator is None:
        return None
    org = search.snapshot.org
    wanted = search.orchestrator.connection_id or org.value("default_llm_config_id")
    return next((connection for connection in org.connections if connection.id == wanted), None)


def can_serve(connection: Connection, model: str, kind: Kind | None) -> bool:
    """`kind` is where the name led, if anywhere. A platform connection's list is the gate's business."""
    if model in connection.models:
        return True
    if connection.is_own and connection.models:
        return False
    return connection.kind is kind or connection.kind.hosts_any_model or connection.kind.is_known_for(model)


def environments(platform: Platform) -> tuple[str, ...]:
    """Those whose platform connections may be used, the server's own first."""
    falls_back = platform.environment != DEVELOPMENT and platform.value("dev_credential_fallback", True)
    return (platform.environment, DEVELOPMENT) if falls_back else (platform.environment,)


def _own_steps(search: Search, kind: Kind) -> Iterator[Step]:
    org = search.snapshot.org
    if connection := orchestrators_connection(search):
        yield "Key step 1, the orchestrator's llm_config_id", connection
    settings = [
        *_category_settings(search, kind),
        f"workspace_level_credential_{kind.name}",
        "workspace_llm_credential",
    ]
    yield from _named_by_settings(search, org, settings, "Key step 2")
    for connection in org.connections:
        if connection.is_enabled and connection.kind is kind:
            yield "Key step 2, the organization's oldest of this kind", connection


def _platform_steps(search: Search, kind: Kind) -> Iterator[Step]:
    platform = search.snapshot.platform
    for why, connection in _named_by_settings(search, platform, _category_settings(search, kind), "Key step 3"):
        if connection.environment in environments(platform):
            yield why, connection
    for environment in environments(platform):
        by_name, by_age = (4, 5) if environment == platform.environment else (6, 6)
        usable = [c for c in platform.connections if c.is_enabled and c.environment == environment]
        for name in _conventional_names(kind, environment):
            for connection in usable:
                if name in (_spelling(connection.name), _spelling(connection.slug)):
                    yield f"Key step {by_name}, named {name}", connection
        for connection in usable:
            if connection.kind is kind:
                yield f"Key step {by_age}, the oldest of this kind in {environment}", connection
    if from_environment := platform.environment_keys.get(kind.name):
        yield "Key step 7", from_environment


def _category_settings(search: Search, kind: Kind) -> list[str]:
    return [f"{search.category}.credential_name_{kind.name}"] if search.category else []


def _named_by_settings(search: Search, level: Level, keys: list[str], step: str) -> Iterator[Step]:
    for key in keys:
        if reference := level.value(key):
            if connection := level.connection_called(reference):
                yield f"{step}, the setting {key}", connection
            else:
                search.warn(f"The setting {key} names a connection that does not exist")


def _conventional_names(kind: Kind, environment: str) -> Iterator[str]:
    for pattern in ("{environment}_{provider}_api", "{environment}_{provider}", "{provider}_api", "{provider}"):
        for provider in (kind.name, *kind.aliases):
            yield _spelling(pattern.format(environment=environment, provider=provider))


def _spelling(name: str) -> str:
    return name.lower().replace("-", "_")
