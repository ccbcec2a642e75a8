"""Each model gets the parameters that it takes, whether its request is translated or passed on."""

import json
import tomllib
from importlib.resources import files

import msgspec
import pytest

from tests.doors.gateway import every_door
from tests.doors.questions import CITY, PDF, File, Said, question
from tests.rig.replies import CHAT, CONVERSE, GEMINI, MESSAGES, RESPONSES
from tests.wire.direct import FORMAT, call_of, exchange_of, sent_to, target_of
from tollhouse.providers.kinds import KINDS
from tollhouse.providers.profiles import choose_format, profile_for
from tollhouse.wire.contract import Format, Operation
from tollhouse.wire.exchanges import open_exchange
from tollhouse.wire.profile import Profile

TOOLS = {"weather": CITY}
BOTH = {"temperature": 0.5, "top_p": 0.9}


def test_every_rule_names_real_kinds_and_fields():
    for rule in tomllib.loads(files("tollhouse.providers").joinpath("profiles.toml").read_text())["rule"]:
        assert set(rule.pop("kinds")) <= KINDS.keys()
        rule.pop("models", None)
        msgspec.convert(rule, Profile)


def test_an_unknown_kind_is_plain_and_overrides_win():
    assert profile_for("brand-new", "gpt-6-luna") == Profile()
    assert profile_for("openai", "GPT-4o", {"context_window": 5}).context_window == 5
    assert profile_for("openai", "GPT-4o").context_window == 128_000


@pytest.mark.parametrize("overrides", [{"supports_top_q": False}, {"context_window": "big"}, {"context_window": 0}])
def test_a_wrong_override_is_refused_by_name(overrides):
    with pytest.raises(ValueError, match=next(iter(overrides))):
        profile_for("openai", "gpt-4o", overrides)


@every_door
@pytest.mark.parametrize(
    ("form", "model", "effort", "kept"),
    [
        (CHAT, "openai/gpt-4o", None, BOTH),
        (CHAT, "openai/gpt-5.2", None, BOTH),
        (CHAT, "openai/gpt-5.2", "low", {}),
        (RESPONSES, "openai/gpt-6-luna", None, {}),
        (MESSAGES, "anthropic/claude-haiku-4-5", None, {"temperature": 0.5}),
        (MESSAGES, "anthropic/claude-haiku-4-5", "low", {}),
        (MESSAGES, "anthropic/claude-opus-4-7", None, {}),
        (MESSAGES, "anthropic/claude-sonnet-7", None, {}),
    ],
)
def test_sampling_that_a_model_refuses_is_dropped_with_a_warning(door, form, model, effort, kept):
    sent, warning = sent_to(door, form, question(door, effort=effort, **BOTH), model)

    assert {name: sent[name] for name in BOTH if name in sent} == kept
    assert {name for name in BOTH if f"Dropped `{name}`" in warning} == BOTH.keys() - kept.keys()


def test_anthropics_newer_version_gets_no_sampling_even_from_settings():
    headers, body = {"anthropic-version": "2026-10-21"}, question(MESSAGES, top_k=3)

    sent, _ = sent_to(MESSAGES, MESSAGES, body, "anthropic/claude-haiku-4-5", headers, settings=BOTH)

    assert sent.keys() == {"model", "messages", "max_tokens"}


@every_door
@pytest.mark.parametrize(
    ("form", "model", "name"),
    [
        (CHAT, "openai/gpt-4o", "max_completion_tokens"),
        (CHAT, "azure/Mistral-Large-3", "max_tokens"),
        (CHAT, "deepseek/deepseek-flash", "max_tokens"),
        (CHAT, "ollama/qwen3", "max_tokens"),
        (RESPONSES, None, "max_output_tokens"),
        (MESSAGES, None, "max_tokens"),
    ],
)
def test_the_cascades_output_limit_replaces_the_requests_under_the_models_own_name(door, form, model, name):
    own = {CHAT: ["max_tokens", "max_completion_tokens"], RESPONSES: ["max_output_tokens"], MESSAGES: ["max_tokens"]}[
        door
    ]

    sent, _ = sent_to(door, form, question(door, **dict.fromkeys(own, 999)), model, settings={"max_tokens": 50})

    assert {key: value for key, value in sent.items() if key.startswith("max_")} == {name: 50}


@pytest.mark.parametrize(
    ("model", "ceiling"),
    [("claude-haiku-4-5-20251001", 64_000), ("claude-opus-4-20250514", 32_000), ("claude-sonnet-4-6", 128_000)],
)
def test_claudes_limit_is_its_ceiling_when_absent_or_too_high(model, ceiling):
    for body in (question(CHAT), question(CHAT, max_tokens=10**6)):
        assert sent_to(CHAT, MESSAGES, body, f"anthropic/{model}")[0]["max_tokens"] == ceiling


