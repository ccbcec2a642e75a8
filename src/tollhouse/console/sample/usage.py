"""A month of sample calls."""

import random
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from datetime import timedelta
from typing import Any

from tollhouse.console.sample.provider import MODELS
from tollhouse.ids import new_id
from tollhouse.metering.facts import Attempt, Entry, Status
from tollhouse.storage.tables import now

_DAYS = 31


@dataclass(frozen=True, slots=True)
class Traffic:
    """One kind of call that an organization makes."""

    calls_a_day: float
    model: str
    connection_id: str
    is_byok: bool
    labels: Mapping[str, Any]


def month_of_calls(org_id: str, kinds: Sequence[Traffic], dice: random.Random) -> Iterator[Entry]:
    """It grows through the month, and is quieter at weekends."""
    end = now()
    for days_ago in range(_DAYS):
        midnight = (end - timedelta(days=days_ago)).replace(hour=0, minute=0, second=0, microsecond=0)
        length = min(timedelta(days=1), end - midnight)
        mood = (0.4 if midnight.weekday() > 4 else 1) * (1.2 - days_ago / 60) * (length / timedelta(days=1))
        for kind in kinds:
            for _ in range(round(kind.calls_a_day * mood * dice.uniform(0.75, 1.25))):
                at = midnight + length * dice.random()
                yield Entry(request_id=new_id(), created_at=at, day=at.date(), org_id=org_id, **_call(kind, dice))


def _call(kind: Traffic, dice: random.Random) -> dict[str, Any]:
    provider, per_input, per_output = MODELS[kind.model]
    place: dict[str, Any] = {"provider": provider, "connection_id": kind.connection_id, "model": kind.model}
    place |= {"is_byok": kind.is_byok, "region": "us" if provider == "openai" else "eu"}
    luck, inputs, outputs = dice.random(), round(dice.lognormvariate(10, 0.7)), round(dice.lognormvariate(7, 0.6))
    error = dice.choice(["provider_rate_limited", "provider_unavailable"])
    failures = [Attempt(**place, error=error, duration_ms=dice.randrange(150, 900)) for _ in range(2 * (luck < 0.05))]
    waited = sum(attempt.duration_ms for attempt in failures)
    if luck < 0.015:
        return {"status": Status.ERROR, "error": error, "attempts": failures, "duration_ms": waited, **kind.labels}
    cached = round(inputs * dice.choice([0, 0, 0.6]))
    savings = round(cached * per_input * 0.9 * 10**6)
    cost = round((inputs * per_input + outputs * per_output) * 10**6) - savings
    used: dict[str, Any] = {"input_tokens": inputs, "output_tokens": outputs, "cost": cost}
    answer = Attempt(**place, **used, reported_model=kind.model, duration_ms=400 + outputs * 2)
    return {
        "status": Status.SUCCESS,
        "attempts": [*failures, answer],
        "platform_cost": 0 if kind.is_byok else cost,
        "cache_read_tokens": cached,
        "cache_savings": savings,
        "duration_ms": waited + answer.duration_ms,
        "first_token_ms": waited + dice.randrange(200, 400),
        **used,
        **kind.labels,
    }
