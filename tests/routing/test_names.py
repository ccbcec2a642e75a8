"""The six rules for a model's name. Each test starts where a rule wins, then lets the one above beat it."""

from tests.rig.platform import Platform
from tests.rig.replies import answering
from tests.rig.server import Tollhouse
from tests.routing.seen import own, refused, seen

HAIKU, SONNET, OPUS = "claude-haiku-5-5", "claude-sonnet-4-6", "claude-opus-4-6"


def test_with_nothing_configured_nothing_is_sent(tenant, provider):
    for model in (None, "", "default"):
        assert refused(tenant, provider, model)[0] == "LLM_API_ERROR"
    assert tenant.call(None).status_code == 503


def test_the_default_from_its_last_step_to_its_first(tmp_path, provider):

    provider.answer(answering("Hi"))
    variables = {"LLM_BASE_URL": f"{provider.url}/v1/", "LLM_API_KEY": "last-resort", "LLM_MODEL": "local"}
    with Tollhouse(tmp_path, **variables) as server:
        platform, org = Platform(server, provider.url), server.new_org()
        assert seen(org, provider, None).place == ("last-resort", "local")

        platform.add("disabled", "mistral", ["never"], isEnabled=False)
        platform.add("older", "mistral", ["mistral-a", "mistral-b"])
        newer = platform.add("newer", "anthropic", [HAIKU, SONNET])
        assert seen(org, provider, "default").place == ("platform-older", "mistral-a")

        server.api("PATCH", f"/providers/{newer['id']}", {"isDefault": True})
        assert seen(org, provider, "default").place == ("platform-newer", HAIKU)

        platform.model("smart", f"newer/{SONNET}", is_default=True)
        assert seen(org, provider, "default").place == ("platform-newer", SONNET)

        org.set("default_model", "older/mistral-b")
        assert seen(org, provider, "default").place == ("platform-older", "mistral-b")


def test_a_name_with_a_slash_goes_to_openrouter_unless_an_earlier_rule_knows_it(tenant, provider):
    name = "meta-llama/llama-4-scout"
    tenant.set("unknown_model", "default")
    own(tenant, provider, "fallback", "mistral")
    tenant.set("default_model", "fallback/mistral-small-latest")
    assert seen(tenant, provider, name).place == ("own-fallback", "mistral-small-latest")

    own(tenant, provider, "router", "openrouter")
    assert seen(tenant, provider, name).place == ("own-router", name)

    own(tenant, provider, "fast", "groq", models=[name])
    assert seen(tenant, provider, name).place == ("own-fast", name)

    own(tenant, provider, "meta-llama", "openai-compatible")
    assert seen(tenant, provider, name).place == ("own-meta-llama", "llama-4-scout")

    tenant.model(name, "router/other/model")
    assert seen(tenant, provider, name).place == ("own-router", "other/model")


def test_a_bare_name_goes_to_who_lists_it_before_the_kind_known_for_it(platform, tenant, provider):
    own(tenant, provider, "vendor", "anthropic")
    assert seen(tenant, provider, HAIKU).place == ("own-vendor", HAIKU)

    platform.add("proxy", "litellm", [HAIKU], type="custom")
    platform.add("later-proxy", "litellm", [HAIKU], type="custom")
    assert seen(tenant, provider, HAIKU).place == ("platform-proxy", HAIKU)

    own(tenant, provider, "off", "bifrost", models=[HAIKU], is_enabled=False)
    own(tenant, provider, "first", "bifrost", models=[HAIKU])
    own(tenant, provider, "second", "bifrost", models=[HAIKU])
    assert seen(tenant, provider, HAIKU).place == ("own-first", HAIKU)


def test_a_prefix_is_the_organizations_connection_then_the_platforms_then_a_kind(platform, tenant, provider):
    own(tenant, provider, "mine", "mistral")
    assert seen(tenant, provider, "mistral/small").place == ("own-mine", "small")

    platform.add("mistral", "openai-compatible", ["small"], type="custom")
    assert seen(tenant, provider, "mistral/small").place == ("platform-mistral", "small")

    own(tenant, provider, "mistral", "openai-compatible")
    assert seen(tenant, provider, "Mistral/small").place == ("own-mistral", "small")


def test_kinds_answer_to_their_aliases(tenant, provider):
    own(tenant, provider, "one", "grok")
    own(tenant, provider, "two", "aws_bedrock")
    assert seen(tenant, provider, "xai/grok-4.3").key == seen(tenant, provider, "grok/grok-4.3").key == "own-one"
    assert seen(tenant, provider, "us.amazon.nova-lite-v1:0").key == "own-two"


def test_a_named_model_is_the_organizations_then_the_platforms(platform, tenant, provider):
    platform.add("shared", "anthropic", [HAIKU, SONNET, "fast"])
    assert seen(tenant, provider, "fast").model == "fast"

    platform.model("fast", f"shared/{HAIKU}")
    assert seen(tenant, provider, "fast").model == HAIKU

    mine = tenant.model("fast", f"shared/{SONNET}")
    assert seen(tenant, provider, "fast").model == SONNET

    tenant.api("PATCH", f"/models/{mine['id']}", {"is_active": False})
    assert seen(tenant, provider, "fast").model == HAIKU