@every_door
@pytest.mark.parametrize(
    ("form", "model", "effort", "written"),
    [
        (CHAT, "openai/gpt-5.2", "minimal", '"reasoning_effort": "low"'),
        (CHAT, "xai/grok-4.5", "max", '"reasoning_effort": "high"'),
        (RESPONSES, "openai/gpt-6-luna", "max", '"effort": "max"'),
        (MESSAGES, "anthropic/claude-haiku-4-5", "low", '{"type": "enabled", "budget_tokens": 2048}'),
        (MESSAGES, "anthropic/claude-sonnet-4-6", "xhigh", '"effort": "max"'),
        (MESSAGES, "anthropic/claude-opus-4-8", "xhigh", '"thinking": {"type": "adaptive"'),
        (GEMINI, "google/gemini-2.5-pro", "low", '"thinkingBudget": 2048'),
        (GEMINI, "google/gemini-3.5-flash", "minimal", '"thinkingLevel": "MINIMAL"'),
        (GEMINI, "google/gemini-3.8-flash", "minimal", '"thinkingLevel": "LOW"'),
        (CONVERSE, "bedrock/openai.gpt-oss-120b-1:0", "high", '{"reasoning_effort": "high"}'),
    ],
)
def test_an_effort_becomes_what_the_model_takes(door, form, model, effort, written):
    assert written in json.dumps(sent_to(door, form, question(door, effort=effort), model)[0])


@pytest.mark.parametrize("door", [CHAT, MESSAGES])
@pytest.mark.parametrize(
    ("form", "model", "fields"),
    [
        (MESSAGES, "anthropic/claude-opus-5", {"thinking": {"type": "disabled"}}),
        (MESSAGES, "anthropic/claude-sonnet-5-5", {"thinking": {"type": "between_tools"}}),
        (MESSAGES, "anthropic/claude-opus-5-5", {"output_config": {"effort": "low"}}),
        (CHAT, "openai/gpt-6-luna", {"reasoning_effort": "none"}),
        (CHAT, "openai/gpt-6-astra", {"reasoning_effort": "low"}),
        (CHAT, "deepseek/deepseek-flash", {"thinking": {"type": "disabled"}}),
    ],
)
def test_reasoning_is_switched_off_in_each_models_way_or_turned_down(door, form, model, fields):
    body = question(CHAT, effort="none") if door == CHAT else question(MESSAGES, thinking={"type": "disabled"})

    assert fields.items() <= sent_to(door, form, body, model)[0].items()


@pytest.mark.parametrize(("limit", "thinking"), [(4000, {"type": "enabled", "budget_tokens": 3000}), (1024, None)])
def test_a_thinking_budget_shrinks_with_a_lowered_limit(limit, thinking):
    edits = {"edits": [{"type": "clear_thinking_20251015"}]}
    body = question(
        MESSAGES, max_tokens=32000, thinking={"type": "enabled", "budget_tokens": 31999}, context_management=edits
    )

    sent, _ = sent_to(MESSAGES, MESSAGES, body, "anthropic/claude-haiku-4-5", settings={"max_tokens": limit})

    assert (sent.get("thinking"), sent.get("context_management")) == (thinking, thinking and edits)


@every_door
def test_a_forced_tool_wins_over_thinking_unless_the_model_refuses_it(door):
    body = question(door, tools=TOOLS, choice="required", effort="low")

    budgeted, _ = sent_to(door, MESSAGES, body, "anthropic/claude-haiku-4-5")
    deepseek, _ = sent_to(door, CHAT, body, "deepseek/deepseek-flash")
    refusing, warning = sent_to(door, MESSAGES, body, "anthropic/claude-opus-5-5")

    assert (budgeted["tool_choice"], budgeted.get("thinking")) == ({"type": "any"}, None)
    assert (deepseek["tool_choice"], deepseek["thinking"]) == ("required", {"type": "disabled"})
    assert (refusing["tool_choice"], "cannot be forced" in warning) == ({"type": "auto"}, True)


@every_door
def test_a_schema_that_cannot_be_enforced_is_asked_for_in_words(door):
    sent, warning = sent_to(door, CHAT, question(door, schema=CITY), "deepseek/deepseek-flash")

    assert sent["response_format"] == {"type": "json_object"}
    assert '"required":["city"]' in sent["messages"][0]["content"]
    assert "system prompt" in warning


def test_claude_gets_bounds_in_words_and_closed_objects():
    schema = {"type": "object", "properties": {"minimum": {"type": "integer", "minimum": 1, "description": "Age."}}}

    sent, _ = sent_to(CHAT, MESSAGES, question(CHAT, schema=schema))

    assert sent["output_config"]["format"]["schema"] == {
        "type": "object",
        "properties": {"minimum": {"type": "integer", "description": "Age. (minimum: 1)"}},
        "additionalProperties": False,
    }


