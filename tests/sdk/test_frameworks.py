"""The examples' agents, in the real frameworks, against each provider's format."""

import asyncio
import sys
from importlib import import_module

import pytest

from tests.rig.replies import Call, answering
from tollhouse import Client, LLMModelFactory, PermissionDeniedError

FRAMEWORKS = ["langgraph", "openai_agents", "google_adk"]
MODELS = {"openai": "gpt-4o", "anthropic": "claude-haiku-4-5", "google": "gemini-3.5-flash"}
SIGNATURE = "c2lnbmVk"


def weather(request):
    if b"raining in Oslo" in request.body:
        return answering(["Take ", "one."])(request)
    return answering(Call("get_weather", {"city": "Oslo"}, signature=SIGNATURE))(request)


def sampling(body):
    body = body.get("generationConfig", body)
    return body.get("temperature"), body.get("max_completion_tokens") or body.get("max_tokens") or body.get(
        "maxOutputTokens"
    )


@pytest.mark.parametrize("stream", [False, True], ids=["whole", "streamed"])
@pytest.mark.parametrize("kind", MODELS)
@pytest.mark.parametrize("framework", FRAMEWORKS)
def test_an_agent_calls_a_tool_and_finishes(org, provider, framework, kind, stream):
    org.connect("older", kind, provider.url, "not-this-key")
    config = org.connect("chosen", kind, provider.url, "chosen-key")
    provider.answer(weather)
    ask = import_module(f"examples.agent_{framework}").ask
    assert asyncio.run(ask("Umbrella?", MODELS[kind], config["id"], stream=stream)) == "Take one."

    assert [(request.key, sampling(request.json)) for request in provider.received] == [("chosen-key", (0.2, 500))] * 2
    assert all(bool(r.json.get("stream") or "stream" in r.path) == stream for r in provider.received)
    assert (SIGNATURE.encode() in provider.last.body) == (kind == "google")
    rows = [(row["org_id"], row["connection_id"], row["agent_id"], row["total_tokens"]) for row in org.ledger(2)]
    assert rows == [(org.id, config["id"], "weather", 18)] * 2


@pytest.mark.parametrize("framework", FRAMEWORKS)
def test_another_organizations_connection_is_refused(org, provider, framework):
    org.connect("own", "openai", provider.url)
    org.set("default_model", "own/gpt-4o")
    org.set("unknown_model", "default")
    theirs = (other := org.server.new_org()).connect("own", "openai", provider.url)["id"]
    admin = Client(api_key=org.server.admin)
    for factory, org_id in (
        (LLMModelFactory(), org.id),
        (LLMModelFactory(), other.id),
        (LLMModelFactory(admin), org.id),
    ):
        with pytest.raises(PermissionDeniedError):
            factory.create_model_by_id(org_id, theirs, "gpt-4o", framework=framework)
    assert (org.call(f"@llm-config/{theirs}/gpt-4o").status_code, provider.received) == (403, [])


def test_what_is_left_unset_is_the_gateways_to_decide(org, provider):
    from agents import Agent, ModelSettings, Runner
    from google.adk.models import LlmRequest
    from google.genai.types import Content, Part

    async def ask_adk(model):
        return [
            _
            async for _ in model.generate_content_async(
                LlmRequest(contents=[Content(role="user", parts=[Part(text="Hi")])])
            )
        ]

    config = org.connect("own", "openai", provider.url, models=["gpt-4o"])
    org.set("max_tokens", 77)
    provider.answer(answering("Hi"))
    factory = LLMModelFactory(Client(api_key=org.server.admin), execution_id="Überfall 7")
    chat, agent, adk = (factory.create_model_by_id(org.id, config["id"], framework=name) for name in FRAMEWORKS)
    chat.invoke("Hi")
    for _ in range(2):  # each on an event loop of its own
        asyncio.run(Runner.run(Agent(name="a", model=agent), "Hi"))
        asyncio.run(ask_adk(adk))
    assert [sampling(request.json) for request in provider.received] == [(None, 77)] * 5
    assert {row["execution_id"] for row in org.ledger(5)} == {"Überfall 7"}

    warm = factory.create_model_by_id(org.id, None, "own/gpt-4o", framework="openai_agents", temperature=0.9)
    asyncio.run(Runner.run(Agent(name="a", model=warm, model_settings=ModelSettings(temperature=0)), "Hi"))
    assert provider.last.json["temperature"] == 0


def test_the_agents_sdk_is_left_with_no_exporter_to_openai(org):
    from agents.tracing import get_trace_processors

    LLMModelFactory().create_model_by_id(org.id, None, "demo/echo", framework="openai_agents")
    assert get_trace_processors() == ()


def test_a_missing_extra_is_named_with_its_install_command(org, monkeypatch):
    monkeypatch.setitem(sys.modules, "google.adk.integrations.openai", None)
    monkeypatch.delitem(sys.modules, "tollhouse.sdk.frameworks.google_adk", raising=False)
    with pytest.raises(ImportError, match=r"pip install 'tollhouse\[google-adk\]'"):
        LLMModelFactory().create_model_by_id(org.id, None, framework="google_adk")
    with pytest.raises(ValueError, match="langgraph, openai_agents, google_adk"):
        LLMModelFactory().create_model_by_id(org.id, None, framework="crew")
