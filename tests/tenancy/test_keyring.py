"""The life of a secret: sealed to its row, rotated beside a running server, and erased."""

import base64
import json
import os
import signal
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor

import pytest
from sqlalchemy import delete, inspect, select, update

from tests.rig.server import InProcess
from tests.rig.waiting import eventually
from tests.tenancy.commands import run
from tests.tenancy.people import new_member, unique
from tollhouse.catalog.tables import ConnectionRow
from tollhouse.errors import UnavailableError
from tollhouse.storage.keyring import DataKeyRow, UnsealError
from tollhouse.storage.scope import ALL_TENANTS, PLATFORM_ID, SYSTEM, Scope
from tollhouse.tenancy.rotation import rotate_data_key


@pytest.fixture
def no_other_secrets(server):
    with server.services.database.bulk() as connection:
        connection.execute(delete(ConnectionRow))


def store(server, org_id, secret):
    with server.services.database.write(Scope(org_id), SYSTEM) as tx:
        row = ConnectionRow(name="stored", slug=unique("stored"), provider="openai")
        row.secret = server.services.keyring.seal(tx, row, "secret", secret.encode())
        tx.add(row)
    return row


def unsealed(server, row):
    with server.services.database.read(ALL_TENANTS) as tx:
        return server.services.keyring.unseal(tx, row, "secret").decode()


def stored(server, row):
    with server.services.database.read(Scope(row.org_id)) as tx:
        return server.services.keyring.unseal(tx, tx.get_one(ConnectionRow, row.id), "secret").decode()


def wrapped_keys(server, org_id):
    with server.services.database.read(Scope(org_id)) as tx:
        return tx.scalars(select(DataKeyRow.wrapped).where(DataKeyRow.purpose == "data")).all()


def on_disk(server):
    """Read by another process: closing a file here would release the locks that this one's SQLite holds on it."""
    return subprocess.run(["cat", *server.home.glob("tollhouse.db*"), os.devnull], capture_output=True).stdout


def new_master_key():
    return base64.b64encode(os.urandom(32)).decode()


def test_a_ciphertext_decrypts_in_its_own_row_alone_and_only_unchanged(server, org):
    row, neighbour, other = store(server, org.id, "ours"), store(server, org.id, "x"), server.new_org()
    store(server, other.id, "theirs")
    assert unsealed(server, row) == "ours"
    flipped = [row.secret[:i] + bytes([row.secret[i] ^ 1]) + row.secret[i + 1 :] for i in range(len(row.secret))]
    for org_id, row_id, sealed in [
        (org.id, neighbour.id, row.secret),
        (other.id, row.id, row.secret),
        (PLATFORM_ID, row.id, row.secret),
        *((org.id, row.id, damaged) for damaged in (*flipped, row.secret[:-1], row.secret[:17], b"")),
    ]:
        with pytest.raises(UnsealError):
            unsealed(server, ConnectionRow(org_id=org_id, id=row_id, secret=sealed))


def test_a_data_key_copied_to_another_organization_does_not_unwrap(server, org):
    row = store(server, server.new_org().id, "theirs")
    with server.services.database.write(ALL_TENANTS, SYSTEM, dry_run=True) as tx:
        tx.execute(update(DataKeyRow).where(DataKeyRow.org_id == row.org_id).values(org_id=org.id))
        with pytest.raises(UnsealError):
            server.services.keyring.seal(tx, ConnectionRow(org_id=org.id), "secret", b"ours")


@pytest.mark.usefixtures("no_other_secrets")
@pytest.mark.parametrize("which", ["master", "data"])
def test_a_rotation_killed_at_any_step_loses_nothing(server, org, which):
    rows = [store(server, owner, f"secret {n}") for n, owner in enumerate([org.id] * 5 + [PLATFORM_ID])]
    master_key, data_keys = (server.home / "master.key").read_text(), wrapped_keys(server, org.id)
    arguments = ["--org", org.api("GET", "")["domain"]] if which == "data" else []
    command = [sys.executable, "-m", "tests.tenancy.killed_rotation", *arguments]
    result = subprocess.run(command, env=server.variables, capture_output=True, text=True, timeout=120)
    runs = [json.loads(line) for line in result.stdout.splitlines()]

    assert [ended["status"] for ended in runs] == [-signal.SIGKILL] * max(len(runs) - 1, 6) + [0], result.stderr
    secrets = [f"secret {n}" for n in range(6)]
    assert all(ended["secrets"] == secrets for ended in runs)
    assert [stored(server, row) for row in rows] == secrets  # by the server that ran all along
    assert ((server.home / "master.key").read_text() != master_key) == (which == "master")
    assert [(file.name, file.stat().st_mode & 0o777) for file in server.home.glob("master*")] == [("master.key", 0o600)]
    assert len(wrapped_keys(server, org.id)) == 1
    assert data_keys[0] not in on_disk(server)
    if which == "data":
        with pytest.raises(UnsealError, match="data key is gone"):
            unsealed(server, rows[0])
    assert server.request("GET", "/api/permissions", token=org.key).status_code == 200


