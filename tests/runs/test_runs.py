"""What a run asks, and what it makes of the answers."""

import base64
import csv
import io
import json
from decimal import Decimal

import pytest

from tests.rig.replies import answering
from tests.rig.waiting import eventually
from tests.runs.providers import (
    OUTPUTS,
    Barrier,
    FileStore,
    PromptCache,
    asked,
    begin,
    complete,
    fitting,
    operations,
    refusal,
    statuses,
)
from tests.runs.samples import pdf, png
from tests.tenancy.people import new_member

LONG = b"The tenant shall keep the premises in good repair.\n" * 400


def test_each_type_gets_its_schema_and_its_result(server, provider):
    (org := server.new_org()).connect("own", "openai", provider.url)
    provider.answer(fitting)
    run = complete(org, operations(7), system_prompt="You review contracts.")
    assert (run["status"], run["progress"]) == ("completed", {"total": 7, "completed": 7, "failed": 0})
    assert [result["output"] for result in run["results"]] == [{"comment": "Because."} | o for o in OUTPUTS.values()]
    for request in provider.received:
        wanted = request.json.get("response_format", {}).get("json_schema", {"schema": {"required": ["comment"]}})
        assert wanted["schema"]["required"] == ["comment", *OUTPUTS[asked(request)[1]]]
        assert request.json["messages"][0]["content"] == "You review contracts."
    rows = org.ledger(7)
    assert {(row["execution_id"], row["api_key_id"], row["orchestrator_id"]) for row in rows} == {
        (run["id"], org.key_id, run["orchestrator_id"])
    }
    assert Decimal(run["cost"]) == sum(Decimal(row["cost"]) for row in rows) > 0


@pytest.mark.parametrize(
    ("kind", "model"), [("anthropic", "claude-sonnet-4-6"), ("bedrock", "us.anthropic.claude-sonnet-4-6")]
)
def test_a_hundred_operations_write_the_cache_once_and_read_it_99_times(org, provider, kind, model):
    org.connect("own", kind, provider.url)
    prices = {
        "input_per_mtok": "3",
        "output_per_mtok": "15",
        "cache_read_per_mtok": "0.3",
        "cache_write_per_mtok": "3.75",
    }
    org.api("POST", "/prices", {"provider": kind, "model": model} | prices)
    provider.answer(cache := PromptCache())
    run = complete(org, operations(100), LONG, model=f"own/{model}", system_prompt="You review contracts.")
    assert (cache.writes, cache.reads, set(statuses(run))) == (1, 99, {"completed"})
    tokens = run["usage"]["cache_write_tokens"]
    assert run["usage"]["cache_read_tokens"] == 99 * tokens
    assert Decimal(run["cache_savings"]) == tokens * (99 * Decimal("2.7") - Decimal("0.75")) / 10**6


def test_a_cached_run_of_one_type_keeps_the_providers_structured_output(org, provider):
    org.connect("own", "anthropic", provider.url)
    provider.answer(cache := PromptCache())
    complete(org, operations(3, "rating"), pdf(LONG.decode()), model="own/claude-sonnet-4-6")
    assert (cache.writes, cache.reads) == (1, 2)
    assert provider.last.json["output_config"]["format"]["schema"]["required"] == ["comment", "value"]
    assert provider.last.json["messages"][0]["content"][0]["type"] == "document"


@pytest.mark.parametrize(
    ("content", "count"), [(LONG, 100), (pdf("Lease"), 2), (png(), 2)], ids=["text", "pdf", "image"]
)
def test_on_mistral_a_run_uploads_once_and_deletes_once(org, provider, content, count):
    org.connect("own", "mistral", provider.url)
    provider.answer(store := FileStore())
    run = complete(org, operations(count), content, model="own/mistral-small-latest")
    assert (len(store.uploads), store.signed, store.deleted) == (1, 1, ["file-1"])
    assert (statuses(run), run["warnings"]) == (["completed"] * count, [])
    assert content.strip() in store.uploads[0].body
    assert b'name="purpose"\r\n\r\nocr' in store.uploads[0].body
    assert {request.key for request in provider.received} == {"provider-key-0123456789"}


