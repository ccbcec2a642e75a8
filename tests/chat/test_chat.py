"""The chat route: stored conversations, streams, warnings and whose history is whose."""

import json
from decimal import Decimal

import pytest

from tests.rig.provider import Reply
from tests.rig.replies import CHAT, answering, stream
from tests.rig.waiting import eventually
from tests.tenancy.people import new_member

RETIRED = Reply({"error": {"code": "model_not_found", "message": "The model `old` does not exist"}}, 404)
TOO_LONG = Reply({"error": {"code": "context_length_exceeded", "message": "maximum context length exceeded"}}, 400)


@pytest.fixture
def org(org, provider):
    org.connect("own", "openai", provider.url)
    org.set("default_model", "own/gpt-4o")
    provider.answer(answering(["Hel", "lo"]))
    return org


def ask(org, message="Hi", *, token=None, headers=None, **fields):
    headers = {"x-org-id": org.id} | (headers or {})
    body = {"message": message} | fields
    return org.server.request("POST", "/api/chat/completion", body, token=token, headers=headers)


def history(org, path="", *, method="GET", token=None):
    return org.server.request(method, f"/api/chat/conversations{path}", token=token, headers={"x-org-id": org.id})


def events(reply):
    assert reply.headers["content-type"].startswith("text/event-stream"), reply.text
    blocks = [block.split("\n") for block in reply.text.strip().split("\n\n")]
    return [(name.removeprefix("event: "), json.loads(data.removeprefix("data: "))) for name, data in blocks]


def sent(provider):
    return [message["content"] for message in provider.last.json["messages"]]


def test_a_conversation_is_stored_sent_again_and_metered(org, provider):
    first = ask(org, "Grüß\n  dich").json()
    second = ask(org, "And then?", conversation_id=first["conversation_id"]).json()
    assert sent(provider) == ["Grüß\n  dich", "Hello", "And then?"]
    assert (second["content"], second["model"], second["warnings"]) == ("Hello", "gpt-4o", [])
    row = org.row(second["request_id"])
    assert (row["request_type"], row["total_tokens"]) == ("chat", second["usage"]["total_tokens"])
    assert Decimal(row["cost"]) == Decimal(second["cost"]) > 0

    other = ask(org, "Another").json()["conversation_id"]
    assert [item["title"] for item in history(org).json()["items"]] == ["Another", "Grüß dich"]
    messages = history(org, f"/{first['conversation_id']}/messages").json()["items"]
    assert [(m["role"], m["content"]) for m in messages][1:3] == [("assistant", "Hello"), ("user", "And then?")]
    assert history(org, f"/{other}", method="DELETE").status_code == 204
    assert history(org, f"/{other}/messages").status_code == ask(org, conversation_id=other).status_code == 404


@pytest.mark.parametrize(
    ("kind", "model"), [("openai", "gpt-4o"), ("anthropic", "claude-haiku-4-5"), ("google", "gemini-3.5-flash")]
)
def test_a_stream_has_deltas_and_ends_with_the_whole_answer(org, provider, kind, model):
    org.connect("other", kind, provider.url)
    *deltas, (name, done) = events(ask(org, stream=True, modelId=f"other/{model}"))
    assert [(name, data["content"]) for name, data in deltas] == [("delta", "Hel"), ("delta", "lo")]
    assert (name, done["content"], done["model"], done["usage"]["total_tokens"]) == ("done", "Hello", model, 18)
    assert history(org, f"/{done['conversation_id']}/messages").json()["items"][1]["content"] == "Hello"


def test_nobody_reaches_anothers_conversation(org, provider):
    owner, other = new_member(org), new_member(org)
    mine = ask(org, token=owner.token).json()["conversation_id"]
    for token in (other.token, new_member(org, "org_admin").token, org.server.admin):
        assert history(org, token=token).json()["items"] == []
        assert history(org, f"/{mine}/messages", token=token).status_code == 404
        assert history(org, f"/{mine}", method="DELETE", token=token).status_code == 404
        assert ask(org, conversation_id=mine, token=token).status_code == 404
    assert ask(org, conversation_id=mine, token=org.key).status_code == 404
    assert len(provider.received) == 1
    assert len(history(org, f"/{mine}/messages", token=owner.new_key("chat:*")).json()["items"]) == 2


