"""An organization's call, on its own key, metered."""

import base64
import json
import threading
from concurrent.futures import ThreadPoolExecutor

import pytest
from sqlalchemy import event

from tests.rig.org import HELLO
from tests.rig.provider import Reply
from tests.rig.replies import Tokens, answering
from tests.rig.server import InProcess, Tollhouse
from tests.rig.waiting import eventually


@pytest.mark.parametrize(
    ("kind", "model", "cost"), [("openai", "gpt-4o", "0.0075"), ("anthropic", "claude-haiku-4-5", "0.0035")]
)
def test_a_call_is_answered_labelled_priced_and_recorded(org, provider, kind, model, cost):
    connection = org.connect("mine", kind, provider.url, region="eu")
    provider.answer(answering("Hi there", tokens=Tokens(1000, 500), model=model))
    labels = {"x-tollhouse-agent": "support", "x-tollhouse-execution": "42", "x-tollhouse-request-type": "triage"}
    raw = org.openai().chat.completions.with_raw_response.create(model=model, messages=HELLO, extra_headers=labels)
    assert raw.parse().choices[0].message.content == "Hi there"
    assert [raw.headers[f"x-tollhouse-{name}"] for name in ("provider", "model", "cost")] == [kind, model, cost]
    expected = {
        "org_id": org.id,
        "api_key_id": org.key_id,
        "connection_id": connection["id"],
        "is_byok": True,
        "region": "eu",
        "status": "success",
        "input_tokens": 1000,
        "output_tokens": 500,
        "cost": cost,
        "agent_id": "support",
        "execution_id": "42",
        "request_type": "triage",
    }
    assert org.row(raw.headers["x-request-id"]).items() >= expected.items()


def test_two_organizations_call_at_once_each_on_its_own_key_and_no_key_is_kept_in_the_clear(
    tmp_path, database_url, provider
):
    both_are_in = threading.Barrier(2, timeout=30)
    provider.answer(lambda request: [both_are_in.wait(), answering("Hi")(request)][1])
    with Tollhouse(tmp_path, TOLLHOUSE_DATABASE_URL=database_url) as server:
        orgs = {f"provider-key-of-tenant-{number}": server.new_org() for number in range(2)}
        for key, org in orgs.items():
            org.connect("same-slug", "openai", provider.url, key)

        def call(org):
            return [org.call("same-slug/gpt-4o", user=org.id).status_code for _ in range(10)]

        with ThreadPoolExecutor(2) as pool:
            assert list(pool.map(call, orgs.values())) == [[200] * 10] * 2
        assert {(r.key, r.json["user"]) for r in provider.received} == {(key, org.id) for key, org in orgs.items()}
        assert [{row["org_id"] for row in org.ledger(10)} for org in orgs.values()] == [{o.id} for o in orgs.values()]

        on_disk = b"".join(file.read_bytes() for file in tmp_path.rglob("*") if file.is_file())
        for secret in (*orgs, *(org.key for org in orgs.values())):
            assert secret.encode() not in on_disk
            assert base64.b64encode(secret.encode())[:20] not in on_disk


@pytest.mark.parametrize("header", ["Authorization", "X-API-KEY", "api-key"])
def test_the_key_may_come_in_any_usual_header(org, header):
    value = f"bearer  {org.key}" if header == "Authorization" else org.key
    body = {"model": "demo/echo", "messages": HELLO}
    assert org.server.request("POST", "/v1/chat/completions/?x=1", body, token="", headers={header: value}).is_success


def test_a_login_calls_for_the_organization_that_it_names(org):
    assert "X-ORG-ID" in org.call("demo/echo", key=org.server.admin).json()["error"]["message"]
    assert org.call("demo/echo", key=org.server.admin, headers={"X-ORG-ID": org.id}).status_code == 200
    assert org.ledger()[0]["user_id"] == org.server.api("GET", "/api/me")["user_id"]
    assert org.call("demo/echo", headers={"X-ORG-ID": org.server.new_org().id}).status_code == 403


def test_the_callers_headers_and_the_providers_cookies_go_no_further(org, provider):
    org.connect("mine", "openai", provider.url.replace("127.0.0.1", "localhost"))
    provider.answer(
        lambda request: Reply(answering()(request).body, headers={"set-cookie": "a=b", "openai-project": "p"})
    )
    for _ in range(2):
        reply = org.call("gpt-4o", headers={"OpenAI-Organization": "org-other", "Cookie": "c=d", "X-Secret": "e"})
    assert not {"set-cookie", "openai-project"} & reply.headers.keys()
    assert not {"cookie", "openai-organization", "x-secret"} & provider.last.headers.keys()
    assert org.key not in json.dumps(provider.last.headers)


