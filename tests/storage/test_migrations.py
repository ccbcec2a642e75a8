from concurrent.futures import ThreadPoolExecutor

import pytest
from alembic.autogenerate import compare_metadata
from alembic.migration import MigrationContext
from sqlalchemy import text

import tollhouse.server.management  # noqa: F401 (declares every table)
from tests.rig.server import Tollhouse
from tollhouse.config import Config
from tollhouse.errors import StartupError
from tollhouse.storage.engines import open_engine
from tollhouse.storage.migrations import migrate
from tollhouse.storage.tables import Base


@pytest.fixture
def engine(tmp_path, database_url):
    engine = open_engine(Config(home=tmp_path, database_url=database_url))
    migrate(engine)
    yield engine
    engine.dispose()


def test_the_migrations_make_exactly_the_declared_tables(engine):
    with engine.connect() as connection:
        assert compare_metadata(MigrationContext.configure(connection), Base.metadata) == []


def test_a_database_from_a_newer_release_is_refused(engine):
    with engine.begin() as connection:
        connection.execute(text("UPDATE alembic_version SET version_num = '9999'"))
    with pytest.raises(StartupError, match="newer Tollhouse"):
        migrate(engine)


@pytest.mark.parametrize("database_url", ["postgresql"], indirect=True)
def test_servers_that_start_together_set_up_once(tmp_path, database_url):
    shared = {"TOLLHOUSE_DATABASE_URL": database_url, "TOLLHOUSE_MASTER_KEY": "A" * 43 + "="}
    servers = [Tollhouse(tmp_path / str(number), **shared) for number in range(3)]
    try:
        with ThreadPoolExecutor(3) as pool:
            list(pool.map(Tollhouse.start, servers))
        assert sum("first start" in server.log for server in servers) == 1
        assert [len(server.api("GET", "/api/orgs")["items"]) for server in servers] == [1, 1, 1]
    finally:
        for server in servers:
            server.stop()