def test_a_retired_model_is_announced_before_the_first_delta_with_where_to_fix_it(org, provider):
    agent = org.orchestrator("support", model="own/old", settings_override={"fallback_model": "gpt-4o"})
    provider.answer(RETIRED, answering("Hi"))
    (name, warning), *rest = events(ask(org, stream=True, headers={"x-instance-id": agent["id"]}))
    assert (name, warning["failed_model"], warning["fallback_model"]) == ("model-warning", "old", "gpt-4o")
    assert "update the orchestrator 'support'" in warning["message"]
    assert [name for name, _ in rest] == ["delta", "done"]


def test_an_unknown_name_goes_to_the_default_and_a_forbidden_one_is_refused(org):
    answer = ask(org, modelId="nonesuch").json()
    assert (answer["model"], answer["model_warning"]["failed_model"]) == ("gpt-4o", "nonesuch")
    assert "nonesuch" in answer["warnings"][0]
    assert org.call("nonesuch").status_code == 404

    agent = org.orchestrator("support")
    key = org.api("POST", "/api-keys", {"name": "narrow", "models": ["@orchestrator/support"]})["key"]
    preset = {"x-instance-id": agent["id"]}
    assert ask(org, token=key, headers=preset).status_code == 200
    assert ask(org, token=key, headers=preset, modelId="own/gpt-4.1").status_code == 403
    stale, own = (ask(org, token=key, headers=preset, modelId=name).json() for name in ("nonesuch", None))
    assert stale["model"] == own["model"]


def test_presets_apply_and_a_central_point_moves_its_callers(org, provider):
    old, new = (org.orchestrator(name, system_prompt=f"Be {name}.") for name in ("old", "new"))
    point = org.api("POST", "/central-points", {"name": "front", "orchestrator_id": old["id"]})
    ask(org, headers={"x-central-id": point["id"]})
    assert sent(provider) == ["Be old.", "Hi"]
    org.api("PATCH", f"/central-points/{point['id']}", {"orchestrator_id": new["id"]})
    answer = ask(org, headers={"x-central-id": point["id"]}, modelId=org.model("big", "own/gpt-4.1")["id"]).json()
    assert (sent(provider), answer["model"], answer["warnings"]) == (["Be new.", "Hi"], "gpt-4.1", [])
    assert org.row(answer["request_id"])["orchestrator_id"] == new["id"]
    foreign = org.server.new_org().orchestrator("theirs")["id"]
    assert [ask(org, headers={name: foreign}).status_code for name in ("x-instance-id", "x-central-id")] == [404, 404]


def test_a_long_conversation_loses_its_oldest_turns(org, provider):
    org.model("small", "own/tiny", capabilities={"context_window": 1000})
    answer = {"conversation_id": None}
    for letter in "abcd":
        answer = ask(org, letter * 1000, modelId="small", conversation_id=answer["conversation_id"]).json()
    assert sent(provider) == ["c" * 1000, "Hello", "d" * 1000]
    assert "oldest 2 turns were left out" in answer["warnings"][0]
    assert len(history(org, f"/{answer['conversation_id']}/messages").json()["items"]) == 8


def test_a_window_that_only_the_provider_knows_is_found_by_asking(org, provider):
    provider.answer(lambda request: TOO_LONG if len(request.json["messages"]) > 3 else answering("Hello")(request))
    answer = {"conversation_id": None}
    for letter in "abc":
        answer = ask(org, letter, modelId="own/unknown", conversation_id=answer["conversation_id"]).json()
    assert sent(provider) == ["b", "Hello", "c"]
    assert "oldest turn was left out" in answer["warnings"][0]


