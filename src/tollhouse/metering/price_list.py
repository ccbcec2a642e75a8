"""List prices, compiled from genai-prices into whole numbers the first time that each is needed."""

from datetime import UTC, datetime
from decimal import Decimal
from functools import lru_cache
from typing import TYPE_CHECKING

from tollhouse.metering import money
from tollhouse.metering.rates import Price, Rates

if TYPE_CHECKING:
    from genai_prices.types import ModelInfo, ModelPrice, Provider

# The kinds that are absent can serve anything under any name, so a name says nothing of their price.
_LISTED_AS = {
    "anthropic": "anthropic",
    "azure": "azure",
    "bedrock": "aws",
    "deepseek": "deepseek",
    "google": "google",
    "groq": "groq",
    "mistral": "mistral",
    "openai": "openai",
    "openrouter": "openrouter",
    "vertex": "google",
    "xai": "x-ai",
}
_UNITS = {
    "input": ("input_mtok", 10**6),
    "output": ("output_mtok", 10**6),
    "cache_read": ("cache_read_mtok", 10**6),
    "cache_write": ("cache_write_mtok", 10**6),
    "cache_write_1h": ("cache_write_1h_mtok", 10**6),
    "reasoning": ("output_reasoning_mtok", 10**6),
    "input_audio": ("input_audio_mtok", 10**6),
    "output_audio": ("output_audio_mtok", 10**6),
    "web_search": ("web_searches_kcount", 1000),
    "request": ("requests_kcount", 1000),
}
_STEP_SECONDS = 900  # list prices change with the date or the time of day, on a quarter of an hour


class PriceList:
    """Making one imports the whole list, so do it in a thread."""

    def __init__(self) -> None:
        from genai_prices.data import providers

        self._providers = {provider.id: provider for provider in providers}
        # Tenants choose the names, so what is remembered is bounded.
        self._match = lru_cache(4096)(self._search)
        self._compiled = lru_cache(4096)(self._compile)

    def find(self, kind: str, model: str, at: float, service_tier: str | None, speed: str | None) -> Price | None:
        return self._compiled(kind, model, at // _STEP_SECONDS, service_tier, speed)

    def _search(self, kind: str, model: str) -> "tuple[Provider, ModelInfo] | None":
        listed_as = _LISTED_AS.get(kind, "")
        if kind == "huggingface":
            model, _, host = model.rpartition(":")
            listed_as = f"huggingface_{host.lower()}"
        provider = self._providers.get(listed_as)
        info = provider and provider.find_model(model, all_providers=list(self._providers.values()))
        return (provider, info) if provider and info else None

    def _compile(self, kind: str, model: str, step: float, service_tier: str | None, speed: str | None) -> Price | None:
        if not (match := self._match(kind, model)):
            return None
        provider, info = match
        options = {name: value for name, value in (("service_tier", service_tier), ("speed", speed)) if value}
        # A reseller borrows the maker's standard prices, but not its variants.
        has_variants = options and any(info is own for own in provider.models)
        listed = info.get_prices(datetime.fromtimestamp(step * _STEP_SECONDS, UTC), options if has_variants else None)
        if listed.input_mtok is None and listed.output_mtok is None and any(vars(listed).values()):
            return None  # it is priced by the page or by the hour, which a call's usage does not give
        starts = {tier.start for price in vars(listed).values() for tier in getattr(price, "tiers", ())}
        long_context = tuple((start, _rates(listed, start + 1)) for start in sorted(starts, reverse=True))
        return Price(_rates(listed, 0), long_context, info.context_window)


def _rates(listed: "ModelPrice", input_tokens: int) -> Rates:
    rates = {}
    for name, (key, per) in _UNITS.items():
        if (price := getattr(listed, key)) is None:
            continue
        if not isinstance(price, Decimal):
            price = next((tier.price for tier in reversed(price.tiers) if input_tokens > tier.start), price.base)
        rates[name] = money.from_dollars(price / per)
    return Rates(**rates)
