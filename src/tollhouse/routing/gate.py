"""Whether a caller may use a model on a connection: residency, the tier and the key's model list."""

from collections.abc import Iterable, Sequence

from tollhouse.routing.cascade import cascade
from tollhouse.routing.search import Choice, Search
from tollhouse.routing.snapshot import DEMO_CONNECTION, Connection, Owner, Platform, Snapshot


class Gate:
    """Judges the connections that one name could lead to, and remembers the first that it turned away."""

    def __init__(self, search: Search, choice: Choice) -> None:
        self.search = search
        self.choice = choice
        self.settings, self.warnings = cascade(search, choice)
        self.refusal: str | None = None
        self._own_key_is_outside_policy = False

    def admits(self, connection: Connection, model: str) -> bool:
        reason = self.objection(connection, model)
        if reason:
            self.refusal = self.refusal or f"{describe(connection)} may not be used for {model}: {reason}"
            self.search.steps.append(f"Passed over {describe(connection)}: {reason}")
            self._own_key_is_outside_policy |= connection.is_own and bool(self._outside_policy(connection))
        return not reason

    def objection(self, connection: Connection, model: str) -> str | None:
        names = (model, f"{connection.slug}/{model}", f"{connection.kind.name}/{model}")
        key_models = self.search.key_models
        if key_models is not None and not _any_listed((*self.choice.via, *names), key_models):
            return f"this API key is limited to {', '.join(key_models)}"
        if connection is DEMO_CONNECTION:  # it costs nothing, and nothing leaves the process
            return None
        if reason := self._outside_policy(connection):
            return reason
        return self._against_own_key(connection) if connection.is_own else self._against_platform_key(connection, names)

    def _outside_policy(self, connection: Connection) -> str | None:
        providers, regions = self.settings.get("allowed_providers"), self.settings.get("allowed_regions")
        if providers and connection.kind.name not in providers.value:
            return f"{connection.kind.name} is not in allowed_providers ({', '.join(providers.value) or 'none'})"
        if regions and connection.region not in regions.value:
            region = f"its region {connection.region} is not" if connection.region else "it has no region, so is not"
            return f"{region} in allowed_regions ({', '.join(regions.value) or 'none'})"
        return None

    def _against_own_key(self, connection: Connection) -> str | None:
        tier, name = self.search.snapshot.tier, self.search.snapshot.org.tier
        if not tier.allow_byok:
            return f"the tier '{name}' does not allow an organization's own keys (allow_byok)"
        if not tier.allow_custom_endpoints and connection.endpoint.is_custom:
            return f"the tier '{name}' does not allow custom endpoints (allow_custom_endpoints)"
        return None

    def _against_platform_key(self, connection: Connection, names: tuple[str, ...]) -> str | None:
        snapshot, model = self.search.snapshot, names[0]
        tier, tier_name = snapshot.tier, snapshot.org.tier
        if self._own_key_is_outside_policy:
            return "the organization has its own key for this model"
        if not tier.allow_platform_keys:
            return f"the tier '{tier_name}' does not allow platform keys (allow_platform_keys); add your own key"
        if tier.platform_models is not None:
            known_as = {*self.choice.platform_via, *names}
            if _default_name(snapshot.platform) in known_as:
                known_as.add("default")
            if not _any_listed(known_as, tier.platform_models):
                return f"the tier '{tier_name}' allows only {', '.join(tier.platform_models)} on platform keys"
        if self.choice.by_platform or model in connection.models:
            return None
        if connection.owner is not Owner.ENVIRONMENT:
            return f"the platform offers only {', '.join(connection.models[:10])} on it; add your own key for others"
        if not may_use_environment_keys(snapshot):
            return (
                "keys from the environment serve only the organization 'default', unless share_environment_keys is on"
            )
        return None


def may_use_environment_keys(snapshot: Snapshot) -> bool:
    return snapshot.org.is_operators_own or bool(snapshot.platform.value("share_environment_keys"))


def describe(connection: Connection) -> str:
    if connection.owner is Owner.ENVIRONMENT:
        return f"the environment's {connection.name}"
    return f"the {connection.owner}'s connection '{connection.slug}'"


def default_connections(platform: Platform) -> list[Connection]:
    """The default one, the others from the oldest, and then LLM_BASE_URL. Each lists at least one model."""
    usable = [c for c in platform.connections if c.is_enabled and c.environment == platform.environment and c.models]
    usable.sort(key=lambda connection: not connection.is_default)
    return [*usable, platform.last_resort] if platform.last_resort else usable


def _default_name(platform: Platform) -> str | None:
    """What `default` stands for in a tier's list, so that the same model may also be asked for by name."""
    first = next(iter(default_connections(platform)), None)
    name: str | None = platform.value("default_model", first and f"{first.slug}/{first.models[0]}")
    return name


def _any_listed(names: Iterable[str], listed: Sequence[str]) -> bool:
    """An entry that ends in `*` stands for every name that starts like it."""
    prefixes = tuple(entry[:-1] for entry in listed if entry.endswith("*"))
    return any(name in listed or name.startswith(prefixes) for name in names)
