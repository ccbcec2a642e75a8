import pytest

from tests.doors.gateway import Gateway
from tests.rig.provider import Provider
from tests.rig.replies import answering


@pytest.fixture(scope="module")
def module_gateway(sqlite_server):
    provider = Provider()
    yield Gateway(sqlite_server, provider)
    provider.close()


@pytest.fixture
def gateway(module_gateway):
    module_gateway.provider.received.clear()
    module_gateway.provider.answer(answering("Hi"))
    return module_gateway
