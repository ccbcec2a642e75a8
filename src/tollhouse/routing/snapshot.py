"""All that routing knows: the platform's configuration and one organization's, as they stood at one moment."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from enum import StrEnum
from typing import Any, Final

from tollhouse.providers.endpoint import Endpoint
from tollhouse.providers.kinds import DEMO, Kind
from tollhouse.routing.tiers import BUILT_IN_TIERS, Tier


class Owner(StrEnum):
    ORGANIZATION = "organization"
    PLATFORM = "platform"
    ENVIRONMENT = "environment"  # the platform's too, from the server's variables


class Strategy(StrEnum):
    ORDERED = "ordered"
    WEIGHTED = "weighted"
    LEAST_BUSY = "least_busy"


@dataclass(frozen=True, slots=True, eq=False)
class Connection:
    id: str
    name: str
    slug: str
    owner: Owner
    endpoint: Endpoint
    models: Sequence[str] = ()
    region: str | None = None
    is_enabled: bool = True
    is_official: bool = False
    is_default: bool = False
    environment: str | None = None
    version: int = 0  # differs once the address or the key has changed, so that past failures are forgotten

    @property
    def kind(self) -> Kind:
        return self.endpoint.kind

    @property
    def is_own(self) -> bool:
        return self.owner is Owner.ORGANIZATION


@dataclass(frozen=True, slots=True)
class Setting:
    value: Any
    is_locked: bool = False


@dataclass(frozen=True, slots=True, eq=False)
class NamedModel:
    name: str
    owner: Owner
    targets: Sequence[tuple[str, float]]  # a name and its weight
    strategy: Strategy = Strategy.ORDERED
    fallbacks: Sequence[str] = ()
    defaults: Mapping[str, Any] = field(default_factory=dict)
    capabilities: Mapping[str, Any] = field(default_factory=dict)
    display_name: str | None = None
    id: str | None = None


@dataclass(frozen=True, slots=True)
class Orchestrator:
    id: str
    name: str
    revision: int = 1
    model: str | None = None
    connection_id: str | None = None
    system_prompt: str | None = None
    overrides: Mapping[str, Any] = field(default_factory=dict)


@dataclass(frozen=True, slots=True)
class CentralPoint:
    id: str
    name: str
    orchestrator_id: str


@dataclass(frozen=True, kw_only=True, eq=False)
class Level:
    """What one owner has configured. Deleted connections and inactive models are not in it."""

    connections: Sequence[Connection] = ()  # oldest first
    models: Mapping[str, NamedModel] = field(default_factory=dict)
    settings: Mapping[str, Setting] = field(default_factory=dict)

    def value(self, key: str, default: Any = None) -> Any:
        setting = self.settings.get(key)
        return default if setting is None else setting.value

    def connection_with_slug(self, slug: str) -> Connection | None:
        return next((connection for connection in self.connections if connection.slug == slug.lower()), None)

    def connection_called(self, reference: str) -> Connection | None:
        """By id, slug or name, as a setting may refer to one."""
        named = (c for c in self.connections if reference.lower() in (c.id, c.name.lower()))
        return self.connection_with_slug(reference) or next(named, None)


@dataclass(frozen=True, kw_only=True, eq=False)
class Platform(Level):
    environment: str = "production"
    environment_keys: Mapping[str, Connection] = field(default_factory=dict)  # by the kind's name
    last_resort: Connection | None = None  # LLM_BASE_URL, listing LLM_MODEL
    tiers: Mapping[str, Tier] = field(default_factory=lambda: BUILT_IN_TIERS)


@dataclass(frozen=True, kw_only=True, eq=False)
class Organization(Level):
    tier: str = "unlimited"
    is_operators_own: bool = False  # the organization `default`
    orchestrators: Sequence[Orchestrator] = ()  # the active ones
    central_points: Sequence[CentralPoint] = ()


@dataclass(frozen=True, slots=True)
class Snapshot:
    platform: Platform
    org: Organization

    @property
    def tier(self) -> Tier:
        return self.platform.tiers.get(self.org.tier) or BUILT_IN_TIERS["unlimited"]


DEMO_CONNECTION: Final = Connection("demo", "Demo", "demo", Owner.PLATFORM, Endpoint(DEMO), models=("echo",))
