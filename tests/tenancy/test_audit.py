"""What the audit log holds, and what `audit verify` finds."""

import csv
import io
import json
from concurrent.futures import ThreadPoolExecutor
from datetime import UTC, datetime, timedelta
from decimal import Decimal

from sqlalchemy import delete, select, update

from tests.tenancy.commands import run
from tests.tenancy.people import PASSWORD, new_email, new_member, refusal, try_login
from tollhouse.catalog.tables import SettingRow
from tollhouse.storage.scope import ALL_TENANTS, SYSTEM, Scope
from tollhouse.tenancy.audit_verify import verify
from tollhouse.tenancy.rotation import rotate_data_key, rotate_master_key
from tollhouse.tenancy.tables import AuditEntryRow, AuditHeadRow, OrganizationRow
from tollhouse.web.csv_export import csv_chunks


def entries(org, query=""):
    return org.api("GET", f"/audit?{query}")["items"]


def faults(server, tx, org, earlier=None):
    found = verify(tx, server.services.audit_log, earlier or {}).faults
    return [(fault.sequence, fault.problem) for fault in found if fault.org_id == org.id]


def test_an_entry_says_who_when_from_where_and_what(org):
    admin, started = new_member(org, "org_admin"), datetime.now(UTC)
    through_proxy = {"x-forwarded-for": "10.9.9.9, 203.0.113.5"}  # the first is the client's own claim
    org.api("PATCH", "/profile", {"country": "FR", "timezone": "UTC"}, token=admin.token, headers=through_proxy)
    entry, name = entries(org)[0], org.api("GET", "")["name"]
    assert started <= datetime.fromisoformat(entry["created_at"]) <= datetime.now(UTC)
    assert (entry["user_id"], entry["user_email"], entry["address"]) == (admin.id, admin.email, "203.0.113.5")
    assert (entry["action"], entry["object_id"]) == ("organization.update", org.id)
    assert (entry["before"], entry["after"]) == ({"name": name, "country": None}, {"name": name, "country": "FR"})
    actions = ["organization.update", "membership.create", "api_key.create", "organization.create"]
    assert [entry["action"] for entry in entries(org)] == actions


def test_any_services_change_is_entered_with_its_commit_and_not_without(server, org):
    database, before = server.services.database, entries(org)
    with database.write(Scope(org.id), SYSTEM, dry_run=True) as tx:
        tx.add(SettingRow(key="tried", value=1))
    assert org.request("POST", "/members", {"email": new_email()}).status_code == 404
    org.api("PATCH", "/profile", {})
    assert entries(org) == before
    with database.write(Scope(org.id), SYSTEM) as tx:
        tx.add(SettingRow(key="made", value={"é": [0.1, 1e22, -0.0, 10**30, None, "🙂"]}))
    assert entries(org)[0]["action"] == "setting.create"
    with database.read(ALL_TENANTS) as tx:
        assert faults(server, tx, org) == []


def test_logins_are_entered_and_passwords_are_not(server, org):
    user = new_member(org)
    try_login(server, user.email, "a wrong password")
    try_login(server, "typed into the wrong field", "x")
    user.api("PATCH", "/api/me", {"password": "a newer password", "current_password": PASSWORD})
    user.api("POST", "/api/auth/logout")
    log = server.api("GET", "/api/admin/audit?org_id=platform&limit=6")["items"]
    actions = ["login.delete", "user.update", "login.fail", "login.fail", "login.create", "user.create"]
    assert [entry["action"] for entry in log] == actions
    assert log[1]["after"] == {"email": user.email, "password_hash": "[hidden]"}
    assert not any(text in json.dumps(log) for text in ("wrong", "newer", PASSWORD, "argon2"))


def test_the_log_is_filtered_paged_and_exported(server, org, monkeypatch):
    key = org.api("POST", "/api-keys", {"name": "robot", "scopes": ["org:write"]})
    for n in range(4):
        org.api("PATCH", "/profile", {"display_name": f"=Zoë {n}"}, token=key["key"])
    assert len(entries(org, f"api_key_id={key['id']}&object_type=Organization")) == 4
    assert [entry["action"] for entry in entries(org, f"object_id={key['id']}")] == ["api_key.create"]
    everything, today = entries(org), datetime.now(UTC).date()
    assert entries(org, f"from={today - timedelta(1)}T00:00:00+02:00&to={today}&action=") == everything
    assert entries(org, f"from={everything[1]['created_at']}") == everything[:2]
    assert entries(org, f"to={today - timedelta(2)}") == []
    assert entries(org, f"org_id={server.new_org().id}") == everything
    assert entries(org, f"limit=2&cursor={org.api('GET', '/audit?limit=2')['next_cursor']}") == everything[2:4]
    assert refusal(org.request("GET", "/audit?from=yesterday")) == (400, "from")

    monkeypatch.setattr("tollhouse.tenancy.audit_search._EXPORT_PAGE", 3)
    rows = list(csv.DictReader(io.StringIO(org.request("GET", "/audit?format=csv").content.decode("utf-8-sig"))))
    assert [(row["id"], json.loads(row["after"])) for row in rows] == [(e["id"], e["after"]) for e in everything]


