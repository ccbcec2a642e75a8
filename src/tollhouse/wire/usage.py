"""What a call consumed, counted the same way for every provider."""

from decimal import Decimal

from msgspec import Struct


class Usage(Struct, gc=False):
    """Totals are inclusive, and no part exceeds its whole."""

    input_tokens: int = 0  # cache reads and writes included
    output_tokens: int = 0  # reasoning included
    cache_read_tokens: int = 0
    cache_write_tokens: int = 0  # one-hour writes included
    cache_write_1h_tokens: int = 0
    reasoning_tokens: int = 0
    input_audio_tokens: int = 0
    output_audio_tokens: int = 0
    web_searches: int = 0
    service_tier: str | None = None  # as the provider reported it; it changes the price
    speed: str | None = None  # likewise
    reported_cost: Decimal | None = None  # US dollars, where the provider states them
    is_estimated: bool = False
