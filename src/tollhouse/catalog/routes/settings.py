"""Settings and tiers."""

from typing import Annotated, Any

import msgspec
from fastapi import APIRouter, Body
from sqlalchemy import select

from tollhouse.catalog import settings
from tollhouse.catalog.preview import Preview
from tollhouse.catalog.routes.writing import DELETES, Write
from tollhouse.catalog.setting_keys import KNOWN, Level
from tollhouse.catalog.settings import NewSetting, OrchestratorDefaults, Setting
from tollhouse.catalog.tables import SettingRow
from tollhouse.catalog.tiers import all_tiers
from tollhouse.tenancy.guard import ANY_CALLER, Access, guarded_router, requires
from tollhouse.web.paging import Page, Paging
from tollhouse.web.schemas import Output


class KnownSetting(Output):
    key: str
    description: str
    levels: list[Level]
    default: Any


class NamedTier(Output):
    name: str
    limits: dict[str, Any]


def _router(prefix: str, owner: str, permission: str) -> APIRouter:
    router = guarded_router(prefix, "Settings")

    @router.get("/settings", name=f"list_{owner}_settings")
    @requires(f"{permission}:read")
    def list_settings(access: Access, paging: Paging) -> Page[Setting]:
        """What is set at this level."""
        with access.read() as tx:
            return paging.fetch(tx, select(SettingRow), SettingRow.id, Setting.model_validate)

    @router.post("/settings", name=f"put_{owner}_setting")
    @requires(f"{permission}:write")
    def put_setting(new: NewSetting, write: Write) -> Setting | Preview:
        """Set or replace one setting. It is in force from the next call."""
        return write(lambda tx: Setting.model_validate(settings.put_setting(tx, write.caller, **dict(new))))

    @router.delete("/settings/{key}", name=f"delete_{owner}_setting", **DELETES)
    @requires(f"{permission}:write")
    def delete_setting(key: str, write: Write) -> Preview | None:
        """Unset one, so that the level before applies."""
        return write(lambda tx: settings.delete_setting(tx, write.caller, key))

    return router


_platforms = _router("/api/admin", "platform", "system:settings")
_organizations = _router("/api/orgs/{org_id}", "org", "org:settings")
_schema = guarded_router("/api/settings", "Settings")
ROUTERS = [_platforms, _organizations, _schema]


@_schema.get("/schema")
@requires(ANY_CALLER)
def list_known_settings() -> Page[KnownSetting]:
    """The settings that Tollhouse acts on, with their meaning."""
    return Page(items=[KnownSetting.model_validate(known) for known in KNOWN], next_cursor=None)


@_organizations.get("/orchestrator-defaults")
@requires("org:settings:read")
def read_orchestrator_defaults(access: Access) -> OrchestratorDefaults:
    """What an orchestrator gets for the fields that it leaves unset."""
    with access.read() as tx:
        return settings.orchestrator_defaults(tx)


@_organizations.put("/orchestrator-defaults")
@requires("org:settings:write")
def put_orchestrator_defaults(defaults: OrchestratorDefaults, write: Write) -> OrchestratorDefaults | Preview:
    """Set the given fields. A null clears one."""
    return write(lambda tx: settings.put_orchestrator_defaults(tx, write.caller, defaults))


@_platforms.get("/tiers")
@requires("system:tiers:read")
def list_tiers(access: Access) -> Page[NamedTier]:
    """Every tier with all its fields, the built-in ones too."""
    with access.read() as tx:
        tiers = [NamedTier(name=name, limits=msgspec.to_builtins(tier)) for name, tier in all_tiers(tx).items()]
    return Page(items=tiers, next_cursor=None)


@_platforms.put("/tiers/{name}")
@requires("system:tiers:write")
def put_tier(name: str, limits: Annotated[dict[str, Any], Body()], write: Write) -> Setting | Preview:
    """Define or replace a tier: the same as the setting `tier.{name}`."""
    return write(lambda tx: Setting.model_validate(settings.put_setting(tx, write.caller, f"tier.{name}", limits)))


@_platforms.delete("/tiers/{name}", **DELETES)
@requires("system:tiers:write")
def delete_tier(name: str, write: Write) -> Preview | None:
    """A built-in tier goes back to its built-in limits. Organizations on any other then have none."""
    return write(lambda tx: settings.delete_setting(tx, write.caller, f"tier.{name}"))
