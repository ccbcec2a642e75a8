"""Puts each kind of limit as a claim on the counters."""

from dataclasses import dataclass
from typing import Final

from tollhouse.metering import tallies
from tollhouse.metering.calendar import Period
from tollhouse.routing.tiers import UNLIMITED, Tier
from tollhouse.storage.counters import WINDOW_SECONDS, Claim, Kind
from tollhouse.tenancy.callers import Caller

TIER_RATES: Final = ("rate_limit_rpm", "rate_chat_limit_rpm")

_DAY_SECONDS = 86_400


@dataclass(frozen=True, slots=True)
class Ceiling:
    """A budget, a message quota, or the tier's cap on platform spend."""

    subject: str
    period: Period
    limit: int
    budget_id: str | None = None


def tier_rate(org_id: str, tier: Tier, name: str) -> list[Claim]:
    """`name` is a field of the tier. Like a key's limits, it is also how the counter's key ends."""
    limit, burst = getattr(tier, name), tier.rate_limit_burst
    if UNLIMITED in (limit, burst):
        return []
    burst = burst if limit else 0
    keep = 2 * WINDOW_SECONDS + min(WINDOW_SECONDS * burst // (limit or 1), _DAY_SECONDS)
    return [Claim(Kind.RATE, f"{org_id}/{name}", limit, burst=burst, keep_seconds=keep)]


def key_limits(caller: Caller, input_tokens: int, output_tokens: int) -> list[Claim]:
    claims = []
    if caller.rpm is not None:
        claims.append(Claim(Kind.RATE, f"{caller.api_key_id}/rpm", caller.rpm))
    if caller.max_concurrent is not None:
        claims.append(Claim(Kind.FLOW, f"{caller.api_key_id}/max_concurrent", caller.max_concurrent))
    if caller.tpm is not None:
        need = max(1, min(input_tokens, caller.tpm))  # a prompt larger than the limit gets a minute to itself
        claims.append(Claim(Kind.FLOW, tokens_key(caller), caller.tpm, need, input_tokens + output_tokens))
    return claims


def tokens_key(caller: Caller) -> str:
    return f"{caller.api_key_id}/tpm"


def ceiling_claim(key: str, ceiling: Ceiling, amount: int) -> Claim:
    keep = _DAY_SECONDS * (3 if ceiling.period is Period.DAY else 35)  # longer than the period
    is_money = ceiling.subject != tallies.MESSAGES
    return Claim(Kind.TOTAL, key, ceiling.limit, amount, amount, 0, keep, is_money)
