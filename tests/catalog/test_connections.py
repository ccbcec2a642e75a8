"""An organization's connections."""

import pytest

from tests.rig.provider import Reply
from tests.rig.replies import answering, embeddings

KEY = "marker-0123456789-provider-key"


def refusal(reply):
    assert KEY not in reply.text
    return reply.status_code, reply.json()["error"].get("field")


def test_the_life_of_a_connection(org, provider):
    new = {
        "name": " Équipe Café ☕ ",
        "provider": " OpenAI ",
        "api_key": KEY,
        "base_url": provider.url,
        "models": "a, b",
    }
    first, second = (org.api("POST", "/llm-configs", new) for _ in range(2))
    assert (first["name"], first["slug"], second["slug"]) == ("Équipe Café ☕", "equipe-cafe", "equipe-cafe-2")
    assert (first["provider"], first["models"], first["org_id"]) == ("openai", ["a", "b"], org.id)
    assert not {"api_key", "credentials"} & first.keys()
    path = f"/llm-configs/{first['id']}"
    assert refusal(org.request("PATCH", path, {"slug": "Equipe-Cafe-2"})) == (409, "slug")

    provider.answer(answering())
    org.api("PATCH", path, {"name": "Main", "slug": "main", "api_key": "", "models": []})
    assert (org.call("main/any").status_code, provider.last.key) == (200, KEY)
    org.api("PATCH", path, {"api_key": "replaced"})
    assert (org.call("main/any").status_code, provider.last.key) == (200, "replaced")

    org.api("DELETE", path)
    assert org.request("GET", path).status_code == org.call("main/any").status_code == 404
    assert [item["id"] for item in org.api("GET", "/llm-configs")["items"]] == [second["id"]]
    assert [item["is_deleted"] for item in org.api("GET", "/llm-configs?include_deleted=true")["items"]] == [
        True,
        False,
    ]
    assert org.connect("main", "openai", provider.url)["slug"] == "main"


def test_a_list_comes_a_page_at_a_time(org, provider):
    made = [org.connect(f"c{number}", "openai", provider.url)["id"] for number in range(5)]
    listed, cursor = [], ""
    while cursor is not None:
        page = org.api("GET", f"/llm-configs?limit=2&cursor={cursor}")
        listed, cursor = listed + [item["id"] for item in page["items"]], page["next_cursor"]
    assert listed == made


@pytest.mark.parametrize(
    ("fields", "field"),
    [
        ({"provider": "skynet"}, "provider"),
        ({"slug": "Two Words"}, "slug"),
        ({"api_key": " "}, "api_key"),
        ({"api_key": f"{KEY}\r\nx-injected: 1"}, "api_key"),
        ({"api_key": f"{KEY}…"}, "api_key"),
        ({"apikey": KEY}, "apikey"),
        ({"base_url": "api.example.test/v1"}, "base_url"),
        ({"base_url": "file:///etc/passwd"}, "base_url"),
        ({"base_url": f"http://user:{KEY}@127.0.0.1"}, "base_url"),
        ({"base_url": f"http://127.0.0.1/v1?key={KEY}"}, "base_url"),
        ({"base_url": "http://127.0.0.1:99999"}, "base_url"),
        ({"provider": "azure"}, "base_url"),
        ({"additional_config": {"aws_secret_access_key": KEY}}, "additional_config"),
        ({"additional_config": {"headers": {"x": KEY}}}, "additional_config"),
        ({"additional_config": {"api": "completions"}}, "additional_config.api"),
        ({"provider": "mistral", "additional_config": {"api": "responses"}}, "additional_config.api"),
        ({"provider": "bedrock", "additional_config": {"aws_region": "x.example.test/"}}, "additional_config.aws_region"),
        ({"provider": "vertex", "additional_config": {"location": "example.test#"}}, "additional_config.location"),
        ({"additional_config": {"deployment_id": "../files"}}, "additional_config.deployment_id"),
        ({"credentials": {"aws_access_key_id": KEY}}, "credentials"),
        ({"provider": "bedrock", "api_key": None}, "api_key"),
        ({"provider": "bedrock", "credentials": {"aws_access_key_id": KEY}}, "credentials"),
        ({"provider": "vertex", "credentials": {"service_account": {"type": "external_account"}}}, "credentials.service_account"),
        ({"provider": "vertex", "credentials": {"service_account": {"type": "service_account", "token_uri": "http://127.0.0.1"}}}, "credentials.service_account"),
        ({"provider": "vertex", "credentials": {"service_account": {"type": "service_account", "client_email": "a", "private_key": KEY}}}, "credentials.service_account"),
        ({"name": "nul\0"}, "name"),
    ],
)  # fmt: skip
def test_a_wrong_field_is_named_and_the_key_is_not_repeated(sqlite_server, fields, field):
    reply = sqlite_server.new_org().request(
        "POST", "/llm-configs", {"name": "x", "provider": "openai", "api_key": KEY} | fields
    )
    assert refusal(reply) == (400, field)


def test_a_key_goes_only_to_the_host_that_it_was_saved_for(org, provider):
    provider.answer(answering())
    path = f"/llm-configs/{org.connect('p', 'openai', provider.url, KEY)['id']}"
    for move in ({"base_url": "http://127.0.0.1:1/v1"}, {"base_url": None}, {"provider": "mistral"}):
        assert refusal(org.request("PATCH", path, move)) == (400, "api_key")
        assert refusal(org.request("POST", f"{path}/test", move)) == (400, "api_key")
    assert provider.received == []
    org.api("PATCH", path, {"base_url": f"{provider.url}/other/v1"})
    assert (org.call("p/m").status_code, provider.last.key) == (200, KEY)
    org.api("PATCH", path, {"base_url": "http://127.0.0.1:1/v1", "api_key": "given-again"})