def test_an_expired_url_is_signed_again_once_for_all(org, provider):
    def expire_after_the_first(request):
        store.valid -= {url for url in store.valid if url.endswith("sig=1")}
        return fitting(request)

    org.connect("own", "mistral", provider.url)
    provider.answer(store := FileStore(expire_after_the_first))
    run = complete(org, operations(12), model="own/mistral-small-latest")
    assert (len(store.uploads), store.signed, set(statuses(run))) == (1, 2, {"completed"})


def test_a_fallback_elsewhere_gets_the_document_and_never_the_signed_url(org, provider):
    org.connect("own", "mistral", provider.url, "mistral-key")
    org.connect("spare", "deepseek", provider.url, "spare-key")
    org.model("safe", "own/mistral-small-latest", fallbacks=["spare/deepseek-flash"], defaults={"max_retries": 0})
    store = FileStore(lambda request: refusal(503, "Overloaded"))
    provider.answer(lambda request: fitting(request) if request.key == "spare-key" else store(request))
    run = complete(org, operations(1), pdf("Lease"), model="safe")
    [spare] = [request for request in provider.received if request.key == "spare-key"]
    assert (b"Lease" in spare.body, b"files.example" in spare.body) == (True, False)
    assert spare.json["response_format"] == {"type": "json_object"}
    assert (run["results"][0]["model"], store.deleted) == ("deepseek-flash", ["file-1"])


def test_output_that_does_not_fit_is_kept_and_the_run_goes_on(org, provider):
    org.connect("own", "openai", provider.url)
    own = {"type": "object", "properties": {"days": {"type": "integer", "maximum": 90}}, "required": ["days"]}
    said = [
        "I think so.",
        '{"comment": "", "result": "yes"}',
        '```json\n{"comment": "=1+1", "result": false}\n```',
        '{"days": 91}',
        '{"days": 30}',
    ]
    provider.answer(lambda request: answering(said[asked(request)[0]])(request))
    listed = operations(5, "validation")
    run = complete(org, listed[:3] + [operation | {"type": "generic", "schema": own} for operation in listed[3:]])
    assert (run["status"], statuses(run)) == ("completed", ["failed", "failed", "completed", "failed", "completed"])
    assert [result["raw"] for result in run["results"]] == said
    assert [result["output"] for result in run["results"]] == [
        None,
        None,
        {"comment": "=1+1", "result": False},
        None,
        {"days": 30},
    ]
    for position, cause in ((0, "not JSON"), (1, "$.result"), (3, "$.days")):
        assert cause in run["results"][position]["error"]

    rows = list(
        csv.DictReader(io.StringIO(org.request("GET", f"/runs/{run['id']}?format=csv").content.decode("utf-8-sig")))
    )
    assert (rows[2]["result"], rows[2]["comment"], json.loads(rows[4]["result"])) == ("false", "'=1+1", {"days": 30})
    assert run["id"] in org.request("GET", "/runs?format=csv").text


def test_a_schema_that_is_broken_or_refers_elsewhere_is_refused_and_nothing_is_fetched(org, provider, tmp_path):
    org.connect("own", "openai", provider.url)
    (local := tmp_path / "schema.json").write_text("{}")
    document = {"document_id": org.upload(b"Text").json()["id"]}
    for number, schema in enumerate([{"type": "text"}, {"$ref": f"{provider.url}/schema"}, {"$ref": local.as_uri()}]):
        org.orchestrator(
            f"o{number}", model="own/gpt-4o", operations=[{"name": "mine", "prompt": "?", "schema": schema}]
        )
        error = org.request("POST", f"/orchestrators/o{number}/runs", document).json()["error"]
        assert (error["code"], "'mine'" in error["message"]) == ("invalid_schema", True)
    assert provider.received == []


