import csv
import io
import json
import random
import statistics
import tracemalloc
from collections import Counter
from datetime import UTC, date, datetime, timedelta
from decimal import Decimal

import pytest

from tests.metering.direct import Tenant, open_services
from tests.metering.front import DIME, call, new_key, platform_model, priced_org, total_cost
from tests.rig.provider import Reply
from tests.tenancy.people import new_member, new_user, refusal
from tollhouse.ids import new_id
from tollhouse.metering import events, recording, reports
from tollhouse.metering.facts import Attempt, Entry, Status
from tollhouse.metering.fields import Days

FORMULA = '=HYPERLINK("http://example.com","x")'


@pytest.fixture
def busy(nodes, provider):
    """Five calls: three on its own key, of which one fails and one has no price, and two on the platform's."""
    org, shared = priced_org(nodes[0], provider, "Pacific/Kiritimati"), platform_model(nodes[0], provider, region="eu")
    org.api("POST", "/orchestrators", {"name": "agent", "model": shared})
    provider.answer(DIME, Reply({"error": {"message": "down"}}, 500), DIME)
    call(
        org, headers={"x-tollhouse-agent": FORMULA, "x-tollhouse-execution": "run-1", "x-tollhouse-request-type": "qa"}
    )
    call(org, headers={"x-tollhouse-execution": "run-1"})
    call(org, "own/unpriced", key=new_key(org)["key"])
    call(org, shared, key=new_member(org).token, headers={"x-org-id": org.id})
    org.set("allowed_regions", ["eu"])
    call(org, "@orchestrator/agent")
    assert len(org.ledger(5)) == 5
    return org


def table(reply):
    assert reply.headers["content-type"].startswith("text/csv")
    return list(csv.DictReader(io.StringIO(reply.content.decode("utf-8-sig"))))


def test_every_grouping_adds_up_to_the_rows(busy):
    rows = busy.ledger()
    columns = {"user": "user_id", "key": "api_key_id", "orchestrator": "orchestrator_id"}
    for grouping in "model", "provider", "user", "key", "orchestrator", "service", "is_byok":
        report = busy.api("GET", f"/usage?group_by={grouping}")
        assert {item[grouping]: item["calls"] for item in report["items"]} == Counter(
            row[columns.get(grouping, grouping)] for row in rows
        )
        total = report["total"]
        assert (total["calls"], total["errors"], total["unpriced_calls"], total["total_tokens"]) == (5, 1, 1, 440)
        assert Decimal(total["cost"]) == total_cost(row for row in rows if row["cost"]) == Decimal("0.3")
    assert {item["name"] for item in busy.api("GET", "/usage?group_by=orchestrator")["items"]} == {"agent", None}
    assert {row["model"]: row["cost"] for row in table(busy.request("GET", "/usage?group_by=model&format=csv"))}[
        "unpriced"
    ] == ""


def test_the_statement_and_the_compliance_report_say_whose_key_and_where(busy):
    statement = busy.api("GET", "/statement")
    assert (statement["platform_cost"], statement["byok_cost"]) == ("0.2", "0.1")
    lines = table(busy.request("GET", f"/statement?month={statement['month']}&format=csv"))
    assert [(line["is_byok"], line["calls"], line["cost"]) for line in lines] == [
        ("false", "2", "0.2"),
        ("true", "2", "0.1"),
        ("true", "1", ""),
    ]
    assert busy.api("GET", "/statement?month=2020-2")["items"] == []
    seen = [(i["region"], i["reported_model"], i["allowed_regions"]) for i in busy.api("GET", "/compliance")["items"]]
    assert sorted(seen, key=str) == [
        ("eu", "scripted-model", None),
        ("eu", "scripted-model", ["eu"]),
        *[(None, "scripted-model", None)] * 2,
        (None, None, None),  # the call that failed was seen too
    ]


def test_rows_are_filtered_paged_and_exported(busy):
    def found(query):
        return [row["request_id"] for row in busy.api("GET", f"/usage/events?{query}")["items"]]

    rows = busy.ledger()
    ids, middle = [row["request_id"] for row in rows], rows[2]["created_at"]
    assert found("execution_id=run-1") == ids[3:]
    assert found("status=error") == found("error=provider_unavailable") == [ids[3]]
    assert found("is_byok=false&model=") == ids[:2]
    assert (found(f"from={middle}"), found(f"to={middle.replace('Z', '+00:00')}")) == (ids[:3], ids[3:])
    day = busy.api("GET", "/usage")["items"][-1]["day"]
    assert found(f"from=2020-01-01 00:00&to={day.replace('-', '')}") == ids
    assert found("to=2020-01-01") == found("agent_id=%00'--") == []
    cursor = busy.api("GET", "/usage/events?limit=2")["next_cursor"]
    assert found(f"limit=2&cursor={cursor}") == ids[2:4]

    exported = table(busy.request("GET", "/usage/events?format=csv&limit=1"))
    assert [row["request_id"] for row in exported] == ids
    assert (rows[-1]["agent_id"], exported[-1]["agent_id"], exported[-1]["request_type"]) == (
        FORMULA,
        f"'{FORMULA}",
        "qa",
    )


