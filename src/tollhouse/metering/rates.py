"""Turns tokens into money."""

from msgspec import Struct

from tollhouse.wire.usage import Usage


class Rates(Struct, frozen=True, gc=False):
    """Picodollars for one of each. A part with no rate of its own is priced with its whole."""

    input: int = 0
    output: int = 0
    cache_read: int | None = None
    cache_write: int | None = None
    cache_write_1h: int | None = None
    reasoning: int | None = None
    input_audio: int | None = None
    output_audio: int | None = None
    web_search: int = 0
    request: int = 0

    def cost(self, usage: Usage) -> int:
        cost = self.request + usage.input_tokens * self.input + usage.output_tokens * self.output
        cost += usage.web_searches * self.web_search - self.cache_savings(usage)
        if self.input_audio is not None:
            # Providers do not say how much of the audio was cached, so it counts as fresh as far as it can.
            fresh = usage.input_tokens - usage.cache_read_tokens - usage.cache_write_tokens
            cost += min(usage.input_audio_tokens, max(fresh, 0)) * (self.input_audio - self.input)
        if self.output_audio is not None:
            cost += usage.output_audio_tokens * (self.output_audio - self.output)
        if self.reasoning is not None:
            cost += usage.reasoning_tokens * (self.reasoning - self.output)
        return cost

    def cache_savings(self, usage: Usage) -> int:
        """Against the same call with no cache. Below zero when writes cost more than reads saved."""
        if not usage.cache_read_tokens and not usage.cache_write_tokens:
            return 0
        read = self.input if self.cache_read is None else self.cache_read
        write = self.input if self.cache_write is None else self.cache_write
        long_write = write if self.cache_write_1h is None else self.cache_write_1h
        return (
            usage.cache_read_tokens * (self.input - read)
            + usage.cache_write_tokens * (self.input - write)
            + usage.cache_write_1h_tokens * (write - long_write)
        )

    @property
    def dearest_input(self) -> int:
        cached = max(self.cache_read or 0, self.cache_write or 0, self.cache_write_1h or 0)
        return max(self.input, cached, self.input_audio or 0)

    @property
    def dearest_output(self) -> int:
        return max(self.output, self.reasoning or 0, self.output_audio or 0)


class Price(Struct, frozen=True):
    """A model's rates. A long prompt moves the whole call to dearer ones."""

    rates: Rates
    long_context: tuple[tuple[int, Rates], ...] = ()  # each above so many input tokens, the longest first
    context_window: int | None = None

    def at(self, input_tokens: int) -> Rates:
        for threshold, rates in self.long_context:
            if input_tokens > threshold:
                return rates
        return self.rates


FREE = Price(Rates())
