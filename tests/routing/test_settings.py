"""Settings from every level, their locks, services, and data residency."""

from tests.rig.provider import Reply
from tests.routing.seen import own, refused, seen

MODEL = "mistral-small-latest"


def test_each_level_beats_those_before_it(platform, tenant, provider):
    platform.add("shared", "mistral", [MODEL])
    fast = platform.model("fast", MODEL)
    agent = tenant.orchestrator("agent", model="fast")

    def temperature(**request):
        plan = tenant.api("POST", "/resolve", {"model": "@orchestrator/agent"} | request)["settings"]["temperature"]
        assert seen(tenant, provider, "@orchestrator/agent", **request).body["temperature"] == plan["value"]
        return plan["value"], plan["origin"]

    assert seen(tenant, provider, "@orchestrator/agent").body.keys() == {"model", "messages"}
    platform.set("temperature", 0.1)
    assert temperature() == (0.1, "platform")
    platform.server.api("PATCH", f"/api/admin/models/{fast['id']}", {"defaults": {"temperature": 0.2}})
    assert temperature() == (0.2, "model")
    tenant.set("temperature", "0,3")
    assert temperature() == (0.3, "organization")
    tenant.model("fast", MODEL, defaults={"temperature": "0.4"})
    assert temperature() == (0.4, "model")
    platform.set("orchestrator_llm.temperature", 0.5)
    assert temperature() == (0.5, "service")
    tenant.set("orchestrator_llm.temperature", 0.6)
    assert temperature() == (0.6, "service")
    tenant.api("PUT", "/orchestrator-defaults", {"default_temperature": 0.7})
    assert temperature() == (0.7, "orchestrator")
    tenant.api("PATCH", f"/orchestrators/{agent['id']}", {"settings_override": {"temperature": 0.8}})
    assert temperature() == (0.8, "orchestrator")
    assert temperature(temperature=0) == (0, "request")


def test_a_lock_holds_against_every_later_level_and_says_so(platform, tenant, provider):
    own(tenant, provider, "mine", "mistral")
    tenant.set("max_tokens", 900)
    tenant.orchestrator("agent", model=MODEL, settings_override={"max_tokens": 800})
    platform.set("max_tokens", 100, overridable=False)
    platform.set("max_tokens", 200)

    call = seen(tenant, provider, "@orchestrator/agent", max_completion_tokens=700)
    assert call.body["max_tokens"] == 200
    assert "max_completion_tokens" not in call.body
    for loser in ("organization's 900", "orchestrator's 800", "request's 700"):
        assert loser in call.warning
    plan = tenant.api("POST", "/resolve", {"model": MODEL})
    assert plan["settings"]["max_tokens"] == {"value": 200, "origin": "platform", "locked": True}

    platform.set("max_tokens", 200, overridable="TRUE")
    assert seen(tenant, provider, MODEL).body["max_tokens"] == 900


def test_a_locked_default_model_beats_the_organizations(platform, tenant, provider):
    platform.add("shared", "mistral", ["small", "large"])
    tenant.set("default_model", "large")
    platform.set("default_model", "small", overridable=False)
    call = seen(tenant, provider, "default")
    assert (call.model, "locked" in call.warning) == ("small", True)


def test_a_service_has_its_own_settings_or_those_of_orchestrator_llm(platform, tenant, provider):
    platform.add("shared", "mistral", ["general", "retrieval"])
    platform.set("orchestrator_llm.llm_model", "general")
    for service in ("rag", "orchestrator", "anything-else"):
        call = seen(tenant, provider, f"@service/{service}")
        assert (call.model, call.body["temperature"], call.body["max_tokens"]) == ("general", 0.7, 2000)

    platform.set("rag.llm_provider", "Mistral")
    platform.set("rag.llm_model", "retrieval")
    platform.set("max_tokens", 50)
    call = seen(tenant, provider, "@service/rag")
    assert (call.model, call.body["max_tokens"]) == ("retrieval", 50)

    own(tenant, provider, "claude", "anthropic")
    tenant.set("rag.llm_model", "claude-haiku-4-5")
    tenant.set("rag.temperature", 0)
    call = seen(tenant, provider, "@service/rag")
    assert (call.place, call.body["temperature"]) == (("own-claude", "claude-haiku-4-5"), 0)
    assert tenant.ledger(5)[0]["service"] == "rag"


def test_orchestrator_defaults_fill_what_an_orchestrator_leaves_unset(tenant, provider):
    own(tenant, provider, "older", "mistral")
    chosen = own(tenant, provider, "chosen", "mistral")
    defaults = {"default_llm_config_id": chosen["id"], "default_model_name": MODEL, "default_max_tokens": "1 024"}
    tenant.api("PUT", "/orchestrator-defaults", defaults)
    tenant.orchestrator("agent")
    call = seen(tenant, provider, "@orchestrator/agent")
    assert (call.place, call.body["max_tokens"]) == (("own-chosen", MODEL), 1024)
    plain = seen(tenant, provider, "default")
    assert (plain.place, "max_tokens" in plain.body) == (("own-older", MODEL), False)


