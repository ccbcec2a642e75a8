"""Turns an organization's limits into claims on the counters, and judges them."""

import asyncio
import time
from collections.abc import Sequence
from typing import NamedTuple

from tollhouse.errors import UnavailableError
from tollhouse.metering import tallies
from tollhouse.metering.calendar import Period
from tollhouse.metering.ledger import Ledger
from tollhouse.metering.plans import Ceiling, Plan
from tollhouse.routing.tiers import UNLIMITED
from tollhouse.storage.counters import WINDOW_SECONDS, Amounts, Claim, Counters, Kind, Shortfall
from tollhouse.storage.database import Database
from tollhouse.storage.scope import Scope
from tollhouse.tenancy.callers import Caller
from tollhouse.web.error_replies import DATABASE_OUTAGES

_DAY_SECONDS = 86_400


def tier_rate(plan: Plan, name: str) -> list[Claim]:
    """`name` is a field of the tier. Like a key's limits, it is also how the counter's key ends."""
    limit, burst = getattr(plan.tier, name), plan.tier.rate_limit_burst
    if UNLIMITED in (limit, burst):
        return []
    burst = burst if limit else 0
    keep = 2 * WINDOW_SECONDS + min(WINDOW_SECONDS * burst // (limit or 1), _DAY_SECONDS)
    return [Claim(Kind.RATE, f"{plan.org_id}/{name}", limit, burst=burst, keep_seconds=keep)]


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


class Reading(NamedTuple):
    used: int
    held: int


class Limiter:
    def __init__(self, database: Database, counters: Counters, ledger: Ledger) -> None:
        self._database = database
        self._counters = counters
        self._ledger = ledger
        self._seeding: dict[frozenset[str], asyncio.Task[None]] = {}

    async def take(self, plan: Plan, claims: Sequence[Claim], holds: Amounts) -> list[Shortfall]:
        """As `Counters.take`, and starts new totals from the database. A total that it cannot start stays unknown."""
        for _ in range(3):
            shortfalls = await self._counters.take(claims, holds, time.time())
            unseeded = frozenset(found.claim.key for found in shortfalls if found.used is None) if shortfalls else None
            if not unseeded:
                break
            if unseeded not in self._seeding:
                task = asyncio.create_task(self._seed(plan, [claim for claim in claims if claim.key in unseeded]))
                self._seeding[unseeded] = task
                task.add_done_callback(lambda _, keys=unseeded: self._seeding.pop(keys))  # type: ignore[misc]
            await asyncio.shield(self._seeding[unseeded])
        return shortfalls

    async def measure(self, plan: Plan, claims: Sequence[Claim]) -> list[Reading]:
        """What is used and held of each, in order, found by asking for more than any could grant."""
        await self._ledger.catch_up()
        probes = [Claim(c.kind, c.key, c.limit, 2**90, burst=c.burst, keep_seconds=c.keep_seconds) for c in claims]
        readings = []
        for found in await self.take(plan, probes, {}) if probes else ():
            if found.used is None:
                raise UnavailableError("The database is unavailable. Try again shortly.")
            readings.append(Reading(found.used, found.held))
        return readings

    async def _seed(self, plan: Plan, claims: Sequence[Claim]) -> None:
        def read() -> Amounts:
            with self._database.read(Scope(plan.org_id)) as tx:
                return tallies.read(tx, [claim.key for claim in claims])

        await self._ledger.catch_up()
        totals = None
        if self._database.changes.is_reachable:
            try:
                totals = await asyncio.to_thread(read)
            except DATABASE_OUTAGES:
                totals = None
        if totals is None:
            # A message quota goes on from zero, and the first batch that is recorded puts it right.
            guessable = {c.key for c in claims if tallies.parts_of(c.key)[1] == tallies.MESSAGES}
            totals = {c.key: 0 for c in claims if c.key in guessable or self._is_untouched(plan, c.key)}
        self._counters.seed(totals)

    def _is_untouched(self, plan: Plan, key: str) -> bool:
        """Whether a total must be zero, because any call in its period would have left a counter behind."""
        today = plan.today(time.time())
        for known_key, ceiling in today.ceilings.get(tallies.parts_of(key)[1], ()):
            if known_key == key and (bounds := plan.calendar.bounds(ceiling.period, today.day)):
                return max(plan.loaded_at, self._counters.complete_since) < bounds[0]
        return False
