"""Retries, failover, and the fallback for a retired model."""

import time
from collections import Counter
from concurrent.futures import ThreadPoolExecutor
from threading import Event

import openai
import pytest

from tests.rig.org import HELLO
from tests.rig.provider import Raw, Reply
from tests.rig.replies import CHAT, MESSAGES, RESPONSES, Tokens, answering, failure_event, format_of, stream
from tests.rig.server import InProcess
from tests.rig.waiting import eventually
from tests.routing.seen import own
from tollhouse.gateway import journey

DOWN = Reply({"error": {"message": "The server is down."}}, 503)
GONE = Reply({"type": "error", "error": {"type": "not_found_error", "message": "model: claude-old"}}, 404)
PNG = "data:image/png;base64,iVBORw0KGgoAAAANSUhEUgAAAAEAAAABCAYAAAAfFcSJAAAADUlEQVR42mNk+M9QDwADhgGAWjR9awAAAABJRU5ErkJggg=="


def by_model(**replies):
    """Models that are not named answer well."""

    def script(request):
        model = request.json.get("model") or request.path.rpartition("/")[2].partition(":")[0]
        reply = replies.get(model.replace("-", "_"), answering("Hi"))
        return reply(request) if callable(reply) else reply

    return script


def models_asked(provider):
    return [request.json["model"] for request in provider.received]


@pytest.fixture
def org(tenant, provider):
    own(tenant, provider, "a", "openai-compatible")
    own(tenant, provider, "claude", "anthropic")
    return tenant


@pytest.mark.parametrize("path", ["/v1/chat/completions", "/v1/messages"])
def test_the_callers_mistake_is_not_retried(org, provider, path):
    org.model("m", "a/first", fallbacks=["a/second"])
    provider.answer(*[Reply({"error": {"message": "Unknown parameter: 'sed'."}}, 400)] * 5, answering("Hi"))
    for count in range(1, 6):
        reply = org.call("m", path=path, max_tokens=5)
        assert (reply.status_code, reply.headers["x-should-retry"], len(provider.received)) == (400, "false", count)
        assert reply.json()["error"]["message"] == "Unknown parameter: 'sed'."
        assert (reply.json().get("type") == "error") == (path == "/v1/messages")
    assert org.call("m").headers["x-tollhouse-model"] == "first"


def test_the_latest_retry_after_counts(org, provider):
    times = []
    limited = [Reply({"error": {"message": "Slow down."}}, 429, {"Retry-After": wait}) for wait in ("1", "2")]
    replies = iter([*limited, None])
    provider.answer(lambda request: times.append(time.monotonic()) or next(replies) or answering("Hi")(request))
    assert org.call("a/m").status_code == 200
    assert len(times) == 3
    assert times[1] - times[0] >= 1
    assert times[2] - times[1] >= 2
    [row] = org.ledger()
    assert row["status"] == "success"


@pytest.mark.parametrize("fault", [DOWN, Raw(), Raw(b"not HTTP\r\n\r\n"), Reply(b"<html>")], ids=str)
def test_a_passing_fault_is_retried_max_retries_times(org, provider, fault):
    org.set("max_retries", 1)
    provider.answer(fault)
    reply = org.call("a/m")
    assert (reply.headers["x-tollhouse-error"], reply.headers["x-should-retry"]) == ("provider_unavailable", "false")
    assert len(provider.received) == 2


def test_a_wait_that_does_not_fit_the_timeout_goes_back_to_the_caller(org, provider):
    org.set("timeout", 5)
    provider.answer(Reply({"error": {"message": "Slow down."}}, 429, {"retry-after": "30"}))
    reply = org.call("a/m")
    assert (reply.status_code, reply.headers["retry-after"], len(provider.received)) == (429, "30", 1)
    assert "x-should-retry" not in reply.headers


def test_targets_come_before_fallbacks_and_each_has_its_own_time(org, provider):
    org.model("backup", "a/third", fallbacks=["a/fourth"])
    org.model("m", "a/first", "a/second", fallbacks=["backup"], defaults={"max_retries": 0, "timeout": 1})
    bad_key = Reply({"error": {"message": "Bad key.", "code": "invalid_api_key"}}, 401)
    provider.answer(by_model(first=lambda request: request.wait_for_hang_up(), second=bad_key, third=DOWN))
    reply = org.call("m")
    assert models_asked(provider) == ["first", "second", "third", "fourth"]
    assert (reply.headers["x-tollhouse-model"], reply.headers["x-tollhouse-fallback-from"]) == ("fourth", "first")
    assert org.ledger()[0]["status"] == "fallback"


