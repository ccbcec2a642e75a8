"""The client, the manager, the embedded gateway and `tollhouse run`."""

import asyncio
import json
import os
import subprocess
import sys
from decimal import Decimal
from importlib.resources import files

import pytest

import tollhouse
from tests.rig.provider import Reply
from tests.rig.replies import CHAT, Call, Thought, answering, stream
from tests.rig.waiting import free_port
from tests.runs.providers import fitting, operations, refusal
from tollhouse import Client, LLMManager, embedded

TOOLS = [{"type": "function", "function": {"name": "find", "parameters": {"type": "object", "properties": {}}}}]


async def collected(chunks):
    return [chunk async for chunk in chunks]


def test_importing_loads_no_server_framework_or_library():
    code = "import sys; before = set(sys.modules); from tollhouse import *; print(*set(sys.modules) - before)"
    loaded = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, check=True).stdout.split()
    others = {name for name in loaded if name.partition(".")[0] not in sys.stdlib_module_names}
    assert {name for name in others if not name.startswith("tollhouse.sdk")} == {"tollhouse"}
    assert files("tollhouse").joinpath("py.typed").is_file()


def test_the_manager_uses_its_services_settings_and_labels_the_ledger(org, provider):
    org.connect("own", "openai", provider.url)
    org.set("rag.llm_model", "own/gpt-4o")
    provider.answer(answering("Hi", Call("find", {"q": "é"})))
    llm = LLMManager(service_name="rag", agent_id="Büro", execution_id=42)

    async def notebook():
        return llm.generate_response_sync("Hello", tools=TOOLS), await llm.generate_response("Hello", tools=TOOLS)

    for reply in (*asyncio.run(notebook()), asyncio.run(llm.generate_response("Hello", model="own/gpt-4.1"))):
        row = org.row(reply.request_id)
        assert (reply.content, reply.tool_calls[0].arguments, reply.used_fallback) == ("Hi", {"q": "é"}, False)
        assert (row["service"], row["agent_id"], row["execution_id"]) == ("rag", "Büro", "42")
        assert (reply.cost, reply.usage.total_tokens) == (Decimal(row["cost"]), 18)
    assert [(r.json["model"], r.json["temperature"]) for r in provider.received][1:] == [
        ("gpt-4o", 0.7),
        ("gpt-4.1", 0.7),
    ]


@pytest.mark.parametrize(("kind", "model"), [("openai", "gpt-4o"), ("anthropic", "claude-haiku-4-5")])
def test_a_stream_ends_with_the_reply_that_a_whole_call_gives(org, provider, kind, model):
    org.connect("own", kind, provider.url)
    calls = Call("find", {"q": "one"}), Call("find", {"q": "two"}, id="call_2")
    provider.answer(answering(Thought("Hm", "c2ln"), ["a\u2028", "b"], *calls))
    llm = LLMManager(model=f"own/{model}")
    *pieces, last = asyncio.run(collected(llm.stream("Hello", tools=TOOLS)))
    whole = llm.generate_response_sync("Hello", tools=TOOLS)
    assert [piece.content for piece in pieces] == ["a\u2028", "b"]
    for reply in (last.reply, whole):
        assert [(call.id, call.arguments) for call in reply.tool_calls] == [(call.id, call.arguments) for call in calls]
        assert len(reply.message.pop("tool_calls")) == 2  # the white space in their JSON may differ
    assert (last.reply.message, last.reply.usage) == (whole.message, whole.usage)


def test_a_fallback_is_reported_and_a_broken_stream_raises(org, provider):
    org.connect("own", "openai", provider.url)
    org.model("safe", "own/first", fallbacks=["own/second"], defaults={"max_retries": 0})
    provider.answer(refusal(503, "Overloaded"), answering("Hi"), Reply(stream(CHAT, ["a", "b"])[:2], breaks=True))
    reply = LLMManager(model="safe").generate_response_sync("Hello")
    assert (reply.used_fallback, reply.failed_model, reply.fallback_model) == (True, "first", "second")
    with pytest.raises(tollhouse.UnavailableError, match="broke off"):
        asyncio.run(collected(LLMManager(model="safe").stream("Hello")))