def test_for_an_organization_a_reference_is_only_text(org, provider):
    provider.answer(answering())
    org.connect("p", "openai", provider.url, "env:TOLLHOUSE_ADMIN_PASSWORD")
    assert (org.call("p/m").status_code, provider.last.key) == (200, "env:TOLLHOUSE_ADMIN_PASSWORD")


def test_a_connection_in_use_is_not_deleted(org, provider):
    connection = org.connect("p", "openai", provider.url)
    path = f"/llm-configs/{connection['id']}"
    agent = org.orchestrator("support", llm_config_id=connection["id"])
    model = org.model("fast", "other/m", fallbacks=["p/m"])
    reply = org.request("DELETE", path)
    assert (reply.status_code, "the orchestrator 'support', the model 'fast'" in reply.text) == (409, True)
    assert org.request("PATCH", path, {"slug": "renamed"}).status_code == 409

    org.api("PATCH", f"/orchestrators/{agent['id']}", {"is_active": False})
    org.api("DELETE", f"/models/{model['id']}")
    org.api("DELETE", path)
    assert org.request("PATCH", f"/orchestrators/{agent['id']}", {"is_active": True}).status_code == 404


@pytest.mark.parametrize("stream", [False, True])
def test_a_test_is_a_real_metered_call(org, provider, stream):
    path = f"/llm-configs/{org.connect('p', 'anthropic', provider.url, KEY, models=['claude-x'])['id']}/test"
    bad_key = {"type": "error", "error": {"type": "authentication_error", "message": f"invalid x-api-key {KEY}"}}
    provider.answer(Reply(bad_key, 401), answering("pong " * 50))
    failed, passed = (org.api("POST", path, {"stream": stream}) for _ in range(2))
    assert (failed["ok"], failed["status"], failed["error"].startswith("invalid x-api-key [hidden]")) == (
        False,
        401,
        True,
    )
    assert (passed["ok"], passed["status"], passed["sample"]) == (True, 200, ("pong " * 50)[:120])
    assert (provider.last.json["model"], provider.last.json.get("stream", False)) == ("claude-x", stream)
    assert [(row["request_type"], row["status"]) for row in org.ledger(2)] == [
        ("connection_test", "success"),
        ("connection_test", "error"),
    ]


def test_a_draft_and_an_embedding_model_can_be_tested(org, provider):
    provider.answer(Reply(embeddings([[0.5]])))
    draft = {"provider": "openai", "base_url": provider.url, "api_key": KEY, "model": "text-embedding-3-small"}
    assert org.api("POST", "/llm-configs/draft/test", draft)["ok"]
    assert (provider.last.path, org.api("GET", "/llm-configs")["items"]) == ("/v1/embeddings", [])


@pytest.mark.parametrize(
    ("kind", "pages", "paths"),
    [
        ("openai", [{"data": [{"id": "b"}, {"id": "a"}]}], ["/v1/models"]),
        ("azure", [{"data": [{"id": "a"}, {"id": "b"}]}], ["/openai/v1/models"]),
        ("anthropic", [{"data": [{"id": "a"}, {"id": "b"}]}], ["/v1/models?limit=1000"]),
        (
            "google",
            [{"models": [{"name": "models/a"}], "nextPageToken": "x/y"}, {"models": [{"name": "models/b"}]}],
            ["/v1beta/models?pageSize=1000", "/v1beta/models?pageSize=1000&pageToken=x%2Fy"],
        ),
        (
            "bedrock",
            [{"modelSummaries": [{"modelId": "a"}]}, {"inferenceProfileSummaries": [{"inferenceProfileId": "b"}]}],
            ["/foundation-models", "/inference-profiles?maxResults=1000"],
        ),
    ],
)
def test_the_provider_is_asked_for_its_models(sqlite_server, provider, kind, pages, paths):
    org = sqlite_server.new_org()
    path = f"/llm-configs/{org.connect('p', kind, provider.url, KEY)['id']}/models"
    provider.answer(*map(Reply, pages))
    assert org.api("GET", path) == {"models": ["a", "b"]}
    assert [(request.method, request.path, request.key) for request in provider.received] == [
        ("GET", p, KEY) for p in paths
    ]
    for failure in (Reply({"error": {"message": f"Bad key {KEY}"}}, 401), Reply(b"<html>"), Reply({"data": [1]})):
        provider.answer(failure)
        assert refusal(org.request("GET", path)) == (502, None)


def test_a_newly_pasted_azure_uri_replaces_the_deployment_of_the_old_one(org, provider):
    provider.answer(answering())
    old, new = (
        f"/openai/deployments/{name}/chat/completions?api-version={year}-10-21"
        for name, year in (("old", 2024), ("new", 2025))
    )
    connection = org.connect("p", "azure", provider.url + old, additional_config={"api": "chat"})
    assert (
        org.api("PATCH", f"/llm-configs/{connection['id']}", {"base_url": provider.url + new})["additional_config"][
            "api"
        ]
        == "chat"
    )
    assert (org.call("p/gpt-4o").status_code, provider.last.path) == (200, new)
