"""What a call is charged, from the provider's bytes to the ledger's row."""

from decimal import Decimal

import pytest

from tests.metering.front import DIME, call, new_budget, platform_model, price_of, priced_org, spent_and_held
from tests.rig.org import HELLO
from tests.rig.provider import Reply
from tests.rig.replies import CHAT, GEMINI, MESSAGES, Tokens, answering, named, stream, whole
from tests.tenancy.people import refusal

KINDS = {CHAT: "openai-compatible", MESSAGES: "anthropic", GEMINI: "google"}


def org_on(node, provider, kind, **rates):
    org = priced_org(node, provider)
    org.connect("vendor", kind, provider.url)
    org.api("POST", "/prices", price_of("m", provider=kind, **rates))
    return org


def chat_usage(org, is_streamed):
    create = org.openai().chat.completions.create
    if not is_streamed:
        return create(model="vendor/m", messages=HELLO).usage
    return list(create(model="vendor/m", messages=HELLO, stream=True, stream_options={"include_usage": True}))[-1].usage


@pytest.mark.parametrize("is_streamed", [False, True])
@pytest.mark.parametrize("long_write", [{}, {"cache_write_1h_per_mtok": 6}])
def test_each_cached_token_is_priced_once(node, provider, is_streamed, long_write):
    rates = {"cache_read_per_mtok": "0.30", "cache_write_per_mtok": 3.75} | long_write
    org = org_on(node, provider, "anthropic", per_input=3, per_output=15, **rates)
    provider.answer(answering(tokens=Tokens(100, 200, cache_read=10_000, cache_write=2000, cache_write_1h=1000)))
    usage = chat_usage(org, is_streamed)
    [row] = org.ledger()
    assert (usage.prompt_tokens, usage.prompt_tokens_details.cached_tokens) == (13_100, 10_000)
    assert (row["input_tokens"], row["cache_read_tokens"], row["cache_write_tokens"]) == (13_100, 10_000, 3000)
    assert (row["cost"], row["cache_savings"]) == ("0.0198", "0.0225")


@pytest.mark.parametrize("is_streamed", [False, True])
def test_thinking_is_charged_as_output(node, provider, is_streamed):
    org = org_on(node, provider, "google", per_input=0, per_output=10)
    provider.answer(answering(tokens=Tokens(12, 30, reasoning=400)))
    usage = chat_usage(org, is_streamed)
    [row] = org.ledger()
    assert (usage.completion_tokens, usage.completion_tokens_details.reasoning_tokens, usage.total_tokens) == (
        430,
        400,
        442,
    )
    assert (row["output_tokens"], row["reasoning_tokens"], row["total_tokens"], row["cost"]) == (
        430,
        400,
        442,
        "0.0043",
    )


@pytest.mark.parametrize("door", ["chat", "responses", "messages"])
def test_counts_that_a_stream_repeats_are_not_added_up(node, provider, door):
    org, counts = org_on(node, provider, "anthropic"), {"input_tokens": 40, "cache_read_input_tokens": 60}
    message = {"id": "msg_1", "type": "message", "role": "assistant", "model": "m", "content": []}
    events = stream(MESSAGES, "Hi")
    events[0] = named("message_start", message=message | {"usage": counts | {"output_tokens": 2}})
    events[-2] = named("message_delta", delta={"stop_reason": "end_turn"}, usage=counts | {"output_tokens": 20})
    provider.answer(Reply(events))
    if door == "chat":
        usage = chat_usage(org, is_streamed=True)
        seen = usage.prompt_tokens, usage.prompt_tokens_details.cached_tokens, usage.completion_tokens
    elif door == "responses":
        usage = list(org.openai().responses.create(model="vendor/m", input="Hello", stream=True))[-1].response.usage
        seen = usage.input_tokens, usage.input_tokens_details.cached_tokens, usage.output_tokens
    else:
        with org.anthropic().messages.stream(model="vendor/m", messages=HELLO, max_tokens=50) as reply:
            usage = reply.get_final_message().usage
        seen = usage.input_tokens + usage.cache_read_input_tokens, usage.cache_read_input_tokens, usage.output_tokens
    [row] = org.ledger()
    assert seen == (row["input_tokens"], row["cache_read_tokens"], row["output_tokens"]) == (100, 60, 20)


@pytest.mark.parametrize("form", KINDS)
def test_a_caller_that_hangs_up_is_charged_an_estimate(node, provider, form):
    def slow_reply(request):
        yield from stream(form, [f"word{number} " for number in range(20)], tokens=Tokens(11, 90))[:8]
        request.wait_for_hang_up()

    org = org_on(node, provider, KINDS[form], per_input=1)
    budget = new_budget(org, 5)
    provider.answer(lambda request: Reply(slow_reply(request)))
    with org.openai().chat.completions.create(model="vendor/m", messages=HELLO, max_tokens=100, stream=True) as chunks:
        next(chunk for chunk in chunks if chunk.choices[0].delta.content == "word2 ")
    assert provider.last.hung_up.wait(10)
    [row] = org.ledger()
    assert (row["status"], row["is_estimated"]) == ("cancelled", True)
    assert min(row["input_tokens"], row["output_tokens"], Decimal(row["cost"])) > 0
    assert spent_and_held(org, budget) == (row["cost"], "0")


