"""Edits, limits, cancelling and crashes in the middle of a run."""

import signal
import subprocess
from collections import Counter
from decimal import Decimal

import psycopg
import pytest

from tests.rig.postgresql import own_database
from tests.rig.replies import Tokens
from tests.rig.server import InProcess, Tollhouse
from tests.rig.waiting import eventually
from tests.runs.providers import Barrier, FileStore, asked, begin, complete, fitting, operations, refusal, statuses
from tollhouse.runs import worker


def held_at_the_first(org, provider, **fields):
    provider.answer(barrier := Barrier(0))
    orchestrator_id, run_id = begin(org, operations(4), **fields)
    eventually(lambda: barrier.held)
    return barrier, orchestrator_id, run_id


def test_later_edits_do_not_touch_a_run(server, provider):
    (org := server.new_org()).connect("own", "openai", provider.url, "first-key")
    model = org.model("best", "openai/gpt-4o", defaults={"top_p": 0.5})
    org.set("temperature", 0.1)
    barrier, orchestrator_id, run_id = held_at_the_first(org, provider, model="best", system_prompt="Be strict.")
    org.connect("newer", "openai", provider.url, "second-key")
    org.set("workspace_level_credential_openai", "newer")
    org.set("temperature", 0.9)
    org.set("max_tokens", 5)
    org.api("PATCH", f"/models/{model['id']}", {"targets": ["newer/gpt-4.1"], "defaults": {}})
    org.api("PATCH", f"/orchestrators/{orchestrator_id}", {"system_prompt": "Be lax.", "operations": []})
    org.api("DELETE", f"/orchestrators/{orchestrator_id}")
    barrier.lift()
    run = org.finished(run_id)
    assert statuses(run) == ["completed"] * 4
    for request in provider.received:
        body = request.json
        sent = request.key, body["model"], body["temperature"], body["top_p"], body["messages"][0]["content"]
        assert (*sent, body.get("max_completion_tokens")) == ("first-key", "gpt-4o", 0.1, 0.5, "Be strict.", None)
    assert (run["snapshot"]["system_prompt"], run["snapshot"]["revision"]) == ("Be strict.", 1)
    assert "first-key" not in str(run)


def delete_the_connection(org, orchestrator_id):
    org.api("DELETE", f"/orchestrators/{orchestrator_id}")
    org.api("DELETE", f"/llm-configs/{org.api('GET', '/llm-configs')['items'][0]['id']}")


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        (lambda org, _: org.api("DELETE", f"/api-keys/{org.key_id}"), "revoked"),
        (lambda org, _: org.set("allowed_regions", ["eu"]), "allowed_regions"),
        (lambda org, _: org.server.api("PATCH", f"/api/admin/orgs/{org.id}", {"tier": "free"}), "allow_byok"),
        (delete_the_connection, "connection was deleted"),
    ],
)
def test_what_is_forbidden_later_stops_a_run(org, provider, change, cause):
    org.connect("own", "openai", provider.url, region="us")
    barrier, orchestrator_id, run_id = held_at_the_first(org, provider)
    change(org, orchestrator_id)
    barrier.lift()
    run = org.finished(run_id)
    assert (run["status"], statuses(run), len(provider.received)) == ("failed", ["completed"] + ["skipped"] * 3, 1)
    assert cause in run["error"]


def test_a_run_waits_out_a_providers_rate_limit(org, provider):
    org.connect("own", "openai", provider.url)
    provider.answer(refusal(429, "Rate limit reached", **{"retry-after": "1"}))
    _, run_id = begin(org, operations(3), settings_override={"max_retries": 0})
    eventually(lambda: org.run(run_id)["waiting_for"] == "provider_rate_limited" and len(provider.received) > 1)
    provider.answer(fitting)
    run = org.finished(run_id)
    assert (run["status"], statuses(run), run["waiting_for"]) == ("completed", ["completed"] * 3, None)


