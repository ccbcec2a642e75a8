"""A document or a run is its owner's. Whoever may read the organization's orchestrators sees everyone's."""

from typing import Final, TypeVar

from sqlalchemy import Select, select

from tollhouse.errors import NotFoundError
from tollhouse.runs.tables import DocumentRow, RunRow
from tollhouse.storage.transaction import Transaction
from tollhouse.tenancy.callers import Caller

SEES_ALL: Final = "org:orchestrators:read"
CHANGES_ALL: Final = "org:orchestrators:write"

Owned = TypeVar("Owned", DocumentRow, RunRow)


def visible(table: type[Owned], caller: Caller) -> Select[Owned]:
    return select(table) if caller.may(SEES_ALL) else select(table).where(table.owner_id == caller.owner_id)


def require(tx: Transaction, table: type[Owned], caller: Caller, row_id: str, *, to_change: bool = False) -> Owned:
    noun = table.__tablename__.removesuffix("s")
    row = tx.require(table, row_id.strip().lower(), noun)
    if row.owner_id != caller.owner_id:
        if not caller.may(SEES_ALL):
            raise NotFoundError(f"There is no {noun} with that id here.")
        if to_change:
            caller.require(CHANGES_ALL)
    return row
