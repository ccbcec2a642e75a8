"""Counts and costs, as providers really report them."""

import json
from decimal import Decimal

import pytest

from tests.doors.questions import question
from tests.rig import replies
from tests.rig.replies import CHAT, CONVERSE, GEMINI, MESSAGES, RESPONSES, Tokens
from tests.wire.direct import exchange_of
from tollhouse.wire.errors import GatewayError
from tollhouse.wire.usage import Usage


def answered(form, reply):
    exchange = exchange_of(form, form, question(form))
    exchange.feed(json.dumps(reply).encode())
    return exchange


@pytest.mark.parametrize(
    ("extra", "usage"),
    [
        ({"total_tokens": 45}, Usage(10, 35, reasoning_tokens=30)),
        ({"prompt_tokens_details": {"cached_tokens": 99}}, Usage(10, 5, cache_read_tokens=10)),
        ({"completion_tokens_details": {"reasoning_tokens": 6}}, Usage(10, 5, reasoning_tokens=5)),
        ({"prompt_cache_hit_tokens": 4}, Usage(10, 5, cache_read_tokens=4)),
        ({"cost": 1.4e-07}, Usage(10, 5, reported_cost=Decimal("0.00000014"))),
        ({"cost": {"total_cost": 0.005}}, Usage(10, 5, reported_cost=Decimal("0.005"))),
        (
            {"cost": 0.1, "is_byok": True, "cost_details": {"upstream_inference_cost": 2}},
            Usage(10, 5, reported_cost=Decimal("2.1")),
        ),
        ({"cost_in_usd_ticks": 12_500_000}, Usage(10, 5, reported_cost=Decimal("0.00125"))),
        ({"cost": -3}, Usage(10, 5)),
    ],
)
def test_chat_hosts_each_count_in_their_own_way(extra, usage):
    reply = replies.whole(CHAT) | {"usage": {"prompt_tokens": 10, "completion_tokens": 5} | extra}

    assert answered(CHAT, reply).usage() == usage


@pytest.mark.parametrize("form", [MESSAGES, CONVERSE])
def test_cache_writes_keep_their_split_by_lifetime(form):
    exchange = exchange_of(CHAT, form, question(CHAT, stream=True))

    exchange.feed(b"".join(replies.stream(form, tokens=Tokens(100, 200, 10_000, 2_000, 1_000))))

    assert exchange.usage() == Usage(13_100, 200, 10_000, 3_000, 1_000)


def test_running_totals_are_not_added_up():
    exchange = exchange_of(CHAT, CHAT, question(CHAT, stream=True))
    for written in (1, 2, 3):
        choice = {"delta": {"content": "a"}, "finish_reason": "stop" if written == 3 else None}
        exchange.feed(replies.data({"choices": [choice], "usage": {"prompt_tokens": 9, "completion_tokens": written}}))

    assert exchange.finish() == b"data: [DONE]\n\n"
    assert exchange.usage() == Usage(9, 3)


def test_a_stream_cut_short_keeps_the_known_input_and_estimates_the_output():
    exchange = exchange_of(MESSAGES, MESSAGES, question(MESSAGES, stream=True))

    exchange.feed(b"".join(replies.stream(MESSAGES, ["four"] * 50, tokens=Tokens(40, 99, 60))[:-3]))

    assert exchange.usage() == Usage(100, 50, 60, is_estimated=True)


def test_a_compaction_pass_is_billed_with_the_answer():
    passes = [{"input_tokens": 900, "output_tokens": 80}, {"input_tokens": 90, "output_tokens": 8}]
    reply = replies.whole(MESSAGES) | {"usage": passes[1] | {"iterations": passes}}

    assert answered(MESSAGES, reply).usage() == Usage(990, 88)


@pytest.mark.parametrize(("store", "made"), [(True, ["resp_1", "msg_0"]), (False, [])])
def test_what_the_provider_stored_is_known(store, made):
    assert answered(RESPONSES, replies.whole(RESPONSES) | {"store": store}).made_ids() == made


@pytest.mark.parametrize("stream", [False, True])
def test_an_answer_that_ends_in_a_failure_keeps_the_providers_counts(stream):
    failures = {
        GEMINI: replies.whole(GEMINI) | {"candidates": [{"finishReason": "UNEXPECTED_TOOL_CALL"}]},
        CHAT: replies.whole(CHAT) | {"error": {"message": "No."}},
        RESPONSES: replies.whole(RESPONSES) | {"status": "failed"},
    }
    for form, reply in failures.items():
        exchange = exchange_of(CHAT, form, question(CHAT, stream=stream))
        event = replies.named("response.failed", response=reply) if form == RESPONSES else replies.data(reply)

        with pytest.raises(GatewayError):
            exchange.feed(event if stream else json.dumps(reply).encode())

        assert exchange.usage() == Usage(11, 7)
