"""What Claude Code and Codex need of a gateway."""

import json

import pytest

from tests.doors.answers import events
from tests.doors.gateway import whole_and_streamed
from tests.doors.questions import CITY, Result, Said, question
from tests.doors.sent import assert_valid, conversation
from tests.rig import replies
from tests.rig.provider import Reply
from tests.rig.replies import CHAT, CONVERSE, GEMINI, MESSAGES, RESPONSES, Call, answering

MARK = {"cache_control": {"type": "ephemeral"}}
ATTRIBUTION = {"type": "text", "text": "x-anthropic-billing-header: cc_version=2.1"}
CLAUDE_CODE_HEADERS = {
    "anthropic-version": "2026-10-21",
    "anthropic-beta": "claude-code-20250219,context-management-2025-06-27,brand-new-2027-01-01",
}
CLAUDE_CODE = {
    "system": [ATTRIBUTION, {"type": "text", "text": "You write code."} | MARK],
    "messages": [
        {"role": "user", "content": [{"type": "text", "text": "Fix it."}]},
        {"role": "assistant", "content": [{"type": "tool_use", "id": "toolu_1", "name": "Read", "input": {}}]},
        {"role": "user", "content": [{"type": "tool_result", "tool_use_id": "toolu_1", "content": "x = 1"} | MARK]},
        {"role": "system", "content": "The date has changed."},
    ],
    "tools": [{"name": "Read", "description": "Reads.", "input_schema": CITY | {"$schema": "draft"}}],
    "metadata": {"user_id": "user_" + "f" * 150},
    "max_tokens": 32000,
    "thinking": {"type": "adaptive"},
    "output_config": {"effort": "high"},
    "context_management": {"edits": [{"type": "clear_thinking_20251015", "keep": "all"}]},
    "stream": True,
}

PATCH = "*** Begin Patch\n*** End Patch"
CODEX = {
    "instructions": "You write code.",
    "input": [
        {"type": "message", "role": "developer", "content": [{"type": "input_text", "text": "Be careful."}]},
        {"type": "message", "role": "user", "content": [{"type": "input_text", "text": "Fix it."}]},
        {"type": "reasoning", "summary": [], "content": None, "encrypted_content": "gAAAA-from-openai"},
        {"type": "custom_tool_call", "call_id": "a", "name": "apply_patch", "input": PATCH},
        {"type": "function_call", "call_id": "b", "namespace": "tracker", "name": "find.issue", "arguments": "{}"},
        {"type": "custom_tool_call_output", "call_id": "a", "output": "Done."},
        {"type": "function_call_output", "call_id": "b", "output": "None."},
    ],
    "tools": [
        {
            "type": "custom",
            "name": "apply_patch",
            "format": {"type": "grammar", "syntax": "lark", "definition": "start: x"},
        },
        {
            "type": "namespace",
            "name": "tracker",
            "description": "Issues.",
            "tools": [{"type": "function", "name": "find.issue"}],
        },
        {"type": "tool_search", "execution": "client", "description": "Finds tools.", "parameters": CITY},
        {"type": "web_search", "external_web_access": False},
    ],
    "tool_choice": "auto",
    "parallel_tool_calls": True,
    "reasoning": {"effort": "medium", "summary": "auto"},
    "include": ["reasoning.encrypted_content"],
    "prompt_cache_key": "session-1",
    "store": False,
}


def test_claude_codes_request_reaches_anthropic_unchanged(gateway):
    stream = replies.stream(MESSAGES)
    gateway.provider.answer(Reply([*stream[:3], replies.named("ping"), *stream[3:]]))

    reply = gateway.post("/v1/messages?beta=true", "messages/claude-opus-5", CLAUDE_CODE, CLAUDE_CODE_HEADERS)

    assert gateway.sent == CLAUDE_CODE | {"model": "claude-opus-5"}
    assert CLAUDE_CODE_HEADERS.items() <= gateway.provider.last.headers.items()
    assert {"type": "ping"} in events(reply.content)


@pytest.mark.parametrize("form", [CHAT, RESPONSES, GEMINI, CONVERSE])
def test_claude_codes_request_is_translated_for_the_others(gateway, form):
    assert gateway.send(MESSAGES, form, CLAUDE_CODE, CLAUDE_CODE_HEADERS).text == "Hi"

    assert_valid(form, gateway.sent)
    *_, result, notice = conversation(form, gateway.sent)
    assert result == Result("toolu_1", "x = 1")
    assert "The date has changed." in notice.text
    assert "`context_management`" in gateway.warning
    assert not [name for name in gateway.provider.last.headers if name.startswith("anthropic-")]


def test_an_orchestrators_prompt_goes_after_claude_codes_attribution(gateway):
    preset = {"name": "careful", "model": "messages/claude-opus-5", "system_prompt": "Take care."}
    gateway.org.api("POST", "/orchestrators", preset)

    gateway.send(MESSAGES, "@orchestrator/careful", CLAUDE_CODE)

    assert gateway.sent["system"] == [ATTRIBUTION, {"type": "text", "text": "Take care."}, CLAUDE_CODE["system"][1]]


