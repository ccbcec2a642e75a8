"""Named models."""

from datetime import datetime
from graphlib import CycleError, TopologicalSorter
from typing import Annotated, Any

from pydantic import AfterValidator, BeforeValidator, Field
from sqlalchemy import select

from tollhouse import typed
from tollhouse.catalog import revisions, setting_values
from tollhouse.catalog.setting_keys import read_call_settings
from tollhouse.catalog.settings import find_setting, put_setting, setting_value
from tollhouse.catalog.tables import ModelRow
from tollhouse.catalog.tiers import require_settings_allowed
from tollhouse.errors import ConflictError, InvalidError
from tollhouse.routing.snapshot import Strategy
from tollhouse.storage.scope import PLATFORM
from tollhouse.storage.transaction import Transaction
from tollhouse.tenancy.callers import Caller
from tollhouse.web.schemas import Flag, Input, Name, Output

_MAX_MODELS = 500

ModelName = Annotated[str, AfterValidator(setting_values.model_name)]
CallSettings = Annotated[dict[str, Any], AfterValidator(read_call_settings)]


class Target(Input):
    model: ModelName
    weight: Annotated[float, Field(ge=0, le=1_000_000), BeforeValidator(typed.number)] = 1


TargetOrName = Annotated[Target, BeforeValidator(lambda given: {"model": given} if isinstance(given, str) else given)]
Targets = Annotated[list[TargetOrName], Field(min_length=1, max_length=16)]


class ModelContent(Input):
    """What a revision keeps."""

    name: ModelName
    display_name: Name | None = None
    targets: Targets
    strategy: Annotated[Strategy, BeforeValidator(lambda text: str(text).strip().lower())] = Strategy.ORDERED
    fallbacks: Annotated[list[ModelName], Field(max_length=16)] = Field(default_factory=list)
    defaults: CallSettings = Field(default_factory=dict)
    capabilities: Annotated[dict[str, Any], AfterValidator(setting_values.capabilities)] = Field(default_factory=dict)
    is_active: Flag = True


class NewModel(ModelContent):
    is_default: Flag = False


class ModelChange(NewModel):
    name: ModelName = ""
    targets: Targets = Field(default_factory=list)


class Model(Output):
    id: str
    name: str
    display_name: str | None
    targets: list[dict[str, Any]]
    strategy: Strategy
    fallbacks: list[str]
    defaults: dict[str, Any]
    capabilities: dict[str, Any]
    is_active: bool
    is_default: bool = False
    revision: int
    created_at: datetime


class AvailableModel(Output):
    id: str
    name: str
    display_name: str | None
    capabilities: dict[str, Any]
    is_default: bool = False


class AvailableModels(Output):
    source: Annotated[str, Field(examples=["organization", "global"])]
    models: list[AvailableModel]
    default_model_id: str | None


def present_model(tx: Transaction, row: ModelRow) -> Model:
    return Model.model_validate(row).model_copy(update={"is_default": setting_value(tx, "default_model") == row.name})


def require_model(tx: Transaction, model_id: str) -> ModelRow:
    return tx.require(ModelRow, model_id, "model")


def save_model(tx: Transaction, caller: Caller, row: ModelRow, fields: ModelContent) -> Model:
    """Creates a model from a new row, or changes the fields that are given."""
    require_settings_allowed(tx, caller)
    others = {other.name: other.fallbacks for other in tx.scalars(select(ModelRow)) if other is not row}
    if row.id is None and len(others) >= _MAX_MODELS:
        raise ConflictError(f"There are {_MAX_MODELS} named models already, which is the limit. Delete one first.")
    was_default = row.id is not None and setting_value(tx, "default_model") == row.name
    content = revisions.merged(row, fields, ModelContent)
    if content["strategy"] == Strategy.WEIGHTED and not any(target["weight"] for target in content["targets"]):
        raise InvalidError("targets: at least one needs a weight above 0.", field="targets")
    _refuse_loop(others | {content["name"]: content["fallbacks"]})
    revisions.save(tx, row, content)

    is_default = fields.given().get("is_default", was_default)
    if is_default and row.is_active:
        put_setting(tx, caller, "default_model", row.name)
    elif is_default and not was_default:
        raise InvalidError("is_default: an inactive model cannot be the default.", field="is_default")
    elif was_default:
        tx.delete(find_setting(tx, "default_model"))
    return present_model(tx, row)


def delete_model(tx: Transaction, model_id: str) -> None:
    row = require_model(tx, model_id)
    if (default := find_setting(tx, "default_model")) and default.value == row.name:
        tx.delete(default)
    revisions.discard(tx, row)


def available_models(tx: Transaction) -> AvailableModels:
    """What a picker offers: the organization's own models if it has any, else the platform's."""
    active = select(ModelRow).where(ModelRow.is_active).order_by(ModelRow.id)
    own = tx.scalars(active).all()
    with tx.reading(PLATFORM) as platform:
        rows = own or platform.scalars(active).all()
        platforms = find_setting(platform, "default_model")
    is_locked = platforms and not platforms.overridable
    default = (None if is_locked else setting_value(tx, "default_model")) or (platforms and platforms.value)
    models = [AvailableModel.model_validate(row).model_copy(update={"is_default": row.name == default}) for row in rows]
    default_id = next((model.id for model in models if model.is_default), None)
    return AvailableModels(source="organization" if own else "global", models=models, default_model_id=default_id)


def _refuse_loop(fallbacks: dict[str, list[str]]) -> None:
    try:
        TopologicalSorter(fallbacks).prepare()
    except CycleError as error:
        loop = " -> ".join(reversed(error.args[1]))
        raise InvalidError(f"fallbacks: they would form a loop: {loop}.", field="fallbacks") from None
