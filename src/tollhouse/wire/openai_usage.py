"""Usage as OpenAI's formats and their imitators report it."""

from decimal import Decimal
from typing import Any

from msgspec import Struct

from tollhouse.wire.usage import Count, Usage

_TICKS_PER_DOLLAR = 10**10
_MOST_DOLLARS = 100_000


class _Details(Struct):
    cached_tokens: Count = None
    cache_write_tokens: Count = None
    reasoning_tokens: Count = None
    audio_tokens: Count = None
    web_search_requests: Count = None


_NO_DETAILS = _Details()


class ReportedUsage(Struct):
    prompt_tokens: Count = None
    completion_tokens: Count = None
    input_tokens: Count = None
    output_tokens: Count = None
    total_tokens: Count = None
    prompt_tokens_details: _Details | None = None
    completion_tokens_details: _Details | None = None
    input_tokens_details: _Details | None = None
    output_tokens_details: _Details | None = None
    server_tool_use_details: _Details | None = None
    prompt_cache_hit_tokens: Count = None  # DeepSeek
    num_cached_tokens: Count = None  # Mistral
    cached_tokens: Count = None
    cache_creation_input_tokens: Count = None  # Claude behind a proxy
    cost: Any = None
    cost_details: Any = None
    is_byok: Any = None
    cost_in_usd_ticks: Any = None

    def read(self, service_tier: str | None = None) -> Usage | None:
        """None for the empty object that some servers send in place of a count."""
        if self.prompt_tokens is None and self.input_tokens is None:
            return None
        input_tokens = self.prompt_tokens or self.input_tokens or 0
        stated = self.completion_tokens or self.output_tokens or 0
        # On Chat, xAI and Gemini behind a proxy count reasoning in the total alone.
        unstated = max(0, (self.total_tokens or 0) - input_tokens - stated) if self.prompt_tokens is not None else 0
        inputs = self.prompt_tokens_details or self.input_tokens_details or _NO_DETAILS
        outputs = self.completion_tokens_details or self.output_tokens_details or _NO_DETAILS
        cached = inputs.cached_tokens or self.prompt_cache_hit_tokens or self.num_cached_tokens or self.cached_tokens
        return Usage(
            input_tokens=input_tokens,
            output_tokens=stated + unstated,
            cache_read_tokens=cached or 0,
            cache_write_tokens=inputs.cache_write_tokens or self.cache_creation_input_tokens or 0,
            reasoning_tokens=max(outputs.reasoning_tokens or 0, unstated),
            input_audio_tokens=inputs.audio_tokens or 0,
            output_audio_tokens=outputs.audio_tokens or 0,
            web_searches=(self.server_tool_use_details or _NO_DETAILS).web_search_requests or 0,
            service_tier=service_tier or None,
            reported_cost=self.dollars(),
        ).clamped()

    def dollars(self) -> Decimal | None:
        if self.cost_in_usd_ticks is not None:
            return _amount(self.cost_in_usd_ticks, _TICKS_PER_DOLLAR)
        cost = _amount(self.cost.get("total_cost") if isinstance(self.cost, dict) else self.cost)
        if cost is not None and self.is_byok and isinstance(self.cost_details, dict):
            # With a key of the account's own, OpenRouter's `cost` is only its fee.
            cost += _amount(self.cost_details.get("upstream_inference_cost")) or 0
        return cost


def _amount(value: object, per_dollar: int = 1) -> Decimal | None:
    if isinstance(value, bool) or not isinstance(value, int | float) or not 0 <= value < _MOST_DOLLARS * per_dollar:
        return None
    return Decimal(str(value)) / per_dollar