def test_text_in_a_csv_never_becomes_a_formula():
    def cell(value):
        return next(csv.reader(io.StringIO(b"".join(csv_chunks([value], [])).decode("utf-8-sig"), newline="")))[0]

    for text in ("=1+1", "+1", "-1", "@SUM(A1)", " =1", "\t=1", "\r=1", "\u200b=1", "\uff1d1", '"=1'):
        assert cell(text).startswith("'"), text
    assert cell("a;=1\n@b") == "a;'=1\n'@b"
    assert [cell(value) for value in (-5, Decimal("-1E-9"), True)] == ["-5", "-0.000000001", "true"]
    assert cell('Zoë, "a-b" x=1 ada@example.com') == 'Zoë, "a-b" x=1 ada@example.com'


def test_the_chain_holds_under_concurrent_writes_rotation_and_erasure(server, org):
    with ThreadPoolExecutor(6) as pool:
        list(pool.map(lambda n: org.api("POST", "/api-keys", {"name": f"key {n}"}), range(24)))
    assert [entry["sequence"] for entry in entries(org)] == list(range(26, 0, -1))
    services = server.services
    rotate_data_key(services.database, services.keyring, org.id, lambda _: None)
    rotate_master_key(services.database, services.keyring)
    server.api("DELETE", f"/api/admin/orgs/{org.id}")
    server.api("POST", f"/api/admin/orgs/{org.id}/erase")
    result = run(server, "audit", "verify")
    assert result.returncode == 0, result
    assert "is intact" in result.stdout
    assert "cannot find" in result.stdout


def test_each_kind_of_tampering_is_found_at_its_place(server, org):
    for n in range(3):
        org.api("PATCH", "/profile", {"display_name": str(n)})
    fourth = entries(org)[1]

    def change(sequence, /, **values):
        return update(AuditEntryRow).filter_by(org_id=org.id, sequence=sequence).values(values)

    def remove(*sequences):
        return delete(AuditEntryRow).where(AuditEntryRow.org_id == org.id, AuditEntryRow.sequence.in_(sequences))

    head = AuditHeadRow.org_id == org.id
    altered = {"after": {}, "before": {}, "user_id": None, "api_key_id": "x", "address": "192.0.2.1", "action": "x"}
    altered |= {"object_type": "x", "object_id": "x", "id": "x", "created_at": datetime.now(UTC), "previous_hash": ""}
    cases = [
        *(([change(3, **{name: value})], 3, "altered") for name, value in altered.items()),
        ([remove(3)], 3, "Entry 3 is missing"),
        ([remove(1, 2)], 1, "Entries 1 to 2 are missing"),
        ([remove(3), change(4, sequence=3), change(5, sequence=4)], 3, "moved"),
        ([change(3, sequence=9), change(4, sequence=3), change(9, sequence=4)], 3, "moved"),
        ([remove(5)], 5, "missing from the end"),
        ([remove(5), update(AuditHeadRow).where(head).values(sequence=4, hash=fourth["hash"])], 4, "end was altered"),
        ([remove(5), delete(AuditHeadRow).where(head)], 4, "end is missing"),
        ([remove(1, 2, 3, 4, 5), delete(AuditHeadRow).where(head)], 0, "whole chain"),
    ]
    for statements, sequence, problem in cases:
        with server.services.database.write(ALL_TENANTS, SYSTEM, dry_run=True) as tx:
            for statement in statements:
                tx.connection().execute(statement)
            first = faults(server, tx, org)[0]
            assert (first[0], problem in first[1]) == (sequence, True), (first, problem)
            # The server's next entry must not make the chain good again.
            tx.get_one(OrganizationRow, org.id).display_name = "later"
            tx.flush()
            server.services.audit_log.record(tx)
            tx.changes.clear()
            assert faults(server, tx, org), problem


def test_the_command_finds_a_rollback_against_an_earlier_check(server, org, tmp_path):
    database = server.services.database
    with database.bulk() as connection:
        old_head = connection.execute(select(AuditHeadRow).filter_by(org_id=org.id)).one()._asdict()
    org.api("POST", "/api-keys", {"name": "to be covered up"})
    saved = tmp_path / "earlier.json"
    saved.write_text(run(server, "audit", "verify", "--json").stdout)
    with database.bulk() as connection:
        connection.execute(delete(AuditEntryRow).filter_by(org_id=org.id, sequence=3))
        connection.execute(update(AuditHeadRow).filter_by(org_id=org.id).values(old_head))
    with database.read(ALL_TENANTS) as tx:
        assert faults(server, tx, org) == []  # as the command's own output warns
    result = run(server, "audit", "verify", "--since", str(saved))
    assert (result.returncode, org.id in result.stdout, "Entry 3 is gone" in result.stdout) == (1, True, True)
