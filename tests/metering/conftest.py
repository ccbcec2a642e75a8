import pytest

from tests.metering.stores import own_prefix


@pytest.fixture
def anyio_backend():
    return "asyncio"


@pytest.fixture
def redis_prefix():
    with own_prefix() as prefix:
        yield prefix
