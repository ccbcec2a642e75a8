"""Orchestrators, and the central points that give them lasting names."""

import re
from datetime import datetime
from typing import Annotated, Any, Literal

from pydantic import AfterValidator, Field
from sqlalchemy import select

from tollhouse.catalog import revisions, setting_values
from tollhouse.catalog.models import CallSettings
from tollhouse.catalog.settings import require_connection
from tollhouse.catalog.tables import CentralPointRow, OrchestratorRow
from tollhouse.catalog.tiers import require_settings_allowed
from tollhouse.errors import ConflictError
from tollhouse.storage.transaction import Transaction
from tollhouse.tenancy.callers import Caller
from tollhouse.web.schemas import Flag, Input, Name, Output

OperationType = Literal["generic", "validation", "extraction", "rating", "classification", "analysis", "traffic_light"]
Prompt = Annotated[str, Field(max_length=200_000)]


class Operation(Input):
    name: Name
    type: OperationType = "generic"
    prompt: Annotated[Prompt, Field(min_length=1)]
    output_schema: Annotated[dict[str, Any] | None, Field(alias="schema")] = None


def _model_or_default(text: str) -> str | None:
    return None if text.strip() in ("", "default") else setting_values.model_name(text)


def _distinct(operations: list[Operation]) -> list[Operation]:
    if len({operation.name for operation in operations}) < len(operations):
        raise ValueError("each needs a name of its own")
    return operations


def _by_media_type(models: dict[str, str]) -> dict[str, str]:
    checked = {media_type.strip().lower(): setting_values.model_name(name) for media_type, name in models.items()}
    if not all(re.fullmatch(r"[\w.+-]{1,100}(/([\w.+-]{1,100}|\*))?", media_type) for media_type in checked):
        raise ValueError("its keys must be media types, such as application/pdf or image/*")
    return checked


class NewOrchestrator(Input):
    name: Name
    model: Annotated[str, AfterValidator(_model_or_default)] | None = None
    llm_config_id: Annotated[str, AfterValidator(lambda text: text.strip() or None)] | None = None
    system_prompt: Prompt | None = None
    settings_override: CallSettings = Field(default_factory=dict)
    operations: Annotated[list[Operation], Field(max_length=500), AfterValidator(_distinct)] = Field(
        default_factory=list
    )
    model_by_media_type: Annotated[dict[str, str], AfterValidator(_by_media_type)] = Field(default_factory=dict)
    default_run_view: Name | None = None
    is_active: Flag = True


class OrchestratorChange(NewOrchestrator):
    name: Name = ""


class Orchestrator(Output):
    id: str
    name: str
    model: str | None
    llm_config_id: str | None
    system_prompt: str | None
    settings_override: dict[str, Any]
    operations: list[dict[str, Any]]
    model_by_media_type: dict[str, str]
    default_run_view: str | None
    is_active: bool
    revision: int
    created_at: datetime


class CentralPointChange(Input):
    name: Name | None = None
    orchestrator_id: str | None = None


class NewCentralPoint(CentralPointChange):
    name: Name
    orchestrator_id: str


class CentralPoint(Output):
    id: str
    name: str
    orchestrator_id: str
    created_at: datetime


def require_orchestrator(tx: Transaction, orchestrator_id: str) -> OrchestratorRow:
    return tx.require(OrchestratorRow, orchestrator_id, "orchestrator")


def save_orchestrator(tx: Transaction, caller: Caller, row: OrchestratorRow, fields: NewOrchestrator) -> Orchestrator:
    """Creates an orchestrator from a new row, or changes the fields that are given."""
    content = revisions.merged(row, fields, NewOrchestrator)
    if content["settings_override"] and content["settings_override"] != row.settings_override:
        require_settings_allowed(tx, caller)
    if content["llm_config_id"] and (content["is_active"] or content["llm_config_id"] != row.llm_config_id):
        require_connection(tx, content["llm_config_id"])
    revisions.save(tx, row, content)
    return Orchestrator.model_validate(row)


def delete_orchestrator(tx: Transaction, orchestrator_id: str) -> None:
    row = require_orchestrator(tx, orchestrator_id)
    if points := tx.scalars(select(CentralPointRow.name).where(CentralPointRow.orchestrator_id == row.id)).all():
        raise ConflictError(f"The central point {', '.join(points[:20])} points at it. Point that elsewhere first.")
    revisions.discard(tx, row)


def require_central_point(tx: Transaction, point_id: str) -> CentralPointRow:
    return tx.require(CentralPointRow, point_id, "central point")


def save_central_point(tx: Transaction, row: CentralPointRow, fields: CentralPointChange) -> CentralPoint:
    if fields.orchestrator_id is not None:
        row.orchestrator_id = require_orchestrator(tx, fields.orchestrator_id).id
    if fields.name:
        revisions.require_free_name(tx, row, fields.name)
        row.name = fields.name
    tx.add(row)
    tx.flush()
    return CentralPoint.model_validate(row)
