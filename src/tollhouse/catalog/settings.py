"""The settings of the platform or of one organization."""

from typing import Annotated, Any

from pydantic import Field
from sqlalchemy import func, select

from tollhouse.catalog.setting_keys import Level, normal_key, read_setting
from tollhouse.catalog.tables import ConnectionRow, SettingRow
from tollhouse.catalog.tiers import require_settings_allowed
from tollhouse.errors import ConflictError, NotFoundError
from tollhouse.storage.scope import PLATFORM_ID
from tollhouse.storage.transaction import Transaction
from tollhouse.tenancy.callers import Caller
from tollhouse.web.schemas import Flag, Input, Output

_MAX_SETTINGS = 1000


class NewSetting(Input):
    key: Annotated[str, Field(min_length=1, max_length=200)]
    value: Annotated[Any, Field(description="A text, or the setting's own JSON type")]
    overridable: Annotated[Flag | None, Field(description="False locks it. Left out, a lock stays as it is")] = None


class Setting(Output):
    key: str
    value: Any
    overridable: bool


class OrchestratorDefaults(Input):
    default_llm_config_id: str | None = None
    default_model_name: str | None = None
    default_max_tokens: int | str | None = None
    default_timeout: float | str | None = None
    default_temperature: float | str | None = None


def find_setting(tx: Transaction, key: str) -> SettingRow | None:
    return tx.scalar(select(SettingRow).where(SettingRow.key == key))


def setting_value(tx: Transaction, key: str) -> Any:
    row = find_setting(tx, key)
    return row and row.value


def put_setting(
    tx: Transaction, caller: Caller, key: str, value: object, overridable: bool | None = None
) -> SettingRow:
    key = normal_key(key)
    _authorize(tx, caller, key)
    level: Level = "platform" if tx.org_id == PLATFORM_ID else "organization"
    value = read_setting(key, value, level)
    if key == "default_llm_config_id":
        require_connection(tx, value)
    row = find_setting(tx, key)
    if row is None:
        if tx.scalars(select(func.count(SettingRow.id))).one() >= _MAX_SETTINGS:
            raise ConflictError(f"There are {_MAX_SETTINGS} settings already, which is the limit. Delete one first.")
        tx.add(row := SettingRow(key=key, overridable=True))
    row.value = value
    if overridable is not None:
        row.overridable = overridable
    return row


def delete_setting(tx: Transaction, caller: Caller, key: str) -> None:
    key = normal_key(key)
    _authorize(tx, caller, key)
    row = find_setting(tx, key) if key.isprintable() else None
    if row is None:
        raise NotFoundError("That setting is not set here.")
    tx.delete(row)


def orchestrator_defaults(tx: Transaction) -> OrchestratorDefaults:
    fields = OrchestratorDefaults.model_fields
    return OrchestratorDefaults(**{field: setting_value(tx, normal_key(field)) for field in fields})


def put_orchestrator_defaults(tx: Transaction, caller: Caller, defaults: OrchestratorDefaults) -> OrchestratorDefaults:
    """A null clears a field. One that is left out stays, since the default model is also set from elsewhere."""
    for field, value in defaults.given().items():
        if value not in (None, ""):
            put_setting(tx, caller, field, value)
        elif find_setting(tx, normal_key(field)):
            delete_setting(tx, caller, field)
    return orchestrator_defaults(tx)


def require_connection(tx: Transaction, connection_id: str) -> ConnectionRow:
    row = tx.require(ConnectionRow, connection_id, "connection")
    if row.is_deleted:
        raise NotFoundError("That connection was deleted.")
    return row


def _authorize(tx: Transaction, caller: Caller, key: str) -> None:
    require_settings_allowed(tx, caller)
    if key.startswith("tier.") and tx.org_id == PLATFORM_ID:
        caller.require("system:tiers:write")
