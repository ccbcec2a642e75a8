from dataclasses import replace

import pytest

from tests.metering.front import DIME, all_at_once, burst, call, held_open, new_key, new_tier, outcome, priced_org
from tests.rig.org import HELLO
from tests.rig.provider import Reply
from tests.rig.replies import CHAT, Tokens, answering, embeddings, stream
from tests.rig.waiting import eventually
from tests.tenancy.people import new_member, new_user

OK, LIMITED, NO_MESSAGES = (200, None), (429, "rate_limited"), (429, "quota_exceeded")


@pytest.mark.parametrize(
    "limits",
    [{"max_messages_per_day": 10}, {"max_messages_per_month": 10}, {"rate_chat_limit_rpm": 2, "rate_limit_burst": 8}],
    ids=lambda limits: next(iter(limits)),
)
def test_of_500_calls_at_once_exactly_the_10_that_the_tier_allows_go_out(nodes, provider, limits):
    org = priced_org(nodes[0], provider, **limits)
    statuses = burst(nodes, org, 500)
    assert (statuses.count(200), statuses.count(429), len(provider.received)) == (10, 490, 10)
    eventually(lambda: org.api("GET", "/quota")["used"]["max_messages_per_day"] == 10)
    assert len(org.ledger(10)) == 10


@pytest.mark.parametrize("limit", ["max_orchestrators", "max_central_points", "max_llm_configs", "max_members"])
def test_of_many_creations_at_once_exactly_the_quota_succeeds(nodes, limit):
    server, count, quota = (
        (nodes[0], 8, 3) if limit == "max_members" else (nodes[0], 500 if "orch" in limit else 40, 10)
    )
    org = server.new_org(new_tier(server, **{limit: quota}))
    if limit == "max_members":
        path, bodies = "members", [{"user_id": new_user(server).id} for _ in range(count)]
    else:
        path, fields = {
            "max_orchestrators": lambda: ("orchestrators", {}),
            "max_llm_configs": lambda: ("llm-configs", {"provider": "ollama", "base_url": "http://127.0.0.1:9"}),
            "max_central_points": lambda: (
                "central-points",
                {"orchestrator_id": org.api("POST", "/orchestrators", {"name": "target"})["id"]},
            ),
        }[limit]()
        bodies = [{"name": f"thing-{number}"} | fields for number in range(count)]

    replies = all_at_once(nodes, count, f"/api/orgs/{org.id}/{path}", server.admin, bodies.__getitem__)

    refusals = [
        (status, body["error"]["code"], limit in body["error"]["message"]) for status, body in replies if status > 299
    ]
    assert refusals == [(403, "quota_exceeded", True)] * (count - quota)
    shown = server.api("GET", f"/api/admin/orgs/{org.id}/quota")
    assert shown["used"][limit] == shown["limits"][limit] == quota


def test_a_lower_tier_deletes_nothing_and_a_deleted_thing_frees_its_place(node, provider):
    org = priced_org(node, provider)
    spare = org.connect("spare", "openai", provider.url)
    node.api("PATCH", f"/api/admin/orgs/{org.id}", {"tier": new_tier(node, max_llm_configs=1)})
    org.api("PATCH", f"/llm-configs/{spare['id']}", {"name": "renamed"})
    assert outcome(call(org)) == OK
    for connection in org.api("GET", "/llm-configs")["items"]:
        assert (
            org.request("POST", "/llm-configs", {"name": "x", "provider": "openai", "api_key": "k" * 20}).status_code
            == 403
        )
        org.api("DELETE", f"/llm-configs/{connection['id']}")
    assert org.connect("new", "openai", provider.url)


def test_a_failed_refused_or_free_call_uses_no_message(nodes, provider):
    org = priced_org(nodes[0], provider, max_messages_per_day=2)
    provider.answer(Reply({"error": {"message": "down"}}, 500), DIME)
    assert [call(org).status_code, call(org, "no-such-model").status_code] == [502, 404]
    assert org.anthropic().messages.count_tokens(model="own/m", messages=HELLO).input_tokens > 0
    assert outcome(call(org)) == outcome(call(org)) == OK

    refused = call(org)
    assert (outcome(refused), refused.headers["x-should-retry"]) == (NO_MESSAGES, "false")
    assert "max_messages_per_day" in refused.json()["error"]["message"]
    assert 0 < int(refused.headers["retry-after"]) <= 86_400
    assert [refused.headers[f"x-ratelimit-{name}-requests"] for name in ("limit", "remaining")] == ["2", "0"]


def test_a_tier_that_is_edited_is_in_force_on_every_node(nodes, provider):
    org = priced_org(nodes[0], provider, max_messages_per_day=0)
    elsewhere = replace(org, server=nodes[-1])
    assert outcome(call(elsewhere)) == NO_MESSAGES
    nodes[0].api("PUT", f"/api/admin/tiers/{org.api('GET', '/quota')['tier']}", {"max_messages_per_day": 1})
    eventually(lambda: outcome(call(elsewhere)) == OK)
    assert outcome(call(org)) == NO_MESSAGES


