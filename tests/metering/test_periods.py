"""Days and months turn over in a running server, by the organization's clock."""

from datetime import UTC, datetime

import pytest
import time_machine

from tests.metering.front import call, new_budget, new_key, platform_model, priced_org, spent_and_held
from tests.rig.server import InProcess
from tests.rig.waiting import eventually
from tests.tenancy.people import new_member


@pytest.fixture(scope="module")
def travelling(tmp_path_factory):
    def move_to(when):
        clock.move_to(datetime.fromisoformat(when))
        server._admin = None  # the login has expired

    folder = tmp_path_factory.mktemp("periods")
    with time_machine.travel(datetime(2027, 1, 1, tzinfo=UTC), tick=False) as clock, InProcess(folder) as server:
        yield server, move_to


@pytest.mark.parametrize("level", ["org", "key", "user", "orchestrator", "platform spend", "messages"])
def test_a_month_renews_on_time_at_every_level(travelling, provider, level):
    server, move_to = travelling
    move_to("2027-03-10T12:00Z")  # the clocks go forward before the month ends
    limits = {"platform spend": {"max_platform_spend_per_month": "0.1"}, "messages": {"max_messages_per_month": 1}}
    org = priced_org(server, provider, "America/New_York", **limits.get(level, {}))
    model = platform_model(server, provider) if level == "platform spend" else "own/m"
    member, agent = new_member(org), org.api("POST", "/orchestrators", {"name": "agent", "model": model})
    key = member.api("POST", "/api/me/api-keys", {"name": "mine", "scopes": ["chat:use"]})
    ids = {"org": None, "key": key["id"], "user": member.id, "orchestrator": agent["id"]}
    budget = new_budget(org, "0.1", "month", level, ids[level]) if level in ids else new_budget(org, 5)

    def status():
        return call(org, "@orchestrator/agent", key=key["key"], headers={"x-org-id": org.id}).status_code

    refused = 429 if level == "messages" else 402
    assert [status(), status()] == [200, refused]
    move_to("2027-04-01T03:59:59Z")
    assert status() == refused
    move_to("2027-04-01T04:00:00Z")
    assert spent_and_held(org, budget) == ("0", "0")
    assert [status(), status()] == [200, refused]
    assert len(org.ledger(2)) == 2
    assert [org.api("GET", f"/statement?month=2027-0{month}")["items"][0]["calls"] for month in (3, 4)] == [1, 1]


def test_a_new_time_zone_does_not_end_the_running_day(travelling, provider):
    server, move_to = travelling
    move_to("2027-05-10T20:00Z")
    org = priced_org(server, provider, max_messages_per_day=1)
    assert call(org).status_code == 200
    for zone in "Pacific/Auckland", "Asia/Tokyo":  # it is the 11th there
        org.api("PATCH", "/profile", {"timezone": zone})
        assert call(org).headers["retry-after"] == str(4 * 3600)
    move_to("2027-05-11T00:00Z")
    assert call(org).status_code == 200
    assert org.api("GET", "/quota")["resets_at"]["max_messages_per_day"] == "2027-05-11T15:00:00Z"
    assert [item["day"] for item in org.api("GET", "/usage")["items"]] == ["2027-05-10", "2027-05-11"]


def test_a_minutes_limit_opens_when_retry_after_says(travelling, provider):
    server, move_to = travelling
    move_to("2027-06-01T12:00:50Z")
    org = priced_org(server, provider)
    key = new_key(org, rpm=1)["key"]
    assert call(org, key=key).status_code == 200
    move_to("2027-06-01T12:01:10Z")
    assert call(org, key=key).headers["retry-after"] == "40"
    move_to("2027-06-01T12:01:50Z")
    assert call(org, key=key).status_code == 200


def test_retention_deletes_old_rows_and_keeps_their_sums(travelling, provider):
    server, move_to = travelling
    move_to("2027-07-01T12:00Z")
    org = priced_org(server, provider)
    budget = new_budget(org, 5, "total")
    call(org)
    move_to("2027-08-15T12:00Z")
    kept = call(org).headers["x-request-id"]
    assert len(org.ledger(2)) == 2
    server.api("POST", "/api/admin/settings", {"key": "ledger_retention_days", "value": 30})
    eventually(lambda: [row["request_id"] for row in org.ledger()] == [kept])
    assert spent_and_held(org, budget) == ("0.2", "0")
    assert org.api("GET", "/usage?from=2027-07")["total"]["calls"] == 2
