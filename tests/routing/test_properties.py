"""What holds for any configuration: in the plan, and then in what the providers receive."""

import random

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from tests.rig.provider import Provider, Reply
from tollhouse.providers.endpoint import Endpoint
from tollhouse.providers.kinds import KINDS
from tollhouse.routing.resolve import Wish, resolve
from tollhouse.routing.snapshot import (
    Connection,
    NamedModel,
    Orchestrator,
    Organization,
    Owner,
    Platform,
    Setting,
    Snapshot,
)
from tollhouse.routing.tiers import Tier

KIND_NAMES = ["openai", "anthropic", "mistral", "openrouter", "openai-compatible"]
SLUGS = ["a", "b", "c", "openai", "anthropic"]
MODELS = ["gpt-4o", "claude-haiku-4-5", "mistral-small-latest", "vendor/open-model"]
NAMED = ["fast", "smart", "cheap"]
REGIONS = ["eu", "us"]
CONCRETE = MODELS + [f"{prefix}/{model}" for prefix in (*SLUGS, "mistral") for model in MODELS[:3]]
NAMES = ["default", "@orchestrator/agent", "@service/rag", *NAMED * 3, *CONCRETE]


def draw_call_settings(dice):
    choices = {
        "temperature": lambda: dice.choice([0, 0.3, 0.9]),
        "max_tokens": lambda: dice.choice([10, 200, 3000]),
        "allowed_regions": lambda: dice.sample(REGIONS, dice.randint(1, 2)),
        "allowed_providers": lambda: dice.sample(KIND_NAMES, 4),
        "fallback_model": lambda: dice.choice(CONCRETE + NAMED),
    }
    return {key: draw() for key, draw in choices.items() if dice.random() < 0.2}


def draw_level(dice, is_platform):
    """One owner's configuration, as the API takes it."""
    connections = [
        {
            "slug": slug,
            "provider": dice.choice(KIND_NAMES),
            "models": dice.sample(MODELS, dice.randint(1, 3) if is_platform else dice.choice([0, 0, 2])),
            "region": dice.choice([*REGIONS, "eu", None]),
            "is_enabled": dice.random() < 0.85,
        }
        | ({"type": dice.choice(["official", "custom"])} if is_platform else {})
        for slug in dice.sample(SLUGS, dice.randint(0, 4))
    ]
    models = [
        {
            "name": name,
            "targets": dice.sample(CONCRETE, dice.randint(1, 3)),
            "fallbacks": dice.sample(CONCRETE + NAMED[position + 1 :] * 3, dice.randint(0, 3)),
            "defaults": draw_call_settings(dice),
        }
        for position, name in enumerate(NAMED)
        if dice.random() < 0.6
    ]
    values = draw_call_settings(dice)
    values |= {
        key: dice.choice(CONCRETE + NAMED * 4) for key in ("default_model", "rag.llm_model") if dice.random() < 0.5
    }
    if not is_platform and dice.random() < 0.3:
        values["workspace_llm_credential"] = dice.choice(SLUGS)
    stored = [{"key": key, "value": value, "overridable": dice.random() < 0.6} for key, value in values.items()]
    return connections, models, stored


def as_snapshot_fields(level, owner):
    connections, models, stored = level
    return {
        "connections": [
            Connection(
                f"{owner}-{c['slug']}",
                c["slug"],
                c["slug"],
                owner,
                Endpoint(KINDS[c["provider"]], "https://example.test"),
                c["models"],
                c["region"],
                c["is_enabled"],
                is_official=c.get("type") == "official",
                environment="production" if owner is Owner.PLATFORM else None,
            )
            for c in connections
        ],
        "models": {
            m["name"]: NamedModel(
                m["name"], owner, [(t, 1) for t in m["targets"]], fallbacks=m["fallbacks"], defaults=m["defaults"]
            )
            for m in models
        },
        "settings": {s["key"]: Setting(s["value"], not s["overridable"]) for s in stored},
    }