def test_a_preset_picks_its_own_model_and_a_central_point_moves_its_callers(tenant, provider):
    own(tenant, provider, "claude", "anthropic")
    tenant.model("support", f"claude/{HAIKU}")
    first = tenant.orchestrator("support", model=f"claude/{SONNET}", system_prompt="Be kind.")
    second = tenant.orchestrator("sales", model=f"claude/{OPUS}")
    point = tenant.api("POST", "/central-points", {"name": "front door", "orchestrator_id": first["id"]})

    for name in ("@orchestrator/support", f"@orchestrator/{first['id']}", "@central/front door"):
        call = seen(tenant, provider, name)
        assert (call.model, "Be kind." in str(call.body["system"])) == (SONNET, True)

    tenant.api("PATCH", f"/central-points/{point['id']}", {"orchestrator_id": second["id"]})
    assert seen(tenant, provider, f"@central/{point['id']}").model == OPUS
    row = tenant.ledger(4)[0]
    assert (row["orchestrator_id"], row["orchestrator_revision"]) == (second["id"], 1)

    tenant.api("PATCH", f"/orchestrators/{second['id']}", {"is_active": False})
    assert refused(tenant, provider, "@central/front door")[0] == "model_not_found"


def test_another_organizations_presets_and_connections_do_not_exist(platform, tenant, provider):
    other = platform.server.new_org()
    own(other, provider, "theirs", "anthropic", models=[HAIKU])
    theirs = other.orchestrator("support", model=f"theirs/{HAIKU}")
    other.model("fast", f"theirs/{HAIKU}")
    for name in (f"@orchestrator/{theirs['id']}", "@orchestrator/support", f"theirs/{HAIKU}", HAIKU, "fast"):
        kind, message = refused(tenant, provider, name)
        assert (kind, "Did you mean" in message) == ("model_not_found", False)


def test_an_unknown_name_gets_near_matches(tenant, provider):
    own(tenant, provider, "claude", "anthropic", models=[HAIKU])
    tenant.model("summarizer", f"claude/{HAIKU}")
    assert "Did you mean summarizer?" in refused(tenant, provider, "sumarizer")[1]
    assert f"Did you mean claude/{HAIKU}?" in refused(tenant, provider, "claude-haiku-55")[1]
    assert "no OpenAI key" in refused(tenant, provider, "gpt-6-luna")[1]
    assert (
        refused(tenant, provider, "a\nb")[0]
        == refused(tenant, provider, "demo/echo" + " " * 600)[0]
        == "invalid_request"
    )


def test_only_unknown_chat_models_are_replaced_by_the_default(platform, tenant, provider):
    platform.add("shared", "openai", ["gpt-4o"], isDefault=True)
    tenant.set("unknown_model", " Default ")
    call = seen(tenant, provider, "no-such-model")
    assert (call.model, "no-such-model" in call.warning) == ("gpt-4o", True)
    assert refused(tenant, provider, "shared/gpt-6-sol")[0] == "forbidden"
    for name in ("no-such-model", "default", "@service/embeddings"):
        assert refused(tenant, provider, name, path="/v1/embeddings", input="x")[0] == "model_not_found"


def test_a_disabled_connection_leaves_automatic_choices_and_keeps_its_references(tenant, provider):
    connection = own(tenant, provider, "claude", "anthropic", models=[HAIKU], is_enabled=False)
    tenant.orchestrator("pinned", model=HAIKU, llm_config_id=connection["id"])
    assert refused(tenant, provider, HAIKU)[0] == "model_not_found"
    assert f"claude/{HAIKU}" not in [model.id for model in tenant.openai().models.list()]
    assert seen(tenant, provider, f"claude/{HAIKU}").key == "own-claude"
    assert seen(tenant, provider, "@orchestrator/pinned").key == "own-claude"


def test_the_cascade_from_an_orchestrator_down_to_the_platform(platform, tenant, provider):
    platform.add("anthropic", "anthropic", [SONNET])
    platform.model("Sonnet", f"anthropic/{SONNET}", is_default=True)
    keys = [own(tenant, provider, "claude", "anthropic"), own(tenant, provider, "le-chat", "mistral")]
    models = [
        tenant.model("opus", f"anthropic/{OPUS}"),
        tenant.model("sonnet", f"anthropic/{SONNET}", is_default=True),
        tenant.model("mistral", "mistral/mistral-small-latest"),
    ]
    tenant.orchestrator("review", model="opus", settings_override={"temperature": 0.2, "max_tokens": 8192})

    call = seen(tenant, provider, "@orchestrator/review")
    assert call.place == ("own-claude", OPUS)
    assert (call.body["temperature"], call.body["max_tokens"], call.warning) == (0.2, 8192, "")

    tenant.api("DELETE", f"/models/{models[0]['id']}")
    call = seen(tenant, provider, "@orchestrator/review")
    assert call.place == ("own-claude", SONNET)
    assert "'opus' of the orchestrator 'review' is not available" in call.warning

    for model in models[1:]:
        tenant.api("DELETE", f"/models/{model['id']}")
    for key in keys:
        tenant.api("DELETE", f"/llm-configs/{key['id']}")
    assert seen(tenant, provider, "@orchestrator/review").place == ("platform-anthropic", SONNET)
    assert [row["is_byok"] for row in tenant.ledger(3)] == [False, True, True]


def test_an_own_connections_name_is_not_lost_to_a_platform_key_that_refuses_it(platform, tenant, provider):
    platform.add("openai", "openai", ["gpt-4o"])
    own(tenant, provider, "fast", "groq", models=["openai/gpt-oss-20b"])
    assert seen(tenant, provider, "openai/gpt-oss-20b").place == ("own-fast", "openai/gpt-oss-20b")


def test_another_target_does_not_replace_an_embedding_model(tenant, provider):
    own(tenant, provider, "le-chat", "mistral")
    tenant.model("vectors", "text-embedding-3-small", "mistral-embed")
    assert refused(tenant, provider, "vectors", path="/v1/embeddings", input="x")[0] == "model_not_found"


def test_unknown_names_count_against_the_rate_of_requests(platform):
    platform.set("tier.slow", {"rate_limit_rpm": 3})
    org = platform.server.new_org("slow")
    assert [org.call("nothing").status_code for _ in range(4)] == [404, 404, 404, 429]
