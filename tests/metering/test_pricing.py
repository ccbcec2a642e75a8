import random
from dataclasses import replace
from datetime import UTC, datetime
from decimal import Decimal

import genai_prices
import pytest
from genai_prices.data import providers
from hypothesis import given
from hypothesis import strategies as st
from pydantic import TypeAdapter, ValidationError

from tests.metering.direct import SmallCall, leg
from tollhouse.metering import money
from tollhouse.metering.budgets import Limit
from tollhouse.metering.price_list import PriceList
from tollhouse.metering.pricing import Pricing
from tollhouse.metering.rates import Price, Rates
from tollhouse.wire.contract import Operation
from tollhouse.wire.profile import Profile
from tollhouse.wire.usage import Usage

NOON = datetime(2026, 12, 1, 12, 7, tzinfo=UTC)
LISTED = PriceList()
KINDS = {"aws": "bedrock", "x-ai": "xai"} | {
    name: name for name in ("openai", "azure", "anthropic", "google", "mistral", "deepseek", "groq", "openrouter")
}


def pricing(own=None, platform=None, at=NOON):
    return Pricing(own or {}, platform or {}, LISTED, at.timestamp())


def cost(kind, model, usage=None, reported=None, prices=None, **fields):
    amount, _ = (prices or pricing()).charge(leg(model, provider=kind, **fields), reported, usage or Usage(1000, 500))
    return None if amount is None else Decimal(money.as_text(amount))


def some_usage(dice):
    fresh, read, write = (dice.choice([0, 7, 5000, 150_000, 280_000]) for _ in range(3))
    output = dice.randint(0, 9000)
    return {
        "input_tokens": fresh + read + write,
        "cache_read_tokens": read,
        "cache_write_tokens": write,
        "cache_write_1h_tokens": dice.randint(0, write),
        "output_tokens": output,
        "web_searches": dice.randint(0, 2),
        **({} if read or write else {"input_audio_tokens": fresh // 2, "output_audio_tokens": output // 3}),
    }


def test_every_listed_model_costs_what_genai_prices_computes():
    dice, compared = random.Random(6), 0
    for provider in providers:
        for model in provider.models if provider.id in KINDS else ():
            counts, at = some_usage(dice), NOON.replace(hour=dice.randrange(24), minute=dice.randrange(60))
            options = dice.choice([{}, {"service_tier": "flex"}, {"service_tier": "priority"}, {"speed": "fast"}])
            ours = cost(KINDS[provider.id], model.id, Usage(**counts, **options), prices=pricing(at=at))
            if ours is not None:
                theirs = genai_prices.calc_price(
                    genai_prices.Usage(**counts),
                    model.id,
                    provider_id=provider.id,
                    genai_request_timestamp=at,
                    price_context=options,
                ).total_price
                # A few list prices have more than six decimals, which is finer than a picodollar a token.
                assert ours == theirs or (provider.id == "openrouter" and abs(ours - theirs) < Decimal("1e-6")), (
                    model.id
                )
                compared += 1
    assert compared > 1000


@pytest.mark.parametrize("kind", ["openai-compatible", "ollama", "litellm", "bifrost", "huggingface"])
@pytest.mark.parametrize("model", ["gpt-4o", "openai/gpt-4o"])
def test_a_self_hosted_model_gets_no_price_by_its_name(kind, model):
    assert cost(kind, model, reported="gpt-4o") is None


def test_hugging_face_is_priced_by_the_host_that_the_name_picks():
    host = next(provider for provider in providers if provider.id == "huggingface_groq")
    listed = genai_prices.calc_price(genai_prices.Usage(input_tokens=1000), host.models[0].id, provider_id=host.id)
    assert cost("huggingface", f"{host.models[0].id}:groq", Usage(1000)) == listed.total_price > 0


def test_the_model_that_answered_behind_a_deployment_sets_the_price():
    assert cost("azure", "our-deployment") is None
    assert cost("azure", "our-deployment", reported="gpt-4o-2024-08-06") == Decimal("0.0075")


def test_an_organizations_price_applies_to_its_own_connections_alone():
    prices = pricing({("openai", "gpt-4o"): Price(Rates())}, {("openai", "gpt-4o"): Price(Rates(10**6, 2 * 10**6))})
    assert cost("openai", "GPT-4o", prices=prices) == 0
    assert cost("openai", "GPT-4o", prices=prices, is_byok=False) == Decimal("0.002")


@pytest.mark.parametrize(
    ("stated", "charged"),
    [("0.0000123", "0.0000123"), ("0", "0"), ("-1", "0.0075"), ("NaN", "0.0075"), ("1e99", "0.0075")],
)
def test_the_providers_own_figure_wins_if_it_makes_sense(stated, charged):
    assert cost("openai", "gpt-4o", Usage(1000, 500, reported_cost=Decimal(stated))) == Decimal(charged)


def test_a_quote_covers_every_answer_the_service_tier_and_input_that_the_provider_fetches():
    def quote(call, **fields):
        return pricing().quote(call, leg("gpt-4o", provider="openai", **fields)).total(1000)

    plain = SmallCall(input_tokens=0)
    assert quote(plain) == money.DOLLAR // 100
    assert quote(replace(plain, choices=3)) == 3 * quote(plain)
    assert quote(replace(plain, operation=Operation.EMBED)) == 0
    assert quote(replace(plain, service_tier="priority")) > quote(replace(plain, service_tier="flex")) == quote(plain)
    assert quote(plain, added_input_tokens=4000) == 2 * quote(plain)
    assert quote(SmallCall(None)) == quote(SmallCall(128_000)) == quote(SmallCall(10**7))


def test_an_organization_cannot_shrink_a_hold_on_a_platform_key_with_a_false_context_window():
    prices = pricing(platform={("openai-compatible", "m"): Price(Rates(input=1))})
    on = leg(profile=Profile(context_window=1), is_byok=False)
    assert [prices.quote(SmallCall(tokens), on).fixed for tokens in (5000, None)] == [5000, 200_000]


@given(st.randoms(use_true_random=False))
def test_no_usage_within_the_bounds_costs_more_than_the_quote(dice):
    provider = dice.choice([provider for provider in providers if provider.id in KINDS])
    counts, on = some_usage(dice), leg(dice.choice(provider.models).id, provider=KINDS[provider.id])
    on = leg(on.model, provider=on.provider, profile=Profile(context_window=10**7))
    if quote := pricing().quote(SmallCall(counts["input_tokens"]), on):
        charged, _ = pricing().charge(on, None, Usage(**counts | {"web_searches": 0}))
        assert charged <= quote.total(counts["output_tokens"])


@given(st.integers(-(10**30), 10**30))
def test_money_survives_text_and_storage(amount):
    assert money.from_dollars(Decimal(money.as_text(amount))) == money.joined(*money.split(amount)) == amount


@pytest.mark.parametrize(
    ("typed", "amount"),
    [(10, "10"), (0.1 + 0.2, "0.3"), (" $1,200.50 ", "1200.5"), ("12,5", "12.5"), ("5 USD", "5"), (1e-6, "0.000001")],
)
def test_money_is_read_as_people_type_it(typed, amount):
    assert TypeAdapter(Limit).validate_python(typed) == Decimal(amount)


@pytest.mark.parametrize(
    "typed", ["1,200", "-1", "€5", "NaN", "1e400", "1e-30", "1e-99999999999999999999", True, None, [], ""]
)
def test_what_is_not_clearly_dollars_is_refused(typed):
    with pytest.raises(ValidationError):
        TypeAdapter(Limit).validate_python(typed)