def test_a_provider_that_refuses_the_schema_or_the_file_gets_json_mode_and_the_text(org, provider):
    def choosy(request):
        if b"file_data" in request.body:
            return refusal(400, "At most 100 pages")
        return (
            refusal(400, "response_format json_schema is unavailable")
            if b"json_schema" in request.body
            else fitting(request)
        )

    org.connect("own", "openai", provider.url)
    provider.answer(choosy)
    run = complete(org, operations(3), pdf("Lease"))
    assert (set(statuses(run)), len(run["warnings"])) == ({"completed"}, 2)
    assert sum(b"file_data" in request.body for request in provider.received) == 1


def test_a_budget_that_cannot_hold_a_files_worst_case_pays_for_its_text(org, provider):
    org.connect("own", "openai", provider.url)
    org.api("POST", "/budgets", {"scope": "org", "period": "day", "limit": "0.1"})
    provider.answer(fitting)
    run = complete(org, operations(2), pdf("Lease"), settings_override={"max_tokens": 100})
    assert (statuses(run), "budget_exceeded" in run["warnings"][0]) == (["completed"] * 2, True)


def test_the_model_follows_the_media_type_and_gets_what_it_can_read(org, provider):
    org.connect("own", "openai", provider.url)
    org.connect("plain", "deepseek", provider.url)
    provider.answer(fitting)
    by_type = {"model": "plain/deepseek-flash", "model_by_media_type": {"image/*": "own/gpt-4o"}}
    assert complete(org, operations(1), png(), **by_type)["model"] == provider.last.json["model"] == "gpt-4o"
    assert base64.b64encode(png()) in provider.last.body
    run = complete(org, operations(1), pdf("Lease"), **by_type)
    assert provider.last.json["messages"][-1]["content"][0]["text"] == "<document>\nLease\n</document>"

    scan = {"document_id": org.upload(pdf("")).json()["id"]}
    error = org.request("POST", f"/orchestrators/{run['orchestrator_id']}/runs", scan).json()["error"]
    assert (error["code"], "no text (it is a scan)" in error["message"]) == ("unreadable_file", True)
    assert complete(org, operations(1), pdf(""))["status"] == "completed"


def test_a_run_whose_every_call_fails_stops_early_and_says_why(org, provider):
    org.connect("own", "openai", provider.url)
    provider.answer(refusal(400, "This model's maximum context length is 128000 tokens"))
    run = complete(org, operations(8))
    assert (run["status"], run["error_code"]) == ("failed", "context_too_long")
    assert statuses(run) == ["failed"] * 5 + ["skipped"] * 3
    assert complete(org, operations(1))["status"] == "failed"


def test_a_member_runs_a_processor_without_seeing_its_prompts_or_the_runs_of_others(org, provider):
    org.connect("own", "openai", provider.url)
    provider.answer(barrier := Barrier(0))
    owner, other = new_member(org), new_member(org)
    org.orchestrator("no operations")
    orchestrator_id, run_id = begin(org, operations(1), token=owner.token)
    eventually(lambda: barrier.held)
    [processor] = org.api("GET", "/processors", token=other.token)["items"]
    assert (processor["id"], processor["operations"]) == (orchestrator_id, [{"name": "op0", "type": "validation"}])
    run = org.api("GET", f"/runs/{run_id}", token=owner.token)
    assert (run["status"], run["snapshot"], statuses(run)) == ("running", None, ["pending"])
    assert org.api("GET", "/runs", token=other.token)["items"] == []
    for method, tail in (("GET", ""), ("POST", "/cancel"), ("DELETE", "")):
        assert org.request(method, f"/runs/{run_id}{tail}", token=other.token).status_code == 404
    theirs = {"document_id": run["document_id"]}
    assert org.request("POST", f"/orchestrators/{orchestrator_id}/runs", theirs, token=other.token).status_code == 404
    assert [
        org.request("DELETE", path).status_code for path in (f"/runs/{run_id}", f"/documents/{run['document_id']}")
    ] == [409, 409]
    barrier.lift()
    org.finished(run_id)
    assert org.request("DELETE", f"/runs/{run_id}", token=owner.token).status_code == 204