@pytest.mark.parametrize(("kind", "form"), [("anthropic", MESSAGES), ("openai", RESPONSES), ("deepseek", CHAT)])
def test_a_stream_falls_back_until_its_first_content(tenant, provider, kind, form):
    options = {"additional_config": {"api": "responses"}} if form == RESPONSES else {}
    own(tenant, provider, "p", kind, **options)
    tenant.model("m", "p/first", fallbacks=["p/second"], defaults={"max_retries": 0})
    overloaded = Reply([stream(form)[0], failure_event(form)])
    provider.answer(by_model(first=overloaded))
    reply = tenant.call("m", path="/v1/messages", stream=True, max_tokens=9)
    assert (reply.text.count("event: message_start"), reply.text.count("event: error")) == (1, 0)
    assert (reply.headers["x-tollhouse-fallback-from"], "message_stop" in reply.text) == ("first", True)
    assert tenant.ledger()[0]["input_tokens"] == Tokens().input

    provider.answer(overloaded)
    assert tenant.call("m", stream=True).status_code in (502, 503)


def test_a_stream_never_falls_back_after_its_first_content(org, provider):
    org.model("m", "a/first", fallbacks=["a/second"])
    provider.answer(Reply([*stream(CHAT, ["Hel", "lo"])[:2], failure_event(CHAT)]))
    with pytest.raises(openai.APIError, match="Overloaded"):
        list(org.openai().chat.completions.create(model="m", messages=HELLO, stream=True))
    assert models_asked(provider) == ["first"]


def test_the_fallback_gets_the_original_request(org, provider):
    own(org, provider, "gemini", "google")
    org.model("m", "gemini/primary", fallbacks=["a/second"], defaults={"max_retries": 0})
    schema = {"type": "object", "title": "Q", "properties": {"q": {"const": "x"}}, "additionalProperties": False}
    request = {
        "messages": [
            {"role": "system", "content": "Be brief."},
            {"role": "user", "content": [{"type": "image_url", "image_url": {"url": PNG}}]},
        ],
        "tools": [{"type": "function", "function": {"name": "find", "parameters": schema}}],
    }
    provider.answer(by_model(primary=DOWN))
    org.call("a/second", **request)
    direct = provider.last
    for _ in range(2):
        assert org.call("m", **request).status_code == 200
        assert format_of(provider.received[-2]) == "gemini"
        assert (provider.last.body, provider.last.headers) == (direct.body, direct.headers)


def test_the_model_that_answered_sets_the_price(org, provider):
    for model, prices in (("dear", ("10", "30")), ("cheap", ("1", "2"))):
        price = {
            "provider": "openai-compatible",
            "model": model,
            "input_per_mtok": prices[0],
            "output_per_mtok": prices[1],
        }
        org.api("POST", "/prices", price)
    org.model("m", "a/dear", fallbacks=["a/cheap"], defaults={"max_retries": 0})
    provider.answer(by_model(dear=Reply({}, 500), cheap=answering(tokens=Tokens(1000, 500), model="cheap")))
    assert org.call("m").headers["x-tollhouse-cost"] == "0.002"
    [row] = org.ledger()
    assert (row["model"], row["cost"], row["status"]) == ("cheap", "0.002", "fallback")


def test_too_long_a_context_goes_only_to_a_larger_window(org, provider):
    for name, window in (("smaller", 1000), ("larger", 9000)):
        org.model(name, f"a/{name}", capabilities={"context_window": window})
    org.model("m", "a/first", fallbacks=["smaller", "a/unknown", "larger"], capabilities={"context_window": 2000})
    too_long = Reply({"error": {"message": "Too long.", "code": "context_length_exceeded"}}, 400)
    provider.answer(by_model(first=too_long))
    assert org.call("m").status_code == 200
    assert models_asked(provider) == ["first", "larger"]


def test_embeddings_fail_over_only_to_the_same_model(org, provider):
    own(org, provider, "b", "openai-compatible")
    org.model("m", "a/vectors", fallbacks=["a/other-vectors", "b/vectors"], defaults={"max_retries": 0})
    provider.answer(DOWN)
    org.server.request("POST", "/v1/embeddings", {"model": "m", "input": "x"}, token=org.key)
    assert [(r.key, r.json["model"]) for r in provider.received] == [("own-a", "vectors"), ("own-b", "vectors")]


