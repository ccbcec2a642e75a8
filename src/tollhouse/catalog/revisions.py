"""The history of named models and orchestrators."""

from datetime import datetime
from typing import Any, TypeVar

from pydantic import BaseModel, ValidationError
from sqlalchemy import Select, delete, select

from tollhouse.catalog.tables import CentralPointRow, ModelRow, OrchestratorRow, RevisionRow
from tollhouse.errors import ConflictError, InvalidError, NotFoundError
from tollhouse.storage.transaction import Transaction
from tollhouse.web.schemas import Output

Subject = ModelRow | OrchestratorRow
Fields = TypeVar("Fields", bound=BaseModel)


class Revision(Output):
    revision: int
    content: dict[str, Any]
    user_id: str | None
    created_at: datetime


class Difference(Output):
    field: str
    before: Any
    after: Any


class Comparison(Output):
    changes: list[Difference]


def merged(row: Subject, fields: BaseModel, content: type[BaseModel]) -> dict[str, Any]:
    """The content of a new row, or that of a saved one with the given fields over it."""
    names = set(content.model_fields)
    saved = {name: getattr(row, name) for name in content.model_fields} if row.id else {}
    return saved | fields.model_dump(
        mode="json", by_alias=True, include=names & fields.model_fields_set if row.id else names
    )


def save(tx: Transaction, row: Subject, content: dict[str, Any]) -> None:
    """Gives a new or saved row this content. A save that changes nothing makes no revision."""
    if row.id and all(getattr(row, field) == value for field, value in content.items()):
        return
    require_free_name(tx, row, content["name"])
    for field, value in content.items():
        setattr(row, field, value)
    row.revision = (row.revision or 0) + 1
    tx.add(row)
    tx.flush()
    tx.add(
        RevisionRow(subject_id=row.id, revision=row.revision, content=content, user_id=tx.actor and tx.actor.user_id)
    )


def discard(tx: Transaction, row: Subject) -> None:
    tx.execute(delete(RevisionRow).where(RevisionRow.subject_id == row.id))
    tx.delete(row)


def require_free_name(tx: Transaction, row: Subject | CentralPointRow, name: str) -> None:
    table = type(row)
    if name != row.name and tx.scalar(select(table.id).where(table.name == name)):
        raise ConflictError(f"name: '{name}' is taken. Choose another.", field="name")


def revisions_of(row: Subject) -> Select[RevisionRow]:
    return select(RevisionRow).where(RevisionRow.subject_id == row.id)


def content_at(tx: Transaction, row: Subject, revision: int) -> dict[str, Any]:
    if not 1 <= revision <= row.revision:
        raise NotFoundError(f"There is no such revision. They run from 1 to {row.revision}.")
    return tx.scalars(revisions_of(row).where(RevisionRow.revision == revision)).one().content


def fields_at(tx: Transaction, row: Subject, revision: int, fields: type[Fields]) -> Fields:
    """For restoring. It is checked like any new input, since the rules may have changed meanwhile."""
    try:
        return fields.model_validate(content_at(tx, row, revision))
    except ValidationError as error:
        fault = error.errors()[0]
        raise InvalidError(f"That revision is no longer valid. {fault['loc'][0]}: {fault['msg']}.") from None


def compare(tx: Transaction, row: Subject, older: int, newer: int | None) -> Comparison:
    before, after = content_at(tx, row, older), content_at(tx, row, row.revision if newer is None else newer)
    changed = (field for field in before | after if before.get(field) != after.get(field))
    return Comparison(changes=[Difference(field=f, before=before.get(f), after=after.get(f)) for f in changed])
