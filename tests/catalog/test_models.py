"""Named models, orchestrators, their revisions, and looking before a change."""

import json

import pytest


def test_a_loop_among_fallbacks_is_refused(org):
    first = org.model("a", "demo/echo", fallbacks=["b"])
    org.model("b", "demo/echo", fallbacks=["c"])
    other = org.model("d", "demo/echo", fallbacks=["a"])
    for method, path, body in (
        ("POST", "/models", {"name": "c", "targets": ["demo/echo"], "fallbacks": ["a"]}),
        ("PATCH", f"/models/{other['id']}", {"name": "c"}),
        ("PATCH", f"/models/{first['id']}", {"fallbacks": ["a"]}),
    ):
        reply = org.request(method, path, body)
        assert (reply.status_code, "loop" in reply.text, " -> " in reply.text) == (400, True, True)


def test_a_loop_across_levels_ends(platform, tenant):
    platform.model("theirs", "demo/echo", fallbacks=["ours"])
    tenant.model("ours", "demo/echo", fallbacks=["theirs"])
    assert tenant.call("ours").status_code == 200


@pytest.mark.parametrize(
    ("fields", "cause"),
    [
        ({"targets": []}, "targets"),
        ({"targets": [{"model": "@service/rag"}]}, "targets.0.model"),
        ({"targets": [{"model": "a/b", "weight": 0}], "strategy": "weighted"}, "weight above 0"),
        ({"strategy": "random"}, "least_busy"),
        ({"name": "default"}, "name"),
        ({"defaults": {"temperature": 3}}, "temperature must be a number from 0 to 2"),
        ({"defaults": {"seed": 3}}, "takes only temperature"),
        ({"capabilities": {"context_windw": 3}}, "context_windw"),
        ({"capabilities": {"context_window": [1]}}, "context_window"),
        ({"is_default": True, "is_active": False}, "inactive"),
    ],
)
def test_a_wrong_model_is_refused_with_the_cause(sqlite_server, fields, cause):
    reply = sqlite_server.new_org().request("POST", "/models", {"name": "m", "targets": ["a/b"]} | fields)
    assert (reply.status_code, cause in reply.json()["error"]["message"]) == (400, True), reply.text


@pytest.mark.parametrize(
    ("path", "new", "change"),
    [
        ("/models", {"name": "m", "targets": ["a/one"]}, {"targets": [{"model": "a/two", "weight": 1}]}),
        (
            "/orchestrators",
            {"name": "o", "system_prompt": "Be kind."},
            {"operations": [{"name": "n", "type": "rating", "prompt": "Rate it.", "schema": {"type": "object"}}]},
        ),
    ],
)
def test_revisions_are_listed_compared_and_restored(org, path, new, change):
    made = org.api("POST", path, new)
    assert org.request("POST", path, new).status_code == 409
    path, [(field, value)] = f"{path}/{made['id']}", change.items()
    for _ in range(2):
        assert org.api("PATCH", path, change) == made | change | {"revision": 2}
    assert [item["revision"] for item in org.api("GET", f"{path}/revisions")["items"]] == [2, 1]
    compared = org.api("GET", f"{path}/revisions/compare?from=1&to=2")
    assert compared == {"changes": [{"field": field, "before": made[field], "after": value}]}
    assert org.api("POST", f"{path}/revisions/1/restore") == made | {"revision": 3}
    assert org.api("POST", f"{path}/revisions/2/restore") == made | change | {"revision": 4}
    assert org.request("POST", f"{path}/revisions/9/restore").status_code == 404


def test_a_target_given_without_a_weight_gets_one(org):
    made = org.model("m", "demo/echo")
    assert org.api("PATCH", f"/models/{made['id']}", {"targets": [{"model": "demo/echo"}]}) == made
    assert org.call("m").status_code == 200


def test_an_orchestrator_that_a_central_point_uses_is_not_deleted(org):
    agent = org.orchestrator("agent")
    point = org.api("POST", "/central-points", {"name": "door", "orchestrator_id": agent["id"]})
    assert "door" in org.request("DELETE", f"/orchestrators/{agent['id']}").json()["error"]["message"]
    org.api("DELETE", f"/central-points/{point['id']}")
    org.api("DELETE", f"/orchestrators/{agent['id']}")
    assert org.api("GET", "/orchestrators")["items"] == org.api("GET", "/central-points")["items"] == []


def test_available_models_are_the_organizations_or_else_the_platforms(platform, tenant):
    shared = platform.model("shared", "demo/echo", is_default=True)
    available = tenant.api("GET", "/available-models")
    assert (available["source"], available["default_model_id"]) == ("global", shared["id"])
    tenant.model("own", "demo/echo")
    available = tenant.api("GET", "/available-models")
    assert (available["source"], [model["name"] for model in available["models"]]) == ("organization", ["own"])


def test_a_dry_run_changes_nothing_and_lists_what_it_would(platform, tenant, provider):
    platform.add("shared", "mistral", ["small", "large"], isDefault=True)
    model = tenant.model("fast", "shared/large")
    tenant.orchestrator("follows", model="fast")
    tenant.orchestrator("overrides", settings_override={"temperature": 0})
    tenant.set("rag.llm_model", "fast")

    def would_change(request, method, path, body=None):
        state = [tenant.api("GET", listing) for listing in ("/settings", "/models", "/llm-configs", "/audit")]
        reply = request(method, f"{path}?dry_run=true", body)
        assert (reply.status_code, reply.json()["dry_run"]) == (200, True)
        assert state == [tenant.api("GET", listing) for listing in ("/settings", "/models", "/llm-configs", "/audit")]
        return {change["name"]: change for change in reply.json()["changes"] if change["org_id"] == tenant.id}

    setting = {"key": "temperature", "value": 1}
    assert would_change(tenant.request, "POST", "/settings", setting).keys() == {"default", "follows", "rag"}
    changes = would_change(tenant.request, "DELETE", f"/models/{model['id']}")
    assert changes.keys() == {"follows", "rag"}
    assert [changes["follows"][when]["model"] for when in ("before", "after")] == ["large", "small"]
    connection = {"name": "mine", "provider": "mistral", "base_url": provider.url, "api_key": "marker-key"}
    changes = would_change(tenant.request, "POST", "/llm-configs", connection)
    assert (len(changes), changes["rag"]["after"]["is_byok"], "marker-key" in str(changes)) == (4, True, False)
    locked = would_change(platform.server.request, "POST", "/api/admin/settings", setting | {"overridable": False})
    assert "overrides" in locked
    assert platform.server.api("GET", "/api/admin/settings")["items"] == []
    assert tenant.request("POST", "/settings?dry_run=true", setting | {"value": 9}).status_code == 400


def test_explain_prints_the_plan_that_resolve_gives(org, provider):
    org.connect("claude", "anthropic", provider.url)
    org.model("smart", "claude/claude-opus-5-5", fallbacks=["claude/claude-sonnet-5-5"], defaults={"max_tokens": 99})
    printed = org.server.run("explain", "smart", "--org", org.id, "--json")
    assert json.loads(printed.stdout) == org.api("POST", "/resolve", {"model": "smart"})
    table = " ".join(org.server.run("explain", "smart", "--org", org.id).stdout.split())
    assert "1 claude-opus-5-5 anthropic claude own claude-haiku-5-5 2 claude-sonnet-5-5" in table
    assert "max_tokens 99 model" in table
    failed = org.server.run("explain", "smrt", "--org", org.id)
    assert (failed.returncode, "Did you mean smart?" in failed.stderr, provider.received) == (1, True, [])
