"""A transaction cannot reach another tenant's rows, however the query is written."""

import pytest
from sqlalchemy import delete, exists, func, insert, select, text, union, update
from sqlalchemy.orm import Mapped, aliased

from tollhouse.config import Config
from tollhouse.errors import NotFoundError
from tollhouse.storage.database import Database
from tollhouse.storage.engines import open_engine
from tollhouse.storage.migrations import migrate
from tollhouse.storage.scope import ALL_TENANTS, SYSTEM, Scope
from tollhouse.storage.tables import Base, PrimaryId, TenantOwned
from tollhouse.storage.transaction import ScopeError

OURS, THEIRS = Scope("ours"), Scope("theirs")


class Note(TenantOwned):
    __tablename__ = "notes"
    id: Mapped[PrimaryId]
    text: Mapped[str]


Base.metadata.remove(Note.__table__)  # not one of the product's tables


@pytest.fixture
def database(tmp_path, database_url):
    database = Database(open_engine(Config(home=tmp_path, database_url=database_url)))
    migrate(database.engine)
    Note.__table__.create(database.engine)
    for scope in (OURS, THEIRS):
        with database.write(scope, SYSTEM) as tx:
            tx.add(Note(id=scope.org_id, text=scope.org_id))
    yield database
    database.engine.dispose()


def texts(database, scope=ALL_TENANTS):
    with database.read(scope) as tx:
        return sorted(tx.scalars(select(Note.text)))


def test_reads_see_their_own_scope_only(database):
    other = aliased(Note)
    with database.read(OURS) as tx:
        assert tx.scalars(select(Note.text)).all() == ["ours"]
        assert tx.scalar(select(func.count()).select_from(Note)) == 1
        assert tx.scalars(select(other.text).select_from(Note).join(other, other.id != Note.id)).all() == []
        assert tx.scalars(select(select(Note.text).subquery())).all() == ["ours"]
        assert tx.scalars(union(select(Note.text), select(other.text))).all() == ["ours"]
        assert not tx.scalar(select(exists(select(Note.id).where(Note.text == "theirs"))))
        with pytest.raises(NotFoundError):
            tx.require(Note, "theirs", "note")
    assert texts(database, THEIRS) == ["theirs"]


def test_bulk_writes_touch_their_own_scope_only(database):
    with database.write(OURS, SYSTEM) as tx:
        tx.execute(update(Note).values(text="changed"))
    assert texts(database) == ["changed", "theirs"]
    with database.write(OURS, SYSTEM) as tx:
        tx.execute(delete(Note))
    assert texts(database) == ["theirs"]


def test_what_cannot_be_confined_is_refused(database):
    statements = [
        text("SELECT * FROM notes"),
        select(Note.__table__),
        select(Note).from_statement(text("SELECT * FROM notes")),
        insert(Note).values(org_id="theirs", text="planted"),
    ]
    for statement in statements:
        with pytest.raises(ScopeError), database.write(OURS, SYSTEM) as tx:
            tx.execute(statement)
    with pytest.raises(ScopeError), database.write(OURS, SYSTEM) as tx:
        tx.add(Note(org_id="theirs", text="planted"))
    with pytest.raises(ScopeError), database.read(OURS) as tx:
        tx.execute(delete(Note))
    assert texts(database) == ["ours", "theirs"]


def test_a_commit_is_announced_and_a_dry_run_is_not(database):
    heard = []
    database.changes.listeners.append(heard.extend)
    with database.write(OURS, SYSTEM, dry_run=True) as tx:
        tx.add(Note(text="draft"))
    assert (heard, texts(database, OURS)) == ([], ["ours"])
    with database.write(OURS, SYSTEM) as tx:
        tx.require(Note, "ours", "note").text = "edited"
    assert heard == ["ours"]
    assert [(change.action, change.before, change.after) for change in tx.changes] == [
        ("update", {"text": "ours"}, {"text": "edited"})
    ]


def test_a_look_at_another_scope_leaves_the_write_whole(database):
    with database.write(OURS, SYSTEM) as tx:
        tx.add(Note(text="new"))
        with tx.reading(THEIRS) as theirs:
            assert theirs.scalars(select(Note.text)).all() == ["theirs"]
        assert tx.get(Note, "theirs") is None
    assert texts(database, OURS) == ["new", "ours"]
