from contextlib import nullcontext

import pytest

from tests.conftest import DATABASES
from tests.rig.postgresql import own_database
from tests.rig.server import InProcess


@pytest.fixture(scope="module", params=DATABASES)
def own_server(request, tmp_path_factory):
    """One module's own, in this process. It trusts X-Forwarded-For, so a test can come from any address."""
    with own_database() if request.param == "postgresql" else nullcontext() as url:
        variables = {"TOLLHOUSE_DATABASE_URL": url, "TOLLHOUSE_TRUSTED_PROXIES": "127.0.0.1"}
        with InProcess(tmp_path_factory.mktemp("own"), **variables) as server:
            yield server
