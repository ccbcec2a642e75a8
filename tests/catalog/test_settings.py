"""Settings as people type them."""

import pytest


@pytest.mark.parametrize(
    ("key", "typed", "stored"),
    [
        ("temperature", "0,7", 0.7),
        ("temperature", " .5\n", 0.5),
        (" Temperature ", "1.0", 1),
        ("top_p", "０.９", 0.9),  # noqa: RUF001
        ("max_tokens", "8,192", 8192),
        ("max_tokens", "8\u00a0192", 8192),
        ("max_tokens", 4096.0, 4096),
        ("max_retries", "0", 0),
        ("allowed_providers", "OpenAI; grok,", ["openai", "xai"]),
        ("allowed_regions", '["EU", "us"]', ["eu", "us"]),
        ("unknown_model", "DEFAULT", "default"),
        ("rag.llm_provider", "AWS_Bedrock", "bedrock"),
        ("theme", {"colour": "teal"}, {"colour": "teal"}),
    ],
)
def test_a_value_as_typed_is_stored_as_meant(sqlite_server, key, typed, stored):
    org = sqlite_server.new_org()
    org.set(key, typed)
    assert org.api("GET", "/settings")["items"] == [{"key": key.strip().lower(), "value": stored, "overridable": True}]


@pytest.mark.parametrize(
    ("key", "typed", "cause"),
    [
        ("temperature", 2.5, "from 0 to 2"),
        ("temperature", "warm", "from 0 to 2"),
        ("temperature", "nan", "from 0 to 2"),
        ("temperature", True, "from 0 to 2"),
        ("temperature", None, "from 0 to 2"),
        ("timeout", "1,500", "two ways"),
        ("max_tokens", "8.192", "two ways"),
        ("max_tokens", 0, "whole number from 1 to 10,000,000"),
        ("max_retries", 1.5, "whole number from 0 to 10"),
        ("unknown_model", "guess", "error or default"),
        ("allowed_providers", "skynet", "one of openai"),
        ("allowed_regions", [], "delete the setting"),
        ("default_model", "@service/rag", "must name a model"),
        ("temprature", 1, "Did you mean temperature?"),
        ("rag.llm_modle", "x", "Did you mean rag.llm_model?"),
        ("rag.timeout", 5, "no timeout of its own"),
        ("workspace_level_credential_skynet", "x", "must end in one of"),
        ("openai_api_key", "sk-0123", "not encrypted"),
        ("tier.pro.max_members", 50, "a tier is one setting"),
        ("tier.free", {}, "platform alone"),
        ("share_environment_keys", True, "platform alone"),
        ("notes", "x" * 40_000, "at most 32,768 bytes"),
    ],
    ids=lambda value: str(value)[:20],
)
def test_a_wrong_value_is_refused_with_what_is_allowed(sqlite_server, key, typed, cause):
    org = sqlite_server.new_org()
    reply = org.request("POST", "/settings", {"key": key, "value": typed})
    assert (reply.status_code, org.api("GET", "/settings")["items"]) == (400, [])
    assert cause in reply.json()["error"]["message"]


def test_a_setting_is_replaced_deleted_and_listed_in_the_schema(org):
    org.set("workspace_level_credential_grok", "old")
    org.set("workspace_level_credential_xai", "new")
    assert [item["value"] for item in org.api("GET", "/settings")["items"]] == ["new"]
    org.api("DELETE", "/settings/workspace_level_credential_xai")
    assert org.request("DELETE", "/settings/workspace_level_credential_xai").status_code == 404
    schema = {item["key"]: item for item in org.server.api("GET", "/api/settings/schema", token=org.key)["items"]}
    assert (schema["max_retries"]["default"], schema["tier.{name}"]["levels"]) == (2, ["platform"])


def test_the_default_model_is_one_thing_seen_three_ways(org):
    fast, smart = org.model("fast", "demo/echo", is_default=True), org.model("smart", "demo/echo")

    def views():
        setting = next((item["value"] for item in org.api("GET", "/settings")["items"]), None)
        flagged = next((item["name"] for item in org.api("GET", "/models")["items"] if item["is_default"]), None)
        return {setting, flagged, org.api("GET", "/orchestrator-defaults")["default_model_name"]}

    assert views() == {"fast"}
    org.set("default_model", "smart")
    assert (views(), org.api("GET", "/available-models")["default_model_id"]) == ({"smart"}, smart["id"])
    org.api("PUT", "/orchestrator-defaults", {"default_model_name": "fast"})
    org.api("PATCH", f"/models/{fast['id']}", {"name": "quick"})
    assert views() == {"quick"}
    org.api("PATCH", f"/models/{smart['id']}", {"is_default": "true"})
    assert views() == {"smart"}
    org.api("DELETE", f"/models/{smart['id']}")
    assert views() == {None}


def test_tiers_are_edited_while_running_by_those_who_may(platform):
    server = platform.server
    server.api(
        "PUT",
        "/api/admin/tiers/free",
        {"max_members": "1 000", "allow_byok": "YES", "max_platform_spend_per_month": "$2,50"},
    )
    tiers = {item["name"]: item["limits"] for item in server.api("GET", "/api/admin/tiers")["items"]}
    assert [tiers["free"][field] for field in ("max_members", "allow_byok", "max_platform_spend_per_month")] == [
        1000,
        True,
        "2.5",
    ]
    assert "has no field max_member;" in server.request("PUT", "/api/admin/tiers/free", {"max_member": 1}).text

    key = server.api("POST", "/api/me/api-keys", {"name": "engineer", "scopes": ["system:settings:*"]})["key"]
    assert (
        server.request("POST", "/api/admin/settings", {"key": "Tier.Free", "value": {}}, token=key).status_code == 403
    )
    assert server.request("DELETE", "/api/admin/settings/tier.free", token=key).status_code == 403
    server.api("DELETE", "/api/admin/tiers/free")
    assert server.api("GET", "/api/admin/tiers")["items"][0]["limits"]["max_members"] == 3


def test_allow_settings_covers_settings_models_and_overrides(server):
    org = server.new_org("free")
    key = org.api("POST", "/api-keys", {"name": "admin", "scopes": ["org:*"]})["key"]
    for method, path, body in (
        ("POST", "/settings", {"key": "temperature", "value": 1}),
        ("PUT", "/orchestrator-defaults", {"default_temperature": 1}),
        ("POST", "/models", {"name": "fast", "targets": ["demo/echo"]}),
        ("POST", "/orchestrators", {"name": "agent", "settings_override": {"temperature": 1}}),
    ):
        reply = org.request(method, path, body, token=key)
        assert (reply.status_code, "allow_settings" in reply.text) == (403, True)
    org.api("POST", "/orchestrators", {"name": "agent"}, token=key)