def test_a_new_quota_counts_the_calls_of_a_moment_ago(node, provider):
    org, tier = priced_org(node, provider), new_tier(node, max_messages_per_day=1)
    assert org.api("GET", "/quota")["used"]["max_messages_per_day"] == 0
    assert outcome(call(org)) == OK
    node.api("PATCH", f"/api/admin/orgs/{org.id}", {"tier": tier})
    assert outcome(call(org)) == NO_MESSAGES


def test_a_tier_that_is_not_defined_has_no_limits_and_is_warned_of(node):
    org = node.new_org("never-defined")
    assert outcome(call(org, "demo/echo")) == OK
    assert org.api("GET", "/quota")["is_tier_defined"] is False
    assert any("not defined" in line and org.id in line for line in node.log.splitlines())


def test_management_requests_and_calls_share_one_rate_that_the_platforms_staff_do_not_use(nodes, provider):
    org = priced_org(nodes[0], provider, rate_limit_rpm=3)
    member, path = new_member(org), f"/api/orgs/{org.id}"
    assert [
        member.request("GET", path).status_code,
        call(org).status_code,
        member.request("GET", path).status_code,
    ] == [200] * 3
    refused = member.request("GET", path)
    assert (refused.status_code, refused.json()["error"]["code"]) == outcome(call(org)) == LIMITED
    assert 0 < int(refused.headers["retry-after"]) <= 60
    assert org.api("GET", "/quota")["used"]["rate_limit_rpm"] == 3


def test_a_tier_without_reports_closes_them(node):
    org = node.new_org(new_tier(node, allow_reports=False))
    admin = new_member(org, is_admin=True)
    for path in "usage", "usage/events", "statement", "compliance", "audit":
        reply = admin.request("GET", f"/api/orgs/{org.id}/{path}")
        assert (reply.status_code, "allow_reports" in reply.text) == (403, True)
    assert admin.api("GET", f"/api/orgs/{org.id}/quota")["limits"]["allow_reports"] is False
    assert org.api("GET", "/statement")["platform_cost"] == "0"


def test_a_slot_comes_back_however_a_call_ends(nodes, provider):
    org = priced_org(nodes[0], provider)
    org = replace(org, key=new_key(org, max_concurrent=1)["key"])
    org.api("POST", "/models", {"name": "hasty", "targets": [{"model": "own/m"}], "defaults": {"timeout": 1}})

    def hang_up():
        def pieces(request):
            yield from stream(CHAT, ["a", "b"])[:3]
            request.wait_for_hang_up()

        provider.answer(lambda request: Reply(pieces(request)))
        with org.openai().chat.completions.create(model="own/m", messages=HELLO, stream=True) as chunks:
            next(chunks)
            assert outcome(call(org)) == LIMITED
        return org.ledger()[0]["status"]

    def failing(script, model):
        provider.answer(script)
        return call(org, model).status_code

    endings = [
        (hang_up, "cancelled"),
        (lambda: failing(lambda request: request.wait_for_hang_up(), "hasty"), 504),
        (lambda: failing(Reply({"error": {"message": "bad gateway"}}, 502), "own/m"), 502),
        (lambda: failing(DIME, "no-such-model"), 404),
        (lambda: nodes[0].request("POST", "/v1/chat/completions", b'{"model":', token=org.key).status_code, 400),
    ]
    for end, expected in endings:
        assert end() == expected
        provider.answer(DIME)
        assert outcome(call(replace(org, server=nodes[-1]))) == OK


def test_a_call_refused_by_one_limit_uses_none_of_another(nodes, provider):
    org = priced_org(nodes[0], provider)
    org = replace(org, key=new_key(org, rpm=2, max_concurrent=1)["key"])
    elsewhere = replace(org, server=nodes[-1])
    with held_open(provider, lambda: call(org)) as first:
        assert "max_concurrent" in call(elsewhere).text
    assert [outcome(first[0]), outcome(call(elsewhere))] == [OK, OK]
    assert "(rpm)" in call(org).text


@pytest.mark.parametrize(
    ("path", "fields"),
    [
        *(
            (path, fields | {"stream": is_streamed})
            for is_streamed in (False, True)
            for path, fields in [
                ("chat/completions", {"messages": HELLO}),
                ("responses", {"input": "Hello"}),
                ("messages", {"messages": HELLO, "max_tokens": 1024}),
            ]
        ),
        ("embeddings", {"input": "Hello"}),
    ],
)
def test_a_token_limit_covers_every_door(nodes, provider, path, fields):
    org = priced_org(nodes[0], provider)
    key = new_key(org, tpm=100)["key"]
    provider.answer(embeddings([[0.5]], 150) if path == "embeddings" else answering(tokens=Tokens(140, 10)))
    first, second = (
        node.request("POST", f"/v1/{path}", {"model": "own/m"} | fields, token=key) for node in (nodes[0], nodes[-1])
    )
    assert [outcome(first), outcome(second), len(provider.received)] == [OK, LIMITED, 1]
    assert (second.headers["x-ratelimit-remaining-tokens"], int(second.headers["retry-after"]) > 30) == ("0", True)