def test_secrets_are_read_and_written_while_their_key_is_rotated(server, org):
    services, rows = server.services, [store(server, org.id, "0")]

    def rotate():
        return [rotate_data_key(services.database, services.keyring, org.id, lambda _: None) for _ in range(12)]

    with ThreadPoolExecutor(2) as pool:
        rotations = [pool.submit(rotate) for _ in range(2)]
        while not all(rotation.done() for rotation in rotations):
            assert [stored(server, rows[0]) for _ in range(10)] == ["0"] * 10
            rows.append(store(server, org.id, str(len(rows))))
    assert not any(done.unreadable for rotation in rotations for done in rotation.result())
    assert [stored(server, row) for row in rows] == [str(n) for n in range(len(rows))]


def test_a_reader_that_began_before_a_rotation_still_reads_after_it(server, org):
    services, row = server.services, store(server, org.id, "kept")
    old = wrapped_keys(server, org.id)
    with ThreadPoolExecutor(1) as pool, services.database.read(Scope(org.id)) as tx:
        row = tx.get_one(ConnectionRow, row.id)
        pool.submit(rotate_data_key, services.database, services.keyring, org.id, lambda _: None)
        eventually(lambda: old[0] not in wrapped_keys(server, org.id))
        assert services.keyring.unseal(tx, row, "secret") == b"kept"


@pytest.mark.usefixtures("no_other_secrets")
def test_a_damaged_secret_does_not_stop_a_rotation(server):
    good, bad = store(server, PLATFORM_ID, "good"), store(server, PLATFORM_ID, "bad")
    with server.services.database.bulk() as connection:
        connection.execute(update(ConnectionRow).where(ConnectionRow.id == bad.id).values(secret=b"rubbish"))
    result = json.loads(run(server, "keys", "rotate", "--platform", "--json").stdout)
    assert (result["secrets"], result["unreadable"], stored(server, good)) == (1, 1, "good")


def test_a_command_knows_every_table_so_that_no_secret_is_missed(server):
    program = "import tollhouse.cli.stores, tollhouse.storage.tables as t; print(*t.Base.metadata.tables)"
    known = subprocess.run([sys.executable, "-c", program], capture_output=True, text=True).stdout.split()
    assert {*known, "alembic_version"} == set(inspect(server.services.database.engine).get_table_names())


def test_after_erasure_the_database_and_the_master_key_read_nothing(server, org):
    row, spared, member = store(server, org.id, "theirs"), store(server, server.new_org().id, "kept"), new_member(org)
    [data_key], path = wrapped_keys(server, org.id), f"/api/admin/orgs/{org.id}"
    is_sqlite = server.services.database.engine.name == "sqlite"
    assert (data_key in on_disk(server)) == is_sqlite
    assert server.request("POST", f"{path}/erase").status_code == 409
    server.api("DELETE", path)
    assert unsealed(server, row) == "theirs"

    erased = server.api("POST", f"{path}/erase")
    with pytest.raises(UnsealError, match="data key is gone"):
        unsealed(server, row)
    assert data_key not in on_disk(server)
    assert row.secret not in on_disk(server)
    assert stored(server, spared) == "kept"
    assert server.api("POST", f"{path}/erase") == erased
    assert server.request("PATCH", path, {"is_deleted": False}).status_code == 409
    assert server.request("GET", "/api/permissions", token=org.key).status_code == 401
    assert member.api("GET", "/api/orgs")["items"] == []
    first = server.api("GET", f"/api/admin/audit?org_id={org.id}&action=organization.erase")["items"][-1]
    assert first["before"]["rows"].items() >= {"connections": 1, "data_keys": 1, "memberships": 1}.items()


def test_a_master_key_from_the_environment_is_rotated_to_one_that_the_operator_gives(tmp_path):
    old, new = new_master_key(), new_master_key()
    with InProcess(tmp_path, TOLLHOUSE_MASTER_KEY=f"{old}\n") as server:
        org = server.new_org()
        row = store(server, org.id, "kept")
        assert "TOLLHOUSE_NEXT_MASTER_KEY" in run(server, "keys", "rotate").stderr
        assert "Wrapped" in run(server, "keys", "rotate", TOLLHOUSE_NEXT_MASTER_KEY=new).stdout
        with pytest.raises(UnavailableError, match="Restart"):  # and above all, it wraps nothing with the old key
            store(server, server.new_org().id, "refused")
    assert list(server.home.glob("master*")) == []
    refused = server.run("serve", "--port", "0")
    assert refused.returncode == 1
    assert "TOLLHOUSE_MASTER_KEY is not the one" in refused.stderr
    assert old not in refused.stderr
    for variables in ({"TOLLHOUSE_MASTER_KEY": old, "TOLLHOUSE_NEXT_MASTER_KEY": new}, {"TOLLHOUSE_MASTER_KEY": new}):
        with InProcess(tmp_path, **variables) as server:
            assert stored(server, row) == "kept"
            server.api("GET", "/api/permissions", token=org.key)