def test_the_client_pages_and_its_errors_have_types(org, provider):
    admin = Client(f"{org.server.url}/v1/", org.server.admin, org_id=org.id)
    made = [admin.orchestrators.create(name=f"o{number}")["id"] for number in range(5)]
    assert [found["id"] for found in admin.orchestrators.list(limit=2)] == made
    assert admin.orchestrators.update(made[0], system_prompt="Hi")["revision"] == 2
    admin.orchestrators.delete(made[0])
    org.connect("own", "openai", provider.url)
    admin.budgets.create(scope="org", period="day", limit=Decimal("0.000001"))
    slow = LLMManager(model="demo/echo", client=Client(api_key=admin.api_keys.create(name="slow", rpm=1)["key"]))
    slow.generate_response_sync("Hi")
    for error, deed in {
        tollhouse.NotFoundError: lambda: admin.orchestrators.get(made[0]),
        tollhouse.ConflictError: lambda: admin.orchestrators.create(name="o1"),
        tollhouse.InvalidRequestError: lambda: admin.orchestrators.create(nme="x"),
        tollhouse.PermissionDeniedError: lambda: list(Client().orchestrators.list()),
        tollhouse.AuthenticationError: lambda: Client(api_key=""),  # never the environment's in its place
        tollhouse.BudgetExceededError: lambda: asyncio.run(LLMManager(model="own/gpt-4o").generate_response("Hi")),
        tollhouse.RateLimitError: lambda: slow.generate_response_sync("Hi"),
        tollhouse.UnavailableError: lambda: Client(f"127.0.0.1:{free_port()}").org_id,
    }.items():
        with pytest.raises(error):
            deed()
    assert Client().org_id == org.id


def test_an_embedded_gateway_keeps_its_home_and_leaves_the_environment_as_it_was(tmp_path, monkeypatch):
    monkeypatch.setenv("TOLLHOUSE_DATABASE_URL", "not for an embedded gateway")
    monkeypatch.setenv("TOLLHOUSE_URL", "before")

    async def notebook():
        with embedded(tmp_path) as client:
            return client, await LLMManager(model="demo/echo").generate_response("ping")

    first, reply = asyncio.run(notebook())
    assert (reply.content.endswith("ping"), os.environ["TOLLHOUSE_URL"], os.environ.get("TOLLHOUSE_API_KEY")) == (
        True,
        "before",
        None,
    )
    with embedded(tmp_path) as client:
        assert [row["request_id"] for row in client.pages("usage/events")] == [reply.request_id]
        with pytest.raises(tollhouse.AuthenticationError):
            Client(client.url, first.api_key).request("GET", "/api/caller")


def test_the_run_command_shows_progress_and_then_the_results(org, provider, tmp_path):
    def run(*arguments):
        return org.server.run("run", *map(str, arguments), TOLLHOUSE_URL=org.server.url, TOLLHOUSE_API_KEY=org.key)

    org.connect("own", "openai", provider.url)
    org.orchestrator("review", model="own/gpt-4o", operations=operations(2))
    provider.answer(fitting)
    (file := tmp_path / "Vertrag Müller.txt").write_text("Für Müller", "utf-16")
    done = run(file)
    assert (done.returncode, "2/2" in done.stderr) == (0, True), done.stderr
    assert done.stdout.splitlines()[:3] == [
        "Operation  Status     Result        Comment",
        "op0        completed  true          Because.",
        "op1        completed  Acme; Globex  Because.",
    ]
    provider.answer(refusal(401, "Incorrect API key"))
    failed = run(file, "-o", "review", "--json")
    assert (failed.returncode, json.loads(failed.stdout)["document_name"]) == (1, file.name)
    assert "Incorrect API key" in failed.stderr
    file.write_bytes(b"")
    assert run(file).stderr == "tollhouse: The file is empty: it has 0 bytes.\n"


def test_the_run_command_fails_with_an_operation_and_uploads_nothing_for_a_wrong_name(org, provider, tmp_path):
    def run(name):
        return org.server.run("run", str(file), "-o", name, TOLLHOUSE_URL=org.server.url, TOLLHOUSE_API_KEY=org.key)

    org.connect("own", "openai", provider.url)
    org.orchestrator("review", model="own/gpt-4o", operations=operations(1))
    provider.answer(answering("No JSON"))
    (file := tmp_path / "lease.txt").write_text("Lease")
    slip = run("reveiw")
    assert (slip.returncode, "--orchestrator: review" in slip.stderr, org.api("GET", "/documents")["items"]) == (
        1,
        True,
        [],
    )
    failed = run("review")
    assert (failed.returncode, "1 of 1 operations failed" in failed.stderr) == (1, True)


def test_a_query_in_the_path_holds_on_every_page(org):
    for _ in range(3):
        org.call("demo/echo", headers={"x-tollhouse-agent": "wanted"})
        org.call("demo/echo")
    org.ledger(6)
    with Client(api_key=org.server.admin, org_id=org.id) as client:
        assert [row["agent_id"] for row in client.pages("usage/events?limit=1&agent_id=wanted")] == ["wanted"] * 3


def test_a_run_starts_by_a_name_with_a_slash(org):
    org.orchestrator("NDA / MSA", model="demo/echo", operations=operations(1, "generic"))
    with Client() as client:
        assert client.start_run("NDA / MSA", client.upload(b"Lease")["id"])["orchestrator_name"] == "NDA / MSA"
