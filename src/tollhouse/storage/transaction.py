"""A database session that cannot leave its scope, and that knows what it changed."""

from dataclasses import dataclass
from typing import Any, Literal, TypeVar

from sqlalchemy import Connection, Engine, event, inspect
from sqlalchemy.orm import ORMExecuteState, Session, with_loader_criteria

from tollhouse.errors import NotFoundError
from tollhouse.storage.scope import Actor, Scope
from tollhouse.storage.tables import Base, TenantOwned

Row = TypeVar("Row", bound=Base)


class ScopeError(RuntimeError):
    """A bug: code reached past its transaction's scope."""


@dataclass(frozen=True, slots=True)
class Change:
    """One row's change. `before` and `after` hold the columns that differ, secrets included."""

    row: Base
    action: Literal["create", "update", "delete"]
    before: dict[str, Any]
    after: dict[str, Any]


class Transaction(Session):
    def __init__(self, bind: Engine | Connection, scope: Scope, actor: Actor | None) -> None:
        super().__init__(bind, expire_on_commit=False)
        self.scope = scope
        self.actor = actor  # None in a transaction that only reads
        self.changes: list[Change] = []  # of rows; bulk statements are not in it
        self.topics: set[str] = set()  # announced after the commit; add those that a bulk statement touches

    @property
    def org_id(self) -> str:
        if self.scope.org_id is None:
            raise ScopeError("this needs the scope of one organization or of the platform")
        return self.scope.org_id

    def reading(self, scope: Scope) -> "Transaction":
        """A look at another scope, for a `with` block. It shares this connection, so it sees unfinished writes."""
        self.flush()
        return Transaction(self.connection(), scope, actor=None)

    def require(self, table: type[Row], row_id: str, noun: str) -> Row:
        """The row with this id. Another tenant's is as absent as one that never was."""
        row = self.get(table, row_id) if row_id.isprintable() else None
        if row is None:
            raise NotFoundError(f"There is no {noun} with that id here.")
        return row


@event.listens_for(Transaction, "do_orm_execute")
def _confine_statement(state: ORMExecuteState) -> None:
    tx = state.session
    assert isinstance(tx, Transaction)
    if tx.actor is None and not state.is_select:
        raise ScopeError("a reading transaction cannot write")
    org_id = tx.scope.org_id
    if org_id is None:
        return
    if not state.is_orm_statement or state.is_insert or state.is_from_statement:
        raise ScopeError("a statement that cannot be confined to a scope; use the mapped classes")
    criteria = with_loader_criteria(TenantOwned, lambda table: table.org_id == org_id, include_aliases=True)
    state.statement = state.statement.options(criteria)


@event.listens_for(Transaction, "before_flush")
def _confine_rows(tx: Transaction, *_: object) -> None:
    if tx.actor is None:
        raise ScopeError("a reading transaction cannot write")
    for row in (*tx.new, *tx.dirty, *tx.deleted):
        if isinstance(row, TenantOwned):
            row.org_id = row.org_id or tx.org_id
            if tx.scope.org_id not in (None, row.org_id):
                raise ScopeError(f"a {type(row).__name__} of another tenant")


@event.listens_for(Transaction, "after_flush")
def _record_changes(tx: Transaction, *_: object) -> None:
    changes = [
        *(Change(row, "create", {}, _columns(row)) for row in tx.new),
        *(change for row in tx.dirty if (change := _update_of(row)).after),
        *(Change(row, "delete", _columns(row), {}) for row in tx.deleted),
    ]
    tx.changes += changes
    tx.topics.update(topic for change in changes for topic in change.row.topics())


def _columns(row: Base) -> dict[str, Any]:
    state = inspect(row)
    return {column.key: state.dict.get(column.key) for column in state.mapper.column_attrs}


def _update_of(row: Base) -> Change:
    state, before, after = inspect(row), {}, {}
    for column in state.mapper.column_attrs:
        history = state.attrs[column.key].history
        if history.added:
            before[column.key] = history.deleted[0] if history.deleted else None
            after[column.key] = history.added[0]
    return Change(row, "update", before, after)