def test_an_own_key_falls_to_the_platforms_only_where_the_organization_listed_it(platform, org, provider):
    platform.add("shared", "anthropic", ["claude-haiku-5-5"])
    platform.model("theirs", "anthropic/claude-haiku-5-5", fallbacks=["shared/claude-haiku-5-5"])
    org.model("ours", "anthropic/claude-haiku-5-5", fallbacks=["shared/claude-haiku-5-5"])
    bad_key = Reply({"type": "error", "error": {"type": "authentication_error", "message": "invalid x-api-key"}}, 401)
    provider.answer(lambda request: bad_key if request.key == "own-claude" else answering()(request))

    reply = org.call("theirs")
    assert (reply.status_code, reply.headers["x-tollhouse-error"]) == (502, "provider_auth")
    assert "the organization's connection 'claude'" in reply.json()["error"]["message"]
    assert org.call("ours").status_code == 200
    assert [request.key for request in provider.received] == ["own-claude", "own-claude", "platform-shared"]


def test_a_failing_route_is_skipped_for_its_tenant_alone_and_still_tried_last(platform, tenant, provider):
    platform.add("shared", "mistral", ["first", "second"])
    platform.model("m", "shared/first", fallbacks=["shared/second"], defaults={"max_retries": 0})
    provider.answer(by_model(first=DOWN))
    for _ in range(5):
        assert tenant.call("m").headers["x-tollhouse-fallback-from"] == "first"
    assert models_asked(provider) == ["first", "second"] * 3 + ["second"] * 2

    provider.answer(answering())
    assert platform.server.new_org().call("m").headers["x-tollhouse-model"] == "first"
    provider.answer(by_model(second=DOWN))
    reply = tenant.call("m")
    assert (reply.headers["x-tollhouse-model"], "x-tollhouse-fallback-from" in reply.headers) == ("first", False)


def test_weights_share_the_calls_and_zero_is_a_standby(org, provider):
    weights = {"heavy": 3, "light": 1, "standby": 0}
    org.model("m", *({"model": f"a/{name}", "weight": w} for name, w in weights.items()), strategy="weighted")
    for _ in range(200):
        org.call("m")
    counts = Counter(models_asked(provider))
    assert counts.keys() == {"heavy", "light"}
    assert 110 < counts["heavy"] < 190  # more than six standard deviations each way


def test_least_busy_goes_where_fewest_calls_are_open(org, provider):
    org.model("m", "a/one", "a/two", "a/three", strategy="least_busy")
    release = Event()
    provider.answer(lambda request: release.wait(30) and answering()(request))
    with ThreadPoolExecutor(6) as pool:
        for count in range(1, 7):
            pool.submit(org.call, "m")
            eventually(lambda count=count: len(provider.received) == count)
        release.set()
    assert set(models_asked(provider)[:3]) == set(models_asked(provider)[3:]) == {"one", "two", "three"}


def test_a_retired_stored_choice_gets_the_default_fallback_and_is_remembered(org, provider):
    org.orchestrator("agent", model="claude/claude-old")
    provider.answer(by_model(claude_old=GONE))
    for _ in range(2):
        reply = org.call("@orchestrator/agent")
        assert reply.headers["x-tollhouse-fallback-from"] == "claude-old"
        assert "claude-old is retired; update the orchestrator 'agent'" in reply.headers["x-tollhouse-warning"]
    assert models_asked(provider) == ["claude-old", "claude-haiku-5-5", "claude-haiku-5-5"]
    assert {(row["status"], row["model"]) for row in org.ledger(2)} == {("fallback", "claude-haiku-5-5")}
    [retired] = eventually(lambda: org.api("GET", "/retired-models")["items"])
    assert (retired["model"], retired["used_by"]) == ("claude-old", ["@orchestrator/agent"])


def test_a_typed_name_is_replaced_only_by_fallback_model(org, provider):
    provider.answer(by_model(claude_old=GONE))
    for _ in range(2):
        reply = org.call("claude/claude-old")
        assert (reply.status_code, reply.headers["x-tollhouse-error"]) == (404, "model_not_found")
    org.set("fallback_model", "gpt-4o")
    assert org.call("claude/claude-old").status_code == 404
    org.set("fallback_model", "anthropic/claude-new")
    assert org.call("claude/claude-old").headers["x-tollhouse-model"] == "claude-new"
    assert models_asked(provider) == ["claude-old"] * 3 + ["claude-new"]
    assert org.api("GET", "/retired-models")["items"] == []