@pytest.mark.parametrize(
    ("slug", "path", "counted"),
    [
        (MESSAGES, "/v1/messages/count_tokens", {"input_tokens": 42}),
        (GEMINI, ":countTokens", {"totalTokens": 42}),
        (CONVERSE, "/count-tokens", {"inputTokens": 42}),
        ("either", "/responses/input_tokens", {"input_tokens": 42, "object": "response.input_tokens"}),
    ],
)
def test_tokens_are_counted_by_the_provider_where_it_can(gateway, slug, path, counted):
    gateway.provider.answer(Reply(counted))
    body = question(MESSAGES, Said("system", "Rules."), "Hello", tools={"weather": CITY}, max_tokens=None)

    reply = gateway.post("/v1/messages/count_tokens", slug, body)

    assert (reply.json(), reply.headers.get("x-tollhouse-warning")) == ({"input_tokens": 42}, None)
    sent = gateway.provider.last
    assert sent.path.endswith(path)
    assert all(word in sent.body for word in (b"Rules.", b"Hello", b"weather"))
    assert b"max_" not in sent.body


def test_tokens_are_estimated_elsewhere_and_the_caller_is_told(gateway):
    reply = gateway.post("/v1/messages/count_tokens", "mistral", question(MESSAGES, "word " * 800, max_tokens=None))

    assert 1000 <= reply.json()["input_tokens"] <= 1020
    assert "estimate" in reply.headers["x-tollhouse-warning"]
    assert gateway.provider.received == []


def test_codexs_request_reaches_openai_unchanged(gateway):
    gateway.send(RESPONSES, "either", CODEX)

    assert gateway.sent == CODEX | {"model": "gpt-6-luna"}


@pytest.mark.parametrize("form", [CHAT, MESSAGES, GEMINI, CONVERSE])
@whole_and_streamed
def test_codexs_tools_are_flattened_for_the_others_and_restored_in_the_answer(gateway, form, stream):
    gateway.send(RESPONSES, form, CODEX)
    assert_valid(form, gateway.sent)
    *_, patch, search, _, _ = conversation(form, gateway.sent)
    assert patch == Call("apply_patch", {"input": PATCH}, "a")
    assert "start: x" in json.dumps(gateway.sent)
    assert "gAAAA" not in json.dumps(gateway.sent)
    assert "`web_search`" in gateway.warning

    calls = [
        Call(patch.name, patch.arguments, "c"),
        Call(search.name, {}, "d"),
        Call("tool_search", {"city": "x"}, "e"),
    ]
    gateway.provider.answer(answering(*calls))
    reply = gateway.post(RESPONSES, form, CODEX | {"stream": stream})

    done = stream and [event["item"] for event in events(reply.content) if event["type"] == "response.output_item.done"]
    items = [
        {key: item[key] for key in item.keys() - {"id", "call_id", "status"}} for item in done or reply.json()["output"]
    ]
    assert items == [
        {"type": "custom_tool_call", "name": "apply_patch", "input": PATCH},
        {"type": "function_call", "namespace": "tracker", "name": "find.issue", "arguments": "{}"},
        {"type": "tool_search_call", "execution": "client", "arguments": {"city": "x"}},
    ]


def test_tools_that_a_search_found_are_offered(gateway):
    found = {"type": "function", "name": "deploy", "parameters": CITY, "defer_loading": True}
    search = [
        {"type": "tool_search_call", "call_id": "s", "execution": "client", "arguments": {"city": "x"}},
        {"type": "tool_search_output", "call_id": "s", "execution": "client", "tools": [found]},
    ]
    gateway.send(RESPONSES, MESSAGES, CODEX | {"input": CODEX["input"] + search})

    assert gateway.sent["tools"][-1] == {"name": "deploy", "input_schema": CITY}
    assert conversation(MESSAGES, gateway.sent)[-1] == Result("s", "Tools now available: deploy")


@pytest.mark.parametrize("door", [RESPONSES, MESSAGES])
def test_an_earlier_web_search_goes_to_another_provider_as_text(gateway, door):
    body = question(door, "News?", Said("assistant", "None."), "Sure?")
    if door == RESPONSES:
        body["input"].insert(
            1, {"type": "web_search_call", "id": "ws_1", "action": {"type": "search", "query": "fjords"}}
        )
    else:
        hit = {"type": "web_search_result", "title": "fjords", "encrypted_content": "opaque"}
        body["messages"][1]["content"].insert(
            0, {"type": "web_search_tool_result", "tool_use_id": "s", "content": [hit]}
        )

    gateway.send(door, GEMINI, body)

    retold = conversation(GEMINI, gateway.sent)[1]
    assert (retold.role, "fjords" in retold.text, "opaque" in retold.text) == ("assistant", True, False)


@pytest.mark.parametrize(
    ("error", "code"),
    [
        ({"type": "invalid_request_error", "message": "prompt is too long"}, "context_length_exceeded"),
        ({"type": "rate_limit_error", "message": "Slow down."}, "rate_limit_exceeded"),
        ({"type": "billing_error", "message": "Pay."}, "insufficient_quota"),
    ],
)
def test_a_failed_stream_has_a_code_that_codex_knows(gateway, error, code):
    gateway.provider.answer(Reply([*replies.stream(MESSAGES)[:3], replies.named("error", error=error)]))

    assert gateway.ask(RESPONSES, MESSAGES, stream=True).folded["error"]["code"] == code
