import pytest

from tests.metering.front import nodes_sharing
from tests.metering.stores import REDIS_URL, own_prefix
from tests.rig.postgresql import own_database
from tests.rig.server import Tollhouse


@pytest.fixture
def anyio_backend():
    return "asyncio"


@pytest.fixture
def redis_prefix():
    with own_prefix() as prefix:
        yield prefix


@pytest.fixture(scope="session")
def lone_node(tmp_path_factory):
    """Tests may add tiers, prices and providers to its platform, under names of their own."""
    with Tollhouse(tmp_path_factory.mktemp("lone")) as node:
        yield [node]
    assert "Traceback" not in node.log


@pytest.fixture(scope="session")
def two_nodes(tmp_path_factory):
    folder = tmp_path_factory.mktemp("two")
    with own_database() as url, own_prefix() as prefix, nodes_sharing(folder, url, REDIS_URL, prefix) as nodes:
        yield nodes


@pytest.fixture(params=["lone_node", "two_nodes"])
def nodes(request):
    """One process on SQLite, and then two on PostgreSQL and Redis."""
    return request.getfixturevalue(request.param)


@pytest.fixture
def node(lone_node):
    return lone_node[0]