def test_capabilities_and_operators_rules_correct_a_profile(platform, tenant, provider):
    own(tenant, provider, "mine", "mistral")
    tenant.model("strict", MODEL, capabilities={"supports_top_p": False})
    call = seen(tenant, provider, "strict", top_p=0.5)
    assert ("top_p" in call.body, "top_p" in call.warning) == (False, True)
    assert seen(tenant, provider, MODEL, top_p=0.5).body["top_p"] == 0.5
    platform.set("model_profiles", [{"model": "mistral-small-*", "capabilities": {"supports_top_p": False}}])
    assert "top_p" not in seen(tenant, provider, MODEL, top_p=0.5).body


def test_allowed_regions_pick_the_connection_and_can_only_be_narrowed(platform, tenant, provider):
    own(tenant, provider, "nowhere", "mistral")
    own(tenant, provider, "america", "mistral", region="us")
    own(tenant, provider, "europe", "mistral", region=" EU ")
    platform.set("allowed_regions", "eu, ch")
    tenant.set("allowed_regions", ["us", "EU"])
    assert seen(tenant, provider, MODEL).key == "own-europe"
    assert "it has no region" in refused(tenant, provider, f"nowhere/{MODEL}")[1]
    assert "its region us is not in allowed_regions (eu)" in refused(tenant, provider, f"america/{MODEL}")[1]
    tenant.orchestrator("wider", model=MODEL, settings_override={"allowed_regions": ["us"]})
    assert refused(tenant, provider, "@orchestrator/wider")[0] == "forbidden"


def test_an_own_key_outside_the_regions_does_not_make_the_platform_pay(platform, tenant, provider):
    platform.add("shared", "mistral", [MODEL], region="eu")
    own(tenant, provider, "america", "mistral", region="us")
    tenant.set("allowed_regions", "eu")
    assert refused(tenant, provider, MODEL)[0] == "forbidden"


def test_fallbacks_stay_inside_the_allowed_providers_and_regions(tenant, provider):
    own(tenant, provider, "first", "mistral", region="eu")
    own(tenant, provider, "abroad", "mistral", region="us")
    own(tenant, provider, "other-vendor", "openai", region="eu")
    own(tenant, provider, "last", "mistral", region="eu")
    tenant.model("safe", "first/a", fallbacks=["abroad/b", "other-vendor/c", "last/d"])
    for key, value in (("allowed_regions", "eu"), ("allowed_providers", "mistral"), ("max_retries", 0)):
        tenant.set(key, value)
    provider.answer(Reply({"message": "down"}, 503))
    assert tenant.call("safe").headers["x-tollhouse-error"] == "provider_unavailable"
    assert [request.key for request in provider.received] == ["own-first", "own-last"]


def test_a_locked_list_can_still_be_narrowed(platform, tenant, provider):
    own(tenant, provider, "america", "mistral", region="us")
    own(tenant, provider, "europe", "mistral", region="eu")
    platform.set("allowed_regions", "eu, us", overridable=False)
    tenant.set("allowed_regions", "eu, ch")
    assert seen(tenant, provider, MODEL).key == "own-europe"


def test_a_named_models_residency_binds_the_default_that_stands_in_for_it(platform, tenant, provider):
    platform.add("america", "openai", ["gpt-4o"], region="us", isDefault=True)
    tenant.model("eu-only", MODEL, defaults={"allowed_regions": "eu"}, is_default=True)
    assert "allowed_regions (eu)" in refused(tenant, provider, "default")[1]
    platform.add("europe", "openai", ["gpt-4o"], region="eu")
    assert seen(tenant, provider, "default").key == "platform-europe"


def test_no_other_name_or_field_gets_round_a_lock(platform, tenant, provider):
    platform.add("shared", "mistral", ["small", "large"])
    for key, value in (("default_model", "small"), ("rag.llm_model", "small"), ("max_tokens", 100)):
        platform.set(key, value, overridable=False)
    tenant.model("small", "shared/large")
    local = own(tenant, provider, "local", "openai-compatible", models=["llama"])
    tenant.orchestrator("agent", llm_config_id=local["id"])
    for name in ("default", "@orchestrator/agent", "@service/rag", "@service/rag/large"):
        assert seen(tenant, provider, name).model == "small"
    assert "n_predict" not in seen(tenant, provider, "llama", n_predict=9999).body


def test_a_services_provider_is_used_unless_its_model_leads_elsewhere(platform, tenant, provider):
    for kind in ("openai", "azure", "mistral"):
        own(tenant, provider, f"my-{kind}", kind)
    tenant.model("smart", MODEL)
    platform.set("rag.llm_provider", "azure")
    for model, key in (
        ("gpt-4o", "own-my-azure"),
        (MODEL, "own-my-mistral"),
        ("smart", "own-my-mistral"),
        ("my-openai/gpt-4o", "own-my-openai"),
    ):
        tenant.set("rag.llm_model", model)
        assert seen(tenant, provider, "@service/rag").key == key
