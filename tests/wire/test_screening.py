"""What passes on a platform key, and under a model list, budget or region."""

import json

import pytest

from tests.doors.gateway import every_door, every_pair
from tests.doors.questions import CITY, question
from tests.rig.replies import CHAT, MESSAGES, RESPONSES
from tests.wire.direct import exchange_of, sent_to
from tollhouse.wire.contract import SharedAccount
from tollhouse.wire.errors import GatewayError

SHARED = {"shared_account": SharedAccount()}


@every_pair
def test_an_ordinary_request_is_the_same_on_a_platform_key(door, form):
    body = question(door, stream=True, tools={"weather": CITY}, choice="auto", schema=CITY, effort="low")

    assert sent_to(door, form, body, is_pinned=True, **SHARED) == sent_to(door, form, body)


@every_door
def test_only_listed_fields_pass_and_an_operator_can_list_more(door):
    body = question(door, brand_new=1, other=2)

    sent, warning = sent_to(door, door, body, shared_account=SharedAccount(extra_fields=frozenset({"other"})))

    assert ("brand_new" in sent, sent["other"]) == (False, 2)
    assert warning == "Dropped `brand_new`: not allowed on a platform key"


@pytest.mark.parametrize(
    ("door", "fields", "named"),
    [
        (RESPONSES, {"tools": [{"type": "code_interpreter"}]}, "code_interpreter"),
        (RESPONSES, {"tools": [{"type": "web_search"}]}, "web_search"),
        (RESPONSES, {"tools": [{"type": "namespace", "tools": [{"type": "mcp"}]}]}, "mcp"),
        (RESPONSES, {"input": [{"type": "tool_search_output", "tools": [{"type": "file_search"}]}]}, "file_search"),
        (RESPONSES, {"tools": [{"type": "function", "Type": "mcp"}]}, "lower case"),
        (RESPONSES, {"prompt": {"id": "pmpt_1"}}, "prompt"),
        (MESSAGES, {"tools": [{"type": "code_execution_20260120"}]}, "code_execution"),
        (MESSAGES, {"mcp_servers": [{"url": "https://example.com"}]}, "mcp_servers"),
        (CHAT, {"tools": [{"type": "openrouter:web_search"}]}, "openrouter:web_search"),
    ],
)
def test_what_the_provider_would_run_is_refused_on_a_platform_key(door, fields, named):
    with pytest.raises(GatewayError, match=named):
        exchange_of(door, door, question(door) | fields, **SHARED)


def test_tools_that_the_caller_runs_pass_and_so_do_those_that_an_operator_lists():
    tools = [{"type": "bash_20250124"}, {"type": "tool_search_tool_bm25_20251119"}, {"type": "web_fetch_20250910"}]
    account = SharedAccount(extra_tool_types=frozenset({"web_fetch"}))

    assert (
        sent_to(MESSAGES, MESSAGES, question(MESSAGES) | {"tools": tools}, shared_account=account)[0]["tools"] == tools
    )


def test_an_agents_web_search_is_dropped_and_its_other_tools_stay():
    body = question(RESPONSES, tools={"weather": CITY})

    sent, warning = sent_to(RESPONSES, RESPONSES, body | {"tools": [*body["tools"], {"type": "web_search"}]}, **SHARED)

    assert (sent["tools"], "`web_search`" in warning) == (body["tools"], True)


def test_a_key_repeated_deep_inside_reaches_a_shared_account_with_the_meaning_that_was_checked():
    body = b'{"input":[{"content":[{"file_id":"theirs","file_id":null}]}],"tools":[{"type":"mcp","type":"custom"}]}'

    [sent] = exchange_of(RESPONSES, RESPONSES, body, **SHARED).bodies

    assert (b"theirs" in sent, b"mcp" in sent) == (False, False)


def test_only_listed_betas_pass_on_a_platform_key():
    headers = {"anthropic-beta": "fast-mode-2026-02-01, claude-code-20250219,interleaved-thinking-2025-05-14"}

    exchange = exchange_of(MESSAGES, MESSAGES, question(MESSAGES), headers=headers, **SHARED)

    assert exchange.headers["anthropic-beta"] == "claude-code-20250219,interleaved-thinking-2025-05-14"
    assert "`fast-mode-2026-02-01`" in exchange.warnings[0]


@pytest.mark.parametrize("name", ["anthropic-beta", "anthropic-version"])
def test_a_header_that_is_not_what_it_should_be_is_refused(name):
    with pytest.raises(GatewayError, match=name):
        exchange_of(MESSAGES, MESSAGES, question(MESSAGES), headers={name: "x\r\nother: value"})


@pytest.mark.parametrize("limits", [{"is_pinned": True}, SHARED], ids=["pinned", "shared"])
@every_pair
def test_no_field_picks_another_model_price_or_place(door, form, limits):
    dearer = {
        "models": ["dear"],
        "fallbacks": [{"model": "dear"}],
        "service_tier": "priority",
        "speed": "fast",
        "best_of": 9,
    }

    sent, warning = sent_to(door, form, question(door, **dearer), **limits)

    assert not any(name in json.dumps(sent) or f"`{name}`" not in warning for name in dearer)
    for place in ({"inference_geo": "us"}, {"provider": {"only": ["x"]}}):
        with pytest.raises(GatewayError, match=next(iter(place))):
            exchange_of(door, form, question(door, **place), **limits)


def test_a_cheaper_tier_passes_and_an_advisor_model_does_not():
    assert (
        sent_to(CHAT, CHAT, question(CHAT, service_tier="flex"), is_pinned=True, **SHARED)[0]["service_tier"] == "flex"
    )
    with pytest.raises(GatewayError, match="another model"):
        exchange_of(
            MESSAGES,
            MESSAGES,
            question(MESSAGES) | {"tools": [{"type": "advisor_20260301", "model": "dear"}]},
            is_pinned=True,
        )


def test_warnings_stay_short_and_fit_for_a_header():
    _, warning = sent_to(CHAT, CHAT, question(CHAT) | {f"é\r\n{n}{'x' * 999}": 1 for n in range(500)}, **SHARED)

    assert warning.isascii()
    assert warning.isprintable()
    assert len(warning) < 700