def test_a_run_waits_out_its_keys_own_limit(org, provider):
    org.connect("own", "openai", provider.url)
    key = org.api("POST", "/api-keys", {"name": "slow", "max_concurrent": 1})["key"]
    provider.answer(barrier := Barrier(1))
    _, run_id = begin(org, operations(3), token=key)
    eventually(lambda: org.run(run_id)["waiting_for"] == "rate_limited")
    barrier.lift()
    assert (statuses(org.finished(run_id)), len(provider.received)) == (["completed"] * 3, 3)


def test_a_run_that_meets_its_budget_stops_says_why_and_keeps_its_results(org, provider):
    org.connect("own", "openai", provider.url)
    org.api(
        "POST", "/prices", {"provider": "openai", "model": "gpt-4o", "input_per_mtok": "0", "output_per_mtok": "1000"}
    )
    org.api("POST", "/budgets", {"scope": "org", "period": "total", "limit": "0.35"})
    provider.answer(lambda request: fitting(request, tokens=Tokens(output=100)))
    run = complete(org, operations(10), settings_override={"max_tokens": 100})
    assert (run["status"], run["error_code"], Decimal(run["cost"])) == ("failed", "budget_exceeded", Decimal("0.3"))
    assert "total budget is $0.35" in run["error"]
    assert (Counter(statuses(run)), len(provider.received)) == ({"completed": 3, "skipped": 7}, 3)


def test_cancelling_hangs_up_keeps_the_results_and_deletes_the_upload(server, provider):
    (org := server.new_org()).connect("own", "mistral", provider.url)
    provider.answer(store := FileStore(barrier := Barrier(2)))
    _, run_id = begin(org, operations(30), model="own/mistral-small-latest")
    eventually(lambda: len(barrier.held) == 8)
    assert org.api("POST", f"/runs/{run_id}/cancel", token=org.key)["status"] == "cancelled"
    eventually(lambda: store.deleted == ["file-1"] and all(request.hung_up.is_set() for request in barrier.held))
    run = org.run(run_id)
    assert (run["status"], statuses(run), len(barrier.held)) == ("cancelled", ["completed"] * 2 + ["skipped"] * 28, 8)
    assert Decimal(run["cost"]) == sum(Decimal(row["cost"]) for row in org.ledger(10))


def kill(server, barrier):
    eventually(lambda: len(barrier.held) == 8)
    server.stop(signal.SIGKILL)
    eventually(lambda: all(request.hung_up.is_set() for request in barrier.held))


def assert_each_was_answered_once(run, provider):
    calls = [request for request in provider.received if b"Question" in request.body]
    answered = sorted(asked(request)[0] for request in calls if not request.hung_up.is_set())
    assert (run["status"], set(statuses(run)), answered) == ("completed", {"completed"}, list(range(40)))
    assert len(calls) == 40 + 8  # those that were under way at the kill


def test_a_run_outlives_a_kill_and_a_stop_and_repeats_nothing(tmp_path, provider):
    provider.answer(store := FileStore(barrier := Barrier(5)))
    with Tollhouse(tmp_path) as server:
        (org := server.new_org()).connect("own", "mistral", provider.url)
        _, run_id = begin(org, operations(40), model="own/mistral-small-latest")
        kill(server, barrier)
        store.answer = barrier = Barrier(20)
        server.start()

        eventually(lambda: len(barrier.held) == 8)
        server.process.terminate()
        with pytest.raises(subprocess.TimeoutExpired):  # it waits for its calls
            server.process.wait(1)
        barrier.lift()
        server.process.wait(60)
        server.start()
        assert_each_was_answered_once(org.finished(run_id), provider)
    assert (len(store.uploads), store.deleted, "Traceback" in server.log) == (1, ["file-1"], False)