@settings(max_examples=400)
@given(st.integers(0, 2**32))
def test_every_route_of_every_plan_keeps_the_rules(seed):
    dice = random.Random(seed)
    tier = Tier(allow_platform_keys=dice.random() < 0.8, allow_byok=dice.random() < 0.9)
    platform = Platform(**as_snapshot_fields(draw_level(dice, True), Owner.PLATFORM), tiers={"plan": tier})
    agent = Orchestrator(
        "id", "agent", model=dice.choice([None, *NAMED, *CONCRETE]), overrides=draw_call_settings(dice)
    )
    org = Organization(
        **as_snapshot_fields(draw_level(dice, False), Owner.ORGANIZATION), tier="plan", orchestrators=[agent]
    )
    chosen_by_platform = " ".join(
        [str(s.value) for s in platform.settings.values()]
        + [f"{m.targets} {m.fallbacks} {m.defaults}" for m in platform.models.values()]
    )

    for name in NAMES:
        plan = resolve(Snapshot(platform, org), None, Wish(name, {"temperature": 1.5, "max_tokens": 7}))
        assert bool(plan.refusal) != bool(plan.targets)
        routes = plan.itinerary(plan.targets)
        for route in (*routes, *(route.if_retired for route in routes if route.if_retired)):
            connection = route.connection
            assert connection in (*org.connections, *platform.connections)
            assert tier.allow_byok if connection.is_own else tier.allow_platform_keys
            if not connection.is_own:
                offered = (*connection.models, connection.kind.default_fallback)
                assert route.model in offered or route.model in chosen_by_platform
            check_locks_and_residency(route, platform, org)
        if not org.models:
            payers = [route.connection.is_own for route in routes]
            assert payers == sorted(payers), "an own key fell to the platform's, which the organization never listed"


def check_locks_and_residency(route, platform, org):
    for key in ("temperature", "max_tokens"):
        locks = [
            level.settings[key] for level in (platform, org) if key in level.settings and level.settings[key].is_locked
        ]
        assert route.settings[key].value == (locks[0].value if locks else {"temperature": 1.5, "max_tokens": 7}[key])
    for key, actual in (
        ("allowed_regions", route.connection.region),
        ("allowed_providers", route.connection.kind.name),
    ):
        for level in (platform, org):
            if setting := level.settings.get(key):
                assert actual in setting.value


@pytest.mark.parametrize("platform_server", ["sqlite"], indirect=True)
def test_calls_do_what_resolve_shows_and_keys_go_only_to_their_own_host(platform):
    """Every provider fails, so each call walks its whole plan."""
    hosts = {owner: Provider() for owner in ("platform", "ours", "theirs")}
    arrivals, walked = [], 0
    for owner, host in hosts.items():
        host.answer(lambda request, at=owner: arrivals.append((at, request)) or Reply({"message": "down"}, 503))

    for seed in range(6):
        dice = random.Random(seed)
        connections, models, stored = draw_level(dice, True)
        for c in connections:
            platform.add(**c, key=f"platform:{c['slug']}", baseUrl=hosts["platform"].url)
        for model in models:
            platform.server.api("POST", "/api/admin/models", model)
        for setting in stored:
            platform.set(**setting)
        platform.set("max_retries", 0)
        configured_org(platform.server, dice, "theirs", hosts["theirs"].url)

        for name in ["default", "@orchestrator/agent", "@service/rag", *NAMED, *dice.sample(CONCRETE, 2)]:
            # A new organization each time: one that has seen a route fail would try it last.
            org = configured_org(platform.server, random.Random(f"ours {seed}"), "ours", hosts["ours"].url)
            shown = org.request("POST", "/resolve", {"model": name, "temperature": 0.5})
            arrivals.clear()
            reply = org.call(name, temperature=0.5)
            if not shown.is_success:
                assert (reply.status_code, arrivals) == (shown.status_code, [])
                continue
            routes = [shown.json(), *shown.json()["fallbacks"]]
            expected = [
                (
                    owner,
                    f"{owner}:{route['connection']['name']}",
                    route["model"],
                    route["settings"]["temperature"]["value"],
                )
                for route in routes
                for owner in ["ours" if route["is_byok"] else "platform"]
            ]
            assert [(at, r.key, r.json["model"], r.json["temperature"]) for at, r in arrivals] == expected
            walked += len(routes)
        platform.clear()
    assert walked > 30
    for host in hosts.values():
        host.close()


def configured_org(server, dice, owner, url):
    org = server.new_org()
    connections, models, stored = draw_level(dice, False)
    for c in connections:
        org.connect(**c, base_url=url, api_key=f"{owner}:{c['slug']}")
    for model in models:
        org.api("POST", "/models", model)
    for setting in stored:
        org.set(**setting)
    org.orchestrator("agent", model=dice.choice([None, *NAMED]), settings_override=draw_call_settings(dice))
    return org