@pytest.mark.parametrize("asks", [False, True])
def test_usage_is_recorded_whether_or_not_the_caller_asked_for_it(node, provider, asks):
    org = priced_org(node, provider)
    provider.answer(answering(tokens=Tokens(11, 7)))
    options = {"stream_options": {"include_usage": True}} if asks else {}
    chunks = list(org.openai().chat.completions.create(model="own/m", messages=HELLO, stream=True, **options))
    [row] = org.ledger()
    assert (row["input_tokens"], row["output_tokens"], row["is_estimated"]) == (11, 7, False)
    assert row["first_token_ms"] <= row["duration_ms"] + 1
    assert [chunk for chunk in chunks if not chunk.choices] == (chunks[-1:] if asks else [])


def test_the_model_that_answered_sets_the_price(node, provider):
    org = org_on(node, provider, "anthropic", per_input=10, per_output=30)
    org.api("POST", "/prices", price_of("spare", 1, 2))
    org.api("POST", "/models", {"name": "chain", "targets": [{"model": "vendor/m"}], "fallbacks": ["own/spare"]})
    budget = new_budget(org, 1)
    provider.answer(Reply({"error": {"message": "you said Hello"}}, 500), answering(tokens=Tokens(1000, 500)))
    reply = call(org, "chain", max_tokens=500)
    [row] = org.ledger()
    assert (row["status"], row["provider"], row["model"], row["attempts"]) == (
        "fallback",
        "openai-compatible",
        "spare",
        2,
    )
    assert (reply.headers["x-tollhouse-cost"], row["cost"], spent_and_held(org, budget)) == (
        "0.002",
        "0.002",
        ("0.002", "0"),
    )
    assert [(a["provider"], a["error"], a["cost"]) for a in row["attempt_log"]] == [
        ("anthropic", "provider_unavailable", "0"),
        ("openai-compatible", None, "0.002"),
    ]
    assert "Hello" not in str(row)


def test_list_prices_overrides_and_the_providers_own_figure_win_in_that_order(node, provider):
    org, model = priced_org(node, provider), "grok-3-mini"
    org.connect("x", "xai", provider.url)

    def cost(**usage):
        reply = whole(CHAT, tokens=Tokens(1_000, 0), model=model)
        provider.answer(reply | {"usage": reply["usage"] | usage})
        return call(org, f"x/{model}").headers["x-tollhouse-cost"]

    costs = [cost()]
    node.api("POST", "/api/admin/prices", price_of(model, per_input=1, provider="Grok"))
    costs.append(cost())
    own = org.api("POST", "/prices", price_of(model, per_input=2, provider="xai"))
    costs += [cost(), cost(cost_in_usd_ticks=123)]
    org.api("DELETE", f"/prices/{own['id']}")
    costs.append(cost())
    assert costs == ["0.0003", "0.001", "0.002", "0.0000000123", "0.001"]
    assert [row["cost"] for row in org.ledger(5)] == costs[::-1]


def test_an_organization_cannot_price_a_platform_key(node, provider):
    org, model = priced_org(node, provider), platform_model(node, provider)
    org.api("POST", "/prices", price_of(model.partition("/")[2], 0, 0))
    assert call(org, model).headers["x-tollhouse-cost"] == org.ledger()[0]["platform_cost"] == "0.1"


def test_a_price_that_makes_no_sense_is_refused(org):
    for field, value in ("provider", "skynet"), ("input_per_mtok", -1), ("output_per_mtok", "1e-9"), ("model", ""):
        assert refusal(org.request("POST", "/prices", price_of("m") | {field: value})) == (400, field)
    assert org.api("GET", "/prices")["items"] == []


def test_nonsense_from_a_provider_or_a_caller_cannot_jam_the_ledger(org, provider):
    org = priced_org(org.server, provider)
    org.api("POST", "/prices", price_of("m", 10**7, 10**7))
    provider.answer(answering(tokens=Tokens(10**9, 10**9), model="a\0b" + "語" * 5000))
    statuses = [call(org, headers={"x-tollhouse-agent": "x" * 5000}).status_code for _ in range(12)]
    provider.answer(DIME)
    assert [*statuses, call(org, "own/" + "語" * 150).status_code] == [200] * 13
    row = org.ledger(13)[-1]
    assert (row["reported_model"][:4], len(row["agent_id"])) == ("a\ufffdb語", 200)
    assert org.api("GET", "/usage")["total"]["cost"] == "12000000"