def test_another_node_takes_over_once_the_lease_runs_out(tmp_path, provider):
    provider.answer(barrier := Barrier(5))
    with own_database() as url, psycopg.connect(url, autocommit=True) as database:
        shared = {"TOLLHOUSE_DATABASE_URL": url, "TOLLHOUSE_MASTER_KEY": "A" * 43 + "="}

        def lease():
            return database.execute("SELECT lease_id, due_at, due_at - now() FROM runs").fetchone()

        with Tollhouse(tmp_path / "first", **shared) as first:
            (org := first.new_org()).connect("own", "openai", provider.url)
            _, run_id = begin(org, operations(40))
            eventually(lambda: barrier.held)
            holder = lease()[0]
            with Tollhouse(tmp_path / "second", **shared) as org.server:
                due_at = lease()[1]
                eventually(lambda: lease()[1] > due_at)
                assert (lease()[0], lease()[2].total_seconds() <= 20) == (holder, True)
                kill(first, barrier)
                barrier.lift()
                database.execute("UPDATE runs SET due_at = due_at - interval '14 seconds'")  # in place of waiting
                assert_each_was_answered_once(org.finished(run_id), provider)


def test_one_organizations_runs_do_not_starve_anothers(org, provider):
    org.connect("own", "openai", provider.url, "busy-key")
    (other := org.server.new_org()).connect("own", "openai", provider.url)
    barrier = Barrier(1)
    provider.answer(lambda request: barrier(request) if request.key == "busy-key" else fitting(request))
    orchestrator_id, run_id = begin(org, operations(100))
    run_ids = [run_id, *(org.start_run(orchestrator_id, org.run(run_id)["document_id"]) for _ in range(5))]
    eventually(lambda: len(barrier.held) == 4 * 8)
    assert complete(other, operations(3))["status"] == "completed"
    assert Counter(run["status"] for run in org.api("GET", "/runs")["items"]) == {"running": 4, "queued": 2}
    for run_id in reversed(run_ids):
        org.api("POST", f"/runs/{run_id}/cancel")


def test_a_full_worker_makes_room_for_another_organization(tmp_path, provider, monkeypatch):
    monkeypatch.setattr(worker, "MOST_RUNS", 1)
    monkeypatch.setattr(worker, "TURN_SECONDS", 0.2)
    provider.answer(
        lambda request: (
            refusal(429, "Slow down", **{"retry-after": "600"}) if request.key == "busy-key" else fitting(request)
        )
    )
    with InProcess(tmp_path) as server:
        (busy := server.new_org()).connect("own", "openai", provider.url, "busy-key")
        (other := server.new_org()).connect("own", "openai", provider.url)
        _, run_id = begin(busy, operations(2))
        eventually(lambda: busy.run(run_id)["waiting_for"])
        assert complete(other, operations(2))["status"] == "completed"
        assert busy.run(run_id)["status"] == "running"


def test_a_run_sits_out_a_providers_outage(org, provider):
    tries = Counter()

    def down_for_two_tries(request):
        tries[number := asked(request)[0]] += 1
        return refusal(503, "Down", **{"retry-after": "0.1"}) if number and tries[number] <= 2 else fitting(request)

    org.connect("own", "openai", provider.url)
    provider.answer(down_for_two_tries)
    run = complete(org, operations(9), settings_override={"max_retries": 0})
    assert (run["status"], statuses(run)) == ("completed", ["completed"] * 9)


@pytest.mark.parametrize(("last_refused", "status", "failed"), [(8, "completed", 8), (99, "failed", 12)])
def test_failures_that_overlap_count_once(org, provider, last_refused, status, failed):
    barrier = Barrier(1)

    def refusing(request):
        answer = barrier(request)
        return refusal(400, "No") if 0 < asked(request)[0] <= last_refused else answer

    org.connect("own", "openai", provider.url)
    provider.answer(refusing)
    _, run_id = begin(org, operations(16))
    eventually(lambda: len(barrier.held) == 8)
    barrier.lift()
    run = org.finished(run_id)
    assert (run["status"], run["progress"]["failed"]) == (status, failed)
