"""The seven steps to a key, and who may use the platform's."""

from concurrent.futures import ThreadPoolExecutor

import pytest

from tests.rig.org import Org
from tests.rig.platform import Platform
from tests.rig.provider import Provider, Reply
from tests.rig.replies import answering
from tests.rig.server import Tollhouse
from tests.routing.seen import own, refused, seen

HAIKU, SONNET = "claude-haiku-5-5", "claude-sonnet-5-5"


def test_each_step_wins_until_the_one_above_it_exists(tmp_path, provider):
    provider.answer(answering("Hi"))
    with Tollhouse(tmp_path, ANTHROPIC_API_KEY=" from-environment\n", ANTHROPIC_BASE_URL=provider.url) as server:
        platform, org = Platform(server, provider.url), server.new_org()
        platform.model("fast", f"anthropic/{HAIKU}")
        orchestrator = org.orchestrator("agent", model="fast")

        def key():
            return seen(org, provider, "@orchestrator/agent").key

        def add(slug, name=None, **fields):
            platform.add(slug, "anthropic", [HAIKU], name=name or slug, **fields)

        assert key() == "from-environment"

        add("staging", environment="staging")
        add("dev", environment="Development")
        assert key() == "platform-dev"
        assert "development key" in seen(org, provider, "fast").warning
        add("dev-named", "development_anthropic", environment="development")
        assert key() == "platform-dev-named"
        platform.set("dev_credential_fallback", "FALSE")
        assert key() == "from-environment"
        platform.set("dev_credential_fallback", True)

        add("off", isEnabled=False)
        add("oldest")
        add("younger")
        assert key() == "platform-oldest"

        names = ["Anthropic", "anthropic_API", "PRODUCTION_anthropic", "production_anthropic_api"]
        for number, name in enumerate(names):
            add(f"named-{number}", name)
            assert key() == f"platform-named-{number}"

        platform.set("orchestrator_llm.credential_name_anthropic", "younger")
        assert key() == "platform-younger"

        own(org, provider, "off", "anthropic", is_enabled=False)
        connections = [own(org, provider, slug, "anthropic") for slug in ("a", "b", "c", "d", "e")]
        assert key() == "own-a"
        org.set("workspace_llm_credential", "b")
        assert key() == "own-b"
        org.set("workspace_level_credential_anthropic", "c")
        assert key() == "own-c"
        org.set("orchestrator_llm.credential_name_anthropic", "d")
        assert key() == "own-d"
        org.api("PATCH", f"/orchestrators/{orchestrator['id']}", {"llm_config_id": connections[4]["id"]})
        assert key() == "own-e"


def test_bedrock_answers_to_its_other_names(platform, tenant, provider):
    platform.add("oldest", "bedrock", ["amazon.nova-lite-v1:0"])
    platform.add("named", "bedrock", ["amazon.nova-lite-v1:0"], name="production_AWS_api")
    assert seen(tenant, provider, "bedrock/amazon.nova-lite-v1:0").key == "platform-named"


def test_the_key_follows_the_route(tenant, provider):
    anthropic = Provider()
    anthropic.answer(answering("Hi"))
    openai = own(tenant, provider, "gpt", "openai")
    claude = own(tenant, anthropic, "claude", "anthropic")
    tenant.set("workspace_llm_credential", "gpt")
    tenant.model("smart", SONNET)
    tenant.orchestrator("agent", model="smart", llm_config_id=openai["id"])
    for name in ("smart", "@orchestrator/agent"):
        assert seen(tenant, anthropic, name).key == "own-claude"

    tenant.api("DELETE", f"/llm-configs/{claude['id']}")
    assert refused(tenant, anthropic, "smart")[0] == "model_not_found"
    assert provider.received == []
    anthropic.close()


def test_an_own_key_comes_before_an_official_connection_but_not_a_custom_one(platform, tenant, provider):
    platform.add("vendor", "openai", ["gpt-4o"])
    platform.add("proxy", "openai", ["gpt-4o"], type="custom")
    assert seen(tenant, provider, "vendor/gpt-4o").key == "platform-vendor"
    own(tenant, provider, "mine", "openai")
    assert seen(tenant, provider, "vendor/gpt-4o").key == seen(tenant, provider, "gpt-4o").key == "own-mine"
    assert seen(tenant, provider, "proxy/gpt-4o").key == "platform-proxy"