def test_a_refusal_is_an_ordinary_error_and_stores_nothing(org, provider):
    org.api("POST", "/budgets", {"scope": "org", "period": "day", "limit": "0.000001"})
    for is_stream in (False, True):
        reply = ask(org, stream=is_stream)
        assert (reply.status_code, reply.json()["error"]["code"]) == (402, "budget_exceeded")
    assert ask(org, " \n").json()["error"]["field"] == "message"
    assert (history(org).json()["items"], provider.received) == ([], [])


def test_a_broken_stream_ends_in_an_error_and_keeps_what_came(org, provider):
    provider.answer(Reply(stream(CHAT, ["Hel", "lo"])[:2], breaks=True))
    *_, (name, error) = events(ask(org, stream=True))
    assert (name, error["code"]) == ("error", "provider_unavailable")
    answer = history(org, f"/{error['conversation_id']}/messages").json()["items"][1]
    assert (answer["content"], answer["is_complete"]) == ("Hel", False)


def test_hanging_up_cancels_the_providers_call(org, provider):
    def endless(request):
        yield from stream(CHAT, ["Hel", "lo"])[:2]
        request.wait_for_hang_up()

    provider.answer(lambda request: Reply(endless(request)))
    headers = {"authorization": f"Bearer {org.server.admin}", "x-org-id": org.id}
    body = {"message": "Hi", "stream": True}
    with org.server.http.stream("POST", "/api/chat/completion", json=body, headers=headers) as reply:
        assert next(reply.iter_lines()) == "event: delta"
    assert provider.last.hung_up.wait(15)
    assert org.ledger()[0]["status"] == "cancelled"
    path = f"/{reply.headers['x-tollhouse-conversation']}/messages"
    assert eventually(lambda: history(org, path).json().get("items"))[1]["is_complete"] is False


def test_a_turn_counts_once_against_the_tiers_rate(platform):
    platform.set("tier.slow", {"rate_limit_rpm": 3})
    org = platform.server.new_org("slow")
    assert [ask(org, token=org.key, modelId="demo/echo").status_code for _ in range(4)] == [200, 200, 200, 429]


def test_a_page_of_long_messages_ends_early(org):
    conversation_id = None
    for letter in "abcde":
        conversation_id = ask(org, letter * 900_000, conversation_id=conversation_id).json()["conversation_id"]
    first = history(org, f"/{conversation_id}/messages").json()
    rest = history(org, f"/{conversation_id}/messages?cursor={first['next_cursor']}").json()
    initials = ["".join(message["content"][0] for message in page["items"]) for page in (first, rest)]
    assert (initials, rest["next_cursor"]) == (["aHbHcHdH", "eH"], None)


@pytest.mark.parametrize("encoding", ["utf-8", "latin-1"])
def test_names_and_labels_in_headers_may_have_accents(org, encoding):
    org.orchestrator("Prüfung", model="own/gpt-4.1")
    name = "Prüfung".encode(encoding)
    answer = ask(org, headers={"x-instance-id": name, "x-tollhouse-agent": name}).json()
    assert (answer["model"], org.row(answer["request_id"])["agent_id"]) == ("gpt-4.1", "Prüfung")


def test_a_stale_model_gives_way_to_the_orchestrators_own_and_a_second_preset_is_refused(org):
    headers = {"x-instance-id": org.orchestrator("helper", model="own/gpt-4.1")["id"]}
    org.api(
        "PATCH", f"/llm-configs/{org.api('GET', '/llm-configs')['items'][0]['id']}", {"models": ["gpt-4o", "gpt-4.1"]}
    )
    answer = ask(org, modelId="nonesuch", headers=headers).json()
    assert (answer["model"], answer["model_warning"]["failed_model"]) == ("gpt-4.1", "nonesuch")
    refused = ask(org, modelId="@orchestrator/helper", headers=headers)
    assert (refused.status_code, refused.json()["error"]["field"]) == (400, "modelId")