def test_an_organization_sees_its_own_usage_and_the_platform_sees_all(busy):
    server, stranger = busy.server, busy.server.new_org()
    assert [
        stranger.api("GET", path)["items"] for path in ("/usage", "/usage/events", "/statement", "/compliance")
    ] == [[]] * 4
    by_org = new_user(server, "admin").api("GET", "/api/admin/usage?group_by=org&from=2020-01-01")["items"]
    assert [(item["calls"], item["cost"]) for item in by_org if item["org"] == busy.id] == [(5, "0.3")]
    assert new_member(busy, is_admin=True).request("GET", "/api/admin/usage").status_code == 403

    server.api("DELETE", f"/api/admin/orgs/{busy.id}")
    server.api("POST", f"/api/admin/orgs/{busy.id}/erase")
    assert server.api("GET", f"/api/admin/orgs/{busy.id}/statement")["platform_cost"] == "0.2"


@pytest.mark.parametrize("nodes", ["lone_node"], indirect=True)
def test_the_command_shows_what_the_api_does(busy):
    def run(*arguments):
        return busy.server.run("usage", "--org", busy.id, "--group-by", "model", *arguments)

    assert json.loads(run("--json").stdout) == busy.api("GET", "/usage?group_by=model")
    shown = run().stdout
    assert shown.splitlines()[4].split()[:6] == ["Total", "5", "1", "40", "400", "0.3"]
    assert "no known price: 1" in shown
    mistake = run("--from", "yesterday")
    assert (mistake.returncode, mistake.stderr.startswith("tollhouse: from: must be written like")) == (1, True)


def test_a_query_that_makes_no_sense_names_its_field(org):
    faults = {
        "usage?from=31.12.2026": "from",
        "usage?to=0001-01-01": "to",
        "usage?from=2026-02-02&to=2026-02-01": "to",
        "usage?group_by=org": "group_by",
        "statement?month=2026-13": "month",
        "compliance?to=9999-12-31T23:59:59-12:00": "to",
        "usage/events?limit=501": "limit",
        "usage/events?cursor=nonsense": "cursor",
        "usage/events?from=2026-02-30": "from",
    }
    assert {path: refusal(org.request("GET", f"/{path}")) for path in faults} == {
        p: (400, f) for p, f in faults.items()
    }


def record_many(tenant, durations):
    attempts = [Attempt(provider="openai", connection_id="c", model="m", is_byok=True)]
    start = datetime(2026, 3, 1, tzinfo=UTC)
    common = {"day": start.date(), "org_id": tenant.id, "status": Status.SUCCESS, "attempts": attempts}
    entries = [
        Entry(request_id=new_id(), created_at=start + timedelta(seconds=number // 7), duration_ms=duration, **common)
        for number, duration in enumerate(durations)
    ]
    for first in range(0, len(entries), 1500):
        with tenant.services.database.bulk() as connection:
            recording.record(connection, entries[first : first + 1500])


def test_percentiles_are_close_and_an_export_needs_no_more_memory_for_more_rows(tmp_path, database_url):
    services, dice, peaks = open_services(tmp_path, database_url), random.Random(3), []
    for count in 2100, 8400:
        tenant, durations = Tenant.create(services), [round(dice.lognormvariate(7, 1)) for _ in range(count)]
        record_many(tenant, durations)
        with tenant.read() as tx:
            total = reports.usage(tx, Days(date(2026, 3, 1), date(2026, 3, 31)), "day").total
        exact = statistics.quantiles(durations, n=100)
        assert [total.latency_p50_ms, total.latency_p95_ms] == pytest.approx([exact[49], exact[94]], rel=0.05)

        tracemalloc.start()
        exported = sum(1 for _ in events.export_events(tenant.read, events.EventQuery()))
        peaks.append(tracemalloc.get_traced_memory()[1])
        tracemalloc.stop()
        assert exported == count
    services.database.engine.dispose()
    assert peaks[1] < 1.5 * peaks[0]
