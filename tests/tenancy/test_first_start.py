"""The first start, what outlives a restart, and the way back in for an operator."""

import json
import threading
from concurrent.futures import ThreadPoolExecutor

import pytest

from tests.rig.server import InProcess
from tests.rig.waiting import eventually
from tests.tenancy.commands import run
from tests.tenancy.people import try_login
from tollhouse.config import Config
from tollhouse.errors import StartupError
from tollhouse.storage.database import Database
from tollhouse.storage.engines import open_engine
from tollhouse.storage.keyring import Keyring
from tollhouse.storage.migrations import migrate
from tollhouse.tenancy.first_start import first_start
from tollhouse.tenancy.passwords import Passwords
from tollhouse.tenancy.tokens import Tokens


def start(config, together=None):
    database = Database(open_engine(config))
    try:
        migrate(database.engine) if together is None else together.wait()
        tokens = Tokens(Keyring(database, config))
        return first_start(database, config, tokens, Passwords()), tokens
    finally:
        database.engine.dispose()


def test_of_several_that_start_together_one_sets_up_and_all_share_its_keys(tmp_path, database_url):
    config, together = Config(home=tmp_path, database_url=database_url), threading.Barrier(4)
    migrate(engine := open_engine(config))
    engine.dispose()
    with ThreadPoolExecutor(4) as pool:
        results = list(pool.map(lambda _: start(config, together), range(4)))
    [printed] = [printed for printed, _ in results if printed]
    assert all(tokens.is_genuine(printed.api_key) for _, tokens in results)
    assert printed.api_key not in repr(printed)


def test_what_the_first_start_prints_works_and_outlives_a_restart(tmp_path):
    variables = {"TOLLHOUSE_ADMIN_EMAIL": "Root@Example.com", "TOLLHOUSE_ADMIN_PASSWORD": None}
    with InProcess(tmp_path, **variables) as server:
        printed = server.services.first_start
        token = server.login("root@example.com", printed.password)
    with InProcess(tmp_path, **variables) as server:
        assert server.services.first_start is None
        [org] = server.api("GET", "/api/me/orgs", token=token)["items"]
        assert (org["org_id"], org["domain"], org["role"]) == (printed.org_id, "default", "org_admin")
        assert server.api("GET", f"/api/orgs/{printed.org_id}", token=token)["tier"] == "unlimited"
        server.api("GET", "/api/permissions", token=printed.api_key)

        try_login(server, "root@example.com", "wrong", address="192.0.2.7")
        [entry] = server.api("GET", "/api/admin/audit?action=login.fail", token=token)["items"]
        assert entry["address"] == "127.0.0.1"  # no proxy is trusted, so the header is not


@pytest.mark.parametrize(
    ("setting", "message"),
    [
        ({"admin_email": "root"}, "TOLLHOUSE_ADMIN_EMAIL: must be an email address"),
        ({"admin_password": "hunter2"}, "TOLLHOUSE_ADMIN_PASSWORD: .* at least 8"),
        ({"master_key": "c2hvcnQ="}, "TOLLHOUSE_MASTER_KEY must hold a master key: 32 bytes in base64"),
        ({"master_key": "pässword"}, "TOLLHOUSE_MASTER_KEY must hold"),
    ],
)
def test_a_bad_variable_is_named_and_the_next_start_is_still_the_first(tmp_path, setting, message):
    with pytest.raises(StartupError, match=message):
        start(Config(home=tmp_path, **setting))
    assert start(Config(home=tmp_path, admin_password="chosen by the operator"))[0].password is None


def test_a_lost_master_key_stops_the_start_and_is_not_replaced(tmp_path):
    start(Config(home=tmp_path))
    (tmp_path / "master.key").unlink()
    with pytest.raises(StartupError, match="master key is missing"):
        start(Config(home=tmp_path))
    assert not (tmp_path / "master.key").exists()


def test_an_operator_resets_a_password_beside_the_running_server(tmp_path, database_url):
    with InProcess(tmp_path, TOLLHOUSE_DATABASE_URL=database_url) as server:
        server.api("GET", "/api/me")
        printed = json.loads(run(server, "users", "reset-password", "ADMIN@example.com", "--json").stdout)
        server.login(server.EMAIL, printed["password"])
        eventually(lambda: server.request("GET", "/api/me").status_code == 401)
        typed = run(server, "users", "reset-password", server.EMAIL, "--password-stdin", stdin="typed by hand\r\n")
        assert "typed by hand" not in typed.stdout + typed.stderr
        server.login(server.EMAIL, "typed by hand")


def test_a_command_in_the_wrong_folder_sets_nothing_up(tmp_path):
    result = run(InProcess(tmp_path), "audit", "verify")
    assert (result.returncode, "TOLLHOUSE_HOME" in result.stderr) == (1, True)
    assert list(tmp_path.iterdir()) == []