@pytest.mark.parametrize(("model", "last"), [("claude-haiku-4-5", "Once"), ("claude-sonnet-4-6", ".")])
def test_a_prefill_is_trimmed_or_followed_by_a_user_turn(model, last):
    sent, _ = sent_to(CHAT, MESSAGES, question(CHAT, "Tell.", Said("assistant", "Once ")), f"anthropic/{model}")

    assert sent["messages"][-1]["content"] == [{"type": "text", "text": last}]


def test_tools_outside_allowed_tools_cannot_be_called():
    allowed = {"mode": "required", "tools": [{"type": "function", "function": {"name": "weather"}}]}
    body = question(
        CHAT, tools=TOOLS | {"delete": CITY}, tool_choice={"type": "allowed_tools", "allowed_tools": allowed}
    )

    sent, _ = sent_to(CHAT, MESSAGES, body)

    assert ([tool["name"] for tool in sent["tools"]], sent["tool_choice"]) == (["weather"], {"type": "any"})


@pytest.mark.parametrize(
    ("door", "model", "options", "form"),
    [
        (CHAT, "gpt-4o", {"tools": TOOLS}, CHAT),
        (RESPONSES, "gpt-4o", {}, RESPONSES),
        (CHAT, "gpt-6-luna", {}, CHAT),
        (CHAT, "gpt-6-luna", {"tools": TOOLS}, RESPONSES),
        (MESSAGES, "gpt-6-luna", {"tools": TOOLS}, RESPONSES),
        (CHAT, "gpt-6-luna", {"tools": TOOLS, "effort": "none"}, CHAT),
        (CHAT, "gpt-6-astra", {"tools": TOOLS, "effort": "none"}, RESPONSES),
        (CHAT, "gpt-6-luna", {"effort": "max"}, RESPONSES),
        (CHAT, "gpt-5.4", {"tools": TOOLS}, CHAT),
        (CHAT, "gpt-5.4", {"tools": TOOLS, "effort": "low"}, RESPONSES),
        (CHAT, "gpt-5.5", {"tools": TOOLS}, CHAT),
        (CHAT, "gpt-5.5", {"tools": TOOLS, "effort": "low"}, RESPONSES),
        (CHAT, "gpt-5.2-pro", {}, RESPONSES),
    ],
)
def test_openai_is_called_on_responses_only_where_it_must_be(door, model, options, form):
    call = call_of(door, question(door, **options))

    assert choose_format(call, (Format.CHAT, Format.RESPONSES), profile_for("openai", model)) is FORMAT[form]
    assert choose_format(call, (Format.CHAT,), profile_for("openai", model)) is Format.CHAT


def test_a_pdf_goes_to_azure_on_responses():
    call = call_of(CHAT, question(CHAT, File("application/pdf", PDF)))

    assert choose_format(call, (Format.CHAT, Format.RESPONSES), profile_for("azure", "gpt-4o")) is Format.RESPONSES


@every_door
def test_claude_on_vertex_takes_messages_with_the_version_in_the_body(door):
    body, model = question(door, stream=True), "claude-sonnet-4-6"
    form = choose_format(call_of(door, body), (Format.GEMINI, Format.MESSAGES), profile_for("vertex", model))

    exchange = exchange_of(door, MESSAGES, body, f"vertex/{model}")

    sent = json.loads(exchange.bodies[0])
    assert (form, exchange.verb, exchange.headers) == (Format.MESSAGES, "streamRawPredict", {})
    assert (sent["anthropic_version"], "model" in sent) == ("vertex-2023-10-16", False)


@pytest.mark.parametrize(
    ("model", "verb", "sent", "reply"),
    [
        (
            "text-embedding-005",
            "predict",
            {"instances": [{"content": "a"}]},
            {"predictions": [{"embeddings": {"values": [0.5], "statistics": {"token_count": 4}}}]},
        ),
        (
            "gemini-embedding-2",
            "embedContent",
            {"content": {"parts": [{"text": "a"}]}},
            {"embedding": {"values": [0.5]}, "usageMetadata": {"promptTokenCount": 4}},
        ),
    ],
)
def test_vertex_has_two_ways_to_embed(model, verb, sent, reply):
    exchange = open_exchange(
        call_of(CHAT, {"input": "a"}, operation=Operation.EMBED), target_of(GEMINI, f"vertex/{model}")
    )
    exchange.feed(json.dumps(reply).encode())

    assert (exchange.verb, [json.loads(body) for body in exchange.bodies]) == (verb, [sent])
    assert (json.loads(exchange.finish())["data"][0]["embedding"], exchange.usage().input_tokens) == ([0.5], 4)


def test_an_unknown_models_limit_leaves_room_above_its_thinking_budget():
    sent, _ = sent_to(CHAT, MESSAGES, question(CHAT, reasoning={"max_tokens": 20_000}), "anthropic/brand-new")

    assert (sent["thinking"]["budget_tokens"], sent["max_tokens"]) == (20_000, 28_192)