def test_a_tenants_own_key_stays_its_own_under_load_and_retries(platform, provider):
    platform.add("shared", "openai", ["gpt-4o"], key="key-op")
    bringer, guest = platform.server.new_org(), platform.server.new_org()
    bringer.connect("mine", "openai", provider.url, "key-a")
    tried = set()

    def fail_some_once(request):
        text = request.json["messages"][0]["content"]
        is_first = text not in tried
        tried.add(text)
        return Reply({"error": {"message": "busy"}}, 503) if is_first and text.endswith("0") else answering()(request)

    provider.answer(fail_some_once)

    def call(number):
        org = (bringer, guest)[number // 5 % 2]
        return org.call("gpt-4o", messages=[{"role": "user", "content": f"{org.id} {number}0"[: 39 - number % 3]}])

    call(0)
    with ThreadPoolExecutor(16) as pool:
        assert {reply.status_code for reply in pool.map(call, range(1, 51))} == {200}
    assert len(provider.received) > 51
    sent = {(request.json["messages"][0]["content"][:36], request.key) for request in provider.received}
    assert sent == {(bringer.id, "key-a"), (guest.id, "key-op")}
    assert [row["is_byok"] for row in bringer.ledger(26)] == [True] * 26
    assert [row["is_byok"] for row in guest.ledger(25)] == [False] * 25


def test_on_a_platform_key_only_listed_or_platform_chosen_models_run(platform, tenant, provider):
    platform.add("shared", "anthropic", [HAIKU])
    tenant.model("mine", f"shared/{SONNET}")
    tenant.orchestrator("agent", model=SONNET)
    tenant.set("rag.llm_model", SONNET)
    for name in (SONNET, f"shared/{SONNET}", f"anthropic/{SONNET}", "mine", "@orchestrator/agent", "@service/rag"):
        kind, message = refused(tenant, provider, name)
        assert (kind, HAIKU in message) == ("forbidden", True)

    platform.model("smart", f"shared/{SONNET}")
    platform.set("nl2sql.llm_model", SONNET)
    assert seen(tenant, provider, "smart").model == seen(tenant, provider, "@service/nl2sql").model == SONNET

    tenant.model("smart", f"shared/{SONNET}")
    assert refused(tenant, provider, "smart")[0] == "forbidden"


def test_a_disabled_or_foreign_platform_connection_cannot_be_named(platform, tenant, provider):
    platform.add("off", "anthropic", [HAIKU], isEnabled=False)
    platform.add("staging", "anthropic", [HAIKU], environment="staging")
    for name in (f"off/{HAIKU}", f"staging/{HAIKU}", HAIKU):
        assert refused(tenant, provider, name)[0] == "model_not_found"


def test_environment_keys_serve_the_default_organization_until_they_are_shared(tmp_path, provider):
    provider.answer(answering("Hi"))
    variables = {"OPENAI_API_KEY": "from-environment", "OPENAI_BASE_URL": provider.url, "HF_TOKEN": "never-used"}
    with Tollhouse(tmp_path, **variables) as server:
        [first] = server.api("GET", "/api/orgs")["items"]
        key = server.api("POST", f"/api/orgs/{first['org_id']}/api-keys", {"name": "tests"})
        default, guest = Org(server, first["org_id"], key["key"], key["id"]), server.new_org()
        assert seen(default, provider, "gpt-4o").key == "from-environment"
        assert refused(default, provider, "huggingface/some/model")[0] == "model_not_found"
        assert "share_environment_keys" in refused(guest, provider, "gpt-4o")[1]
        Platform(server, provider.url).set("share_environment_keys", " yes ")
        assert seen(guest, provider, "openai/gpt-4o").key == "from-environment"


def test_the_free_tier_has_the_platforms_default_and_nothing_else(platform, provider):
    platform.add("shared", "anthropic", [HAIKU, SONNET], isDefault=True)
    org = platform.server.new_org("free")
    assert seen(org, provider, "default").model == seen(org, provider, HAIKU).model == HAIKU
    assert "allows only default" in refused(org, provider, SONNET)[1]
    org.set("default_model", SONNET)
    assert refused(org, provider, "default")[0] == "forbidden"


@pytest.mark.parametrize("switch", ["allow_byok", "allow_custom_endpoints"])
def test_a_lower_tier_keeps_a_connection_and_stops_its_use(platform, provider, switch):
    org = platform.server.new_org("plan")
    own(org, provider, "mine", "anthropic")
    assert seen(org, provider, f"mine/{HAIKU}").key == "own-mine"
    platform.set("tier.plan", {switch: False})
    assert switch in refused(org, provider, f"mine/{HAIKU}")[1]
    assert len(org.api("GET", "/llm-configs")["items"]) == 1
    reply = org.request("POST", "/llm-configs", {"name": "more", "provider": "ollama", "base_url": provider.url})
    assert (reply.status_code, switch in reply.text) == (403, True)


def test_with_platform_keys_off_the_platform_pays_for_nothing(platform, provider):
    platform.add("shared", "anthropic", [HAIKU], isDefault=True)
    platform.model("fast", HAIKU)
    platform.set("tier.byok-only", '{"allow_platform_keys": false}')
    org = platform.server.new_org("byok-only")
    for name in ("default", "fast", HAIKU, f"shared/{HAIKU}"):
        assert "allow_platform_keys" in refused(org, provider, name)[1]
    own(org, provider, "mine", "anthropic")
    assert seen(org, provider, "default").key == "own-mine"


def test_an_api_keys_model_list_holds_under_every_name(tenant, provider):
    own(tenant, provider, "claude", "anthropic")
    tenant.model("smart", f"claude/{SONNET}", is_default=True)
    tenant.model("fast", f"claude/{HAIKU}")
    tenant.set("unknown_model", "default")
    key = tenant.api("POST", "/api-keys", {"name": "narrow", "models": [HAIKU]})["key"]
    for name in (HAIKU, f"claude/{HAIKU}", "fast"):
        assert tenant.call(name, key=key).status_code == 200
    for name in (SONNET, "smart", "default", "unknown", "@service/rag", "demo/echo"):
        assert refused(tenant, provider, name, key=key)[0] == "forbidden"
    assert [model.id for model in tenant.openai(api_key=key).models.list()] == ["fast", HAIKU]