def test_users_text_stays_text_in_reply_headers(org, provider):
    org.connect("mine", "openai-compatible", provider.url)
    provider.answer(answering())
    assert org.call("mine/modèle 语").headers["x-tollhouse-model"] == "mod%C3%A8le %E8%AF%AD"
    assert provider.last.json["model"] == "modèle 语"


def test_the_demo_model_answers_through_every_chat_door_at_no_cost(org):
    chunks = org.openai().chat.completions.create(model="demo/echo", messages=HELLO, stream=True)
    answers = [
        "".join(chunk.choices[0].delta.content or "" for chunk in chunks),
        org.openai().responses.create(model="demo/echo", input="Hello").output_text,
        org.anthropic().messages.create(model="demo/echo", max_tokens=99, messages=HELLO).content[0].text,
    ]
    assert len(set(answers)) == 1
    assert ("demo model" in answers[0], answers[0].endswith("Hello")) == (True, True)
    assert {row["cost"] for row in org.ledger(3)} == {"0"}


def test_both_sdks_read_the_list_of_models(org, provider):
    assert [model.id for model in org.openai().models.list()] == ["demo/echo"]
    org.connect("claude", "anthropic", provider.url, models=["claude-haiku-4-5"])
    org.model("fast", "claude-haiku-4-5", display_name="Fast", is_default=True)
    org.model("broken", "nowhere/model")
    org.orchestrator("support")
    names = ["default", "fast", "claude/claude-haiku-4-5", "@orchestrator/support"]
    assert [model.id for model in org.openai().models.list()] == names
    assert [model.id for model in org.anthropic().models.list(limit=1000)] == names
    assert org.openai().models.retrieve("claude/claude-haiku-4-5").owned_by == "anthropic"
    assert org.anthropic().models.retrieve("fast").display_name == "Fast"
    assert org.server.request("GET", "/v1/models/nothing", token=org.key).status_code == 404
    assert org.server.request("GET", "/v1/models", token="").status_code == 401


@pytest.fixture
def inside(tmp_path):
    with InProcess(tmp_path, TOLLHOUSE_CACHED_ORGANIZATIONS="3") as server:
        server.queries = []
        event.listen(server.services.database.engine, "before_cursor_execute", lambda *a: server.queries.append(a[2]))
        yield server


def test_a_warm_call_makes_no_query(inside, provider):
    """With every connection to the database taken away, a query would fail or wait."""
    org = inside.new_org()
    org.connect("mine", "openai", provider.url)
    org.api("POST", "/budgets", {"scope": "org", "period": "month", "limit": "100"})
    provider.answer(answering())
    assert org.call("gpt-4o").status_code == 200
    org.ledger()

    def refuse(*_):
        raise inside.services.database.engine.dialect.loaded_dbapi.OperationalError("the test took the database away")

    event.listen(inside.services.database.engine, "do_execute", refuse)
    try:
        assert org.request("GET", "/llm-configs").status_code == 503
        assert [org.call("gpt-4o", stream=stream).status_code for stream in (False, True) * 5] == [200] * 10
    finally:
        event.remove(inside.services.database.engine, "do_execute", refuse)
    assert len(org.ledger(11)) == 11


def test_a_change_reloads_its_own_organization_alone_and_the_cache_is_bounded(inside):
    def loads_for(*orgs):
        inside.queries.clear()
        assert all(org.call("demo/echo").is_success for org in orgs)
        return sum("FROM connections" in query for query in inside.queries)

    a, b, c, d = (inside.new_org() for _ in range(4))
    assert loads_for(a, b, c) == 4  # the platform's too
    assert loads_for(a, b, c) == 0
    a.set("temperature", 1)
    assert (loads_for(b, c), loads_for(a)) == (0, 1)
    inside.api("POST", "/api/admin/settings", {"key": "top_p", "value": 1})
    assert loads_for(a, b, c) == 1
    assert (loads_for(d), loads_for(b, c, d), loads_for(a)) == (1, 0, 1)


@pytest.mark.parametrize("database_url", ["postgresql"], indirect=True)
def test_a_change_reaches_another_server_without_a_notice(tmp_path, database_url, provider):
    provider.answer(answering())
    shared = {"TOLLHOUSE_DATABASE_URL": database_url, "TOLLHOUSE_MASTER_KEY": "A" * 43 + "="}
    with Tollhouse(tmp_path / "1", **shared) as first, Tollhouse(tmp_path / "2", **shared) as second:
        org = first.new_org()
        org.connect("mine", "mistral", provider.url)

        def sent_by_second():
            second.api("POST", "/v1/chat/completions", {"model": "mine/m", "messages": HELLO}, token=org.key)
            return provider.last.json

        assert "temperature" not in sent_by_second()
        org.set("temperature", 0.5)
        assert eventually(lambda: sent_by_second().get("temperature")) == 0.5
