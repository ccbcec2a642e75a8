import pytest


@pytest.fixture
def org(sqlite_server):
    """For what does not depend on the database. A test that does asks for `server`, and makes its own."""
    return sqlite_server.new_org()