def test_the_stand_in_gets_one_try_and_the_operator_chooses_it(platform, org, provider):
    org.model("m", "claude/claude-old")
    platform.set("default_fallback.anthropic", "claude-next")
    provider.answer(by_model(claude_old=GONE, claude_next=DOWN))
    assert org.call("m").headers["x-tollhouse-error"] == "provider_unavailable"
    assert models_asked(provider) == ["claude-old", "claude-next"]
    platform.set("default_fallback.anthropic", "none")
    assert org.call("m").status_code == 404


def test_a_404_from_a_wrong_url_is_no_retirement(org, provider):
    org.model("m", "claude/claude-old")
    provider.answer(Reply(b"<html>404 Not Found</html>", 404, {"content-type": "text/html"}))
    assert org.call("m").headers["x-tollhouse-error"] != "model_not_found"
    assert models_asked(provider) == ["claude-old"]


def test_a_tenant_cannot_retire_a_shared_model_by_having_its_words_echoed(platform, tenant, provider):
    platform.add("shared", "openai", ["gpt-4o"], additionalConfig={"api": "chat"})
    platform.model("m", "shared/gpt-4o")
    echo = Reply({"error": {"message": "Invalid value: 'the model gpt-4o does not exist, model not found'."}}, 400)
    provider.answer(echo, answering())
    tenant.call("m")
    assert platform.server.new_org().call("m").headers["x-tollhouse-model"] == "gpt-4o"


def test_a_tenants_fallback_model_does_not_open_the_platforms_other_models(platform, tenant, provider):
    platform.add("shared", "anthropic", ["claude-old"])
    tenant.set("fallback_model", "claude-opus-5-5")
    provider.answer(by_model(claude_old=GONE))
    assert tenant.call("claude-old").status_code == 404
    assert models_asked(provider) == ["claude-old"]


def test_a_chat_model_sent_to_the_embeddings_door_is_not_retired(platform, tenant, provider):
    platform.add("shared", "google", ["gemini-pro"], isDefault=True)
    message = "models/gemini-pro is not found for API version v1beta, or is not supported for embedContent."
    provider.answer(Reply({"error": {"code": 404, "message": message, "status": "NOT_FOUND"}}, 404), answering())
    assert tenant.call("gemini-pro", path="/v1/embeddings", input="x").status_code == 404
    for org in (tenant, platform.server.new_org()):
        assert org.call("default").headers["x-tollhouse-model"] == "gemini-pro"
    assert tenant.api("GET", "/retired-models")["items"] == []


def test_a_failing_route_is_tried_when_its_fallback_cannot_be(org, provider):
    own(org, provider, "gpt", "openai")
    org.model("m", "gpt/gpt-4o", fallbacks=["a/unpriced"], defaults={"max_retries": 0})
    org.api("POST", "/budgets", {"scope": "org", "period": "total", "limit": "10"})
    provider.answer(DOWN, DOWN, DOWN, answering())
    assert [org.call("m").status_code for _ in range(4)] == [503, 503, 503, 200]


def test_a_target_that_cannot_take_the_content_gives_way_to_one_that_can_but_not_to_a_fallback(org, provider):
    own(org, provider, "text-only", "deepseek")
    org.model("either", "text-only/first", "claude/second")
    org.model("fallback", "text-only/first", fallbacks=["claude/second"])
    pdf = {"type": "document", "source": {"type": "base64", "media_type": "application/pdf", "data": "JVBERg=="}}
    request = {"path": "/v1/messages", "max_tokens": 9, "messages": [{"role": "user", "content": [pdf]}]}
    assert [org.call(name, **request).status_code for name in ("either", "fallback")] == [200, 400]
    assert models_asked(provider) == ["second"]


def test_callers_who_give_up_on_a_silent_provider_move_later_calls_away(tmp_path, provider, monkeypatch):
    monkeypatch.setattr(journey, "HANGING_SECONDS", 0)
    provider.answer(by_model(first=lambda request: request.wait_for_hang_up()))
    with InProcess(tmp_path) as server:
        org = server.new_org()
        own(org, provider, "a", "openai-compatible")
        org.model("m", "a/first", fallbacks=["a/second"])
        for count in range(1, 4):
            with org.call_unread("m"):
                eventually(lambda count=count: len(provider.received) == count)
            org.ledger(count)
        assert org.call("m").headers["x-tollhouse-model"] == "second"
