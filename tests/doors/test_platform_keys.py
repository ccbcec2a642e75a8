"""Tenants who share the platform's account at a provider cannot reach each other's things there."""

import pytest

from tests.doors.questions import PATHS, question
from tests.rig.provider import Provider
from tests.rig.replies import MESSAGES, RESPONSES, answering
from tests.rig.server import Tollhouse
from tests.rig.waiting import eventually

MODELS = {RESPONSES: "gpt-6-luna", MESSAGES: "claude-haiku-5-5"}


@pytest.fixture(scope="module")
def platform(tmp_path_factory):
    provider = Provider()
    provider.answer(answering())
    with Tollhouse(tmp_path_factory.mktemp("platform")) as server:
        for door, kind in ((RESPONSES, "openai"), (MESSAGES, "anthropic")):
            names = {"name": door, "slug": door, "provider": kind, "type": "custom"}
            server.api(
                "POST",
                "/providers",
                names | {"baseUrl": provider.url, "apiKey": "platform-key", "models": [MODELS[door]]},
            )
        yield server, provider
    provider.close()


def ask(org, door, **fields):
    return org.server.request("POST", PATHS[door], question(door, model=MODELS[door]) | fields, token=org.key)


@pytest.mark.parametrize("fields", [{"previous_response_id": "resp_1"}, {"input": [{"id": "msg_0"}]}])
def test_a_stored_response_is_its_makers_alone(platform, fields):
    server, provider = platform
    maker, stranger = server.new_org(), server.new_org()
    assert ask(maker, RESPONSES, store=True).json()["id"] == "resp_1"

    eventually(lambda: ask(maker, RESPONSES, **fields).is_success)
    calls = len(provider.received)

    assert ask(stranger, RESPONSES, **fields).is_client_error
    assert len(provider.received) == calls


def test_an_operator_extends_the_lists_without_a_release(platform):
    server, provider = platform
    org, tools = server.new_org(), [{"type": "web_fetch_20250910", "name": "web_fetch"}]
    assert ask(org, MESSAGES, tools=tools).status_code == 400
    assert "`diagnostics`" in ask(org, MESSAGES, diagnostics={"a": 1}).headers["x-tollhouse-warning"]

    server.api("POST", "/api/admin/settings", {"key": "shared_account_tool_types", "value": ["web_fetch"]})
    server.api("POST", "/api/admin/settings", {"key": "shared_account_fields", "value": ["diagnostics"]})

    assert ask(org, MESSAGES, tools=tools, diagnostics={"a": 1}).status_code == 200
    assert (provider.last.json["tools"], provider.last.json["diagnostics"]) == (tools, {"a": 1})
