from contextlib import nullcontext
from unittest import mock

import pytest
from pwdlib.hashers.argon2 import Argon2Hasher

from tests.conftest import DATABASES
from tests.rig.postgresql import own_database
from tests.rig.server import InProcess


@pytest.fixture(scope="module", params=DATABASES)
def server(request, tmp_path_factory):
    """One module's own, in this process. It trusts X-Forwarded-For, so a test can come from any address."""
    quick = Argon2Hasher(memory_cost=8, time_cost=1, parallelism=1)  # these tests make hundreds of users
    with own_database() if request.param == "postgresql" else nullcontext() as url:
        variables = {"TOLLHOUSE_DATABASE_URL": url, "TOLLHOUSE_TRUSTED_PROXIES": "127.0.0.1"}
        with (
            mock.patch("tollhouse.tenancy.passwords._hasher", quick),
            InProcess(tmp_path_factory.mktemp("own"), **variables) as server,
        ):
            yield server
