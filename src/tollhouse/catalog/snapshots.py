"""Keeps the snapshots that calls read, so that a warm call makes no query."""

from collections.abc import Collection, Hashable
from dataclasses import dataclass, field, replace

from tollhouse.catalog.loading import Loader
from tollhouse.routing.plan import Plan
from tollhouse.routing.resolve import Wish, resolve
from tollhouse.routing.snapshot import Organization, Platform, Snapshot
from tollhouse.storage.cache import Cache
from tollhouse.storage.database import Database
from tollhouse.storage.scope import PLATFORM, PLATFORM_ID, Scope

_PLANS_FOR_EACH_ORGANIZATION = 16


@dataclass(slots=True)
class _Entry:
    org: Organization
    planned_on: Platform | None = None
    plans: dict[Hashable, Plan] = field(default_factory=dict)


class Snapshots:
    """The platform's part is cached apart, so a change to it reloads no organization."""

    def __init__(self, database: Database, loader: Loader, size: int) -> None:
        self._database = database
        self._loader = loader
        self._platform = Cache(database.changes, self._load_platform, 1)
        self._organizations = Cache(database.changes, self._load_organization, size)

    async def platform(self) -> Platform:
        return await self._platform.get(PLATFORM_ID)

    async def of(self, org_id: str) -> Snapshot:
        return Snapshot(await self.platform(), (await self._organizations.get(org_id)).org)

    async def plan(self, org_id: str, key_models: tuple[str, ...] | None, wish: Wish) -> Plan:
        """`resolve` is pure, so the answers to an organization's latest wishes are kept with its snapshot."""
        entry = await self._organizations.get(org_id)
        platform = await self._platform.get(PLATFORM_ID)
        if entry.planned_on is not platform:
            entry.planned_on, entry.plans = platform, {}
        key = (wish.model, wish.is_embedding, key_models, *wish.settings.items())
        plan = entry.plans.get(key)
        if plan is None:
            plan = replace(resolve(Snapshot(platform, entry.org), key_models, wish), steps=())
            if len(entry.plans) >= _PLANS_FOR_EACH_ORGANIZATION:
                del entry.plans[next(iter(entry.plans))]
            if not plan.refusal:
                entry.plans[key] = plan
        return plan

    def _load_platform(self, _: str) -> tuple[Platform, Collection[str]]:
        with self._database.read(PLATFORM) as tx:
            return self._loader.platform(tx), [PLATFORM_ID]

    def _load_organization(self, org_id: str) -> tuple[_Entry, Collection[str]]:
        with self._database.read(Scope(org_id)) as tx:
            return _Entry(self._loader.organization(tx)), [org_id]
