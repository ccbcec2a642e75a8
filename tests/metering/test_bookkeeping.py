"""Whatever happens to calls and workers, the books agree and no budget is passed."""

import asyncio
from collections import Counter
from contextlib import AsyncExitStack, nullcontext
from dataclasses import dataclass
from datetime import UTC, date, datetime, timedelta
from decimal import Decimal
from types import SimpleNamespace

import pytest
import redis
import time_machine
from hypothesis import Phase, settings
from hypothesis import strategies as st
from hypothesis.stateful import RuleBasedStateMachine, precondition, rule, run_state_machine_as_test

from tests.metering.direct import Tenant, leg, open_services, soon
from tests.metering.stores import REDIS_URL, own_prefix
from tests.rig.postgresql import own_database
from tollhouse.metering import reports
from tollhouse.metering.calendar import Calendar, Period
from tollhouse.metering.facts import Status
from tollhouse.metering.fields import Days
from tollhouse.metering.meter import Meter
from tollhouse.metering.money import dollars
from tollhouse.metering.rollups import DIMENSIONS
from tollhouse.wire.errors import ErrorClass, GatewayError
from tollhouse.wire.usage import Usage

ZONE = "America/New_York"
LIMITS = {Period.DAY: Decimal("0.5"), Period.MONTH: Decimal("0.9"), Period.TOTAL: Decimal("1.6")}
PER_TOKEN = {"cheap": Decimal("0.001"), "dear": Decimal("0.003")}
FAULT = GatewayError(ErrorClass.PROVIDER_TIMEOUT, "no answer")
EVER = Days(date(2000, 1, 1), date(2100, 1, 1))

models, fractions, choices = st.sampled_from(list(PER_TOKEN)), st.sampled_from([0, 0.3, 1]), st.integers(0, 20)


@dataclass
class OpenCall:
    worker: int
    day: date
    ticket: object
    model: str = ""
    max_tokens: int = 0
    cost: Decimal = Decimal(0)


class Books(RuleBasedStateMachine):
    def __init__(self, services, worker_count, seen):
        super().__init__()
        self.services, self.seen, self.calendar = services, seen, Calendar(ZONE)
        self.travel = time_machine.travel(datetime(2026, 10, 30, 12, tzinfo=UTC), tick=False)
        self.clock = self.travel.start()
        self.runner = asyncio.Runner()
        self.tenant = Tenant.create(services, timezone=ZONE)
        for model, price in PER_TOKEN.items():
            self.tenant.price(model, per_output=price * 10**6)
        self.budgets = {period: self.tenant.budget(limit, period) for period, limit in LIMITS.items()}
        self.workers = [self.runner.run(self.start_worker()) for _ in range(worker_count)]
        self.open_calls, self.settled = [], []

    async def start_worker(self):
        meter, stack = Meter(self.services.config, self.services.database), AsyncExitStack()
        await stack.enter_async_context(meter.running())
        return Tenant(SimpleNamespace(meter=meter), self.tenant.id), stack

    def today(self):
        return self.calendar.day_at(datetime.now(UTC).timestamp())

    def admit(self, call, model, max_tokens):
        try:
            demanded = self.runner.run(call.ticket.admit(leg(model, max_tokens)))
        except GatewayError as error:
            self.check_refusal(call, error, call.cost + PER_TOKEN[model] * (max_tokens or 16))
            return False
        call.model, call.max_tokens = model, max_tokens or demanded
        return True

    def check_refusal(self, call, error, least_cost):
        self.seen[error.status] += 1
        fits = all(self.spent(period, call.day) + least_cost <= limit for period, limit in LIMITS.items())
        assert error.status == (429 if fits else 402), error.message
        assert not fits or any(other is not call for other in self.open_calls)

    def attempted(self, call, fraction, error):
        tokens = int(call.max_tokens * fraction)
        call.ticket.attempted(Usage(5, tokens) if fraction else None, None, error)
        call.cost += tokens * PER_TOKEN[call.model]

    def settle(self, call, status):
        self.open_calls.remove(call)
        assert self.runner.run(call.ticket.settle(status, None, None)) == call.cost
        self.settled.append(call)
        self.seen[status] += 1

    def spent(self, period, day):
        return sum(call.cost for call in self.settled if period.name_on(call.day) == period.name_on(day))

    @rule(worker=choices, asks=st.lists(st.tuples(models, st.sampled_from([40, 100, None])), min_size=1, max_size=3))
    def start_calls(self, worker, asks):
        worker %= len(self.workers)
        for model, max_tokens in asks:
            call = OpenCall(worker, self.today(), self.runner.run(self.workers[worker][0].open(service=model)))
            if self.admit(call, model, max_tokens):
                self.open_calls.append(call)
            else:
                assert self.runner.run(call.ticket.settle(Status.ERROR, None, None)) is None

    @precondition(lambda self: self.open_calls)
    @rule(which=choices, fraction=fractions, status=st.sampled_from(Status))
    def end_call(self, which, fraction, status):
        call = self.open_calls[which % len(self.open_calls)]
        self.attempted(call, fraction, FAULT if status is Status.ERROR else None)
        self.settle(call, status)

    @precondition(lambda self: self.open_calls)
    @rule(which=choices, fraction=fractions, model=models)
    def fall_back(self, which, fraction, model):
        call = self.open_calls[which % len(self.open_calls)]
        self.attempted(call, fraction, FAULT)
        if not self.admit(call, model, 40):
            self.settle(call, Status.ERROR)

    @rule(worker=choices, is_killed=st.booleans())
    def restart(self, worker, is_killed):
        worker %= len(self.workers)
        tenant, stack = self.workers[worker]
        meter = tenant.services.meter
        if is_killed:
            self.runner.run(self.silence(meter))
        for call in [call for call in self.open_calls if call.worker == worker]:
            self.open_calls.remove(call) if is_killed else self.settle(call, Status.CANCELLED)
        self.runner.run(stack.aclose())
        self.seen["killed with a journal"] += any(self.services.config.home.glob("journal/*/0*.jsonl"))
        self.workers[worker] = self.runner.run(self.start_worker())
        self.runner.run(soon(lambda: self.is_buried(meter.worker_id)))

    async def silence(self, meter):
        """As after kill -9: it records nothing more, tells nobody, and leaves a torn record."""
        meter.ledger._flush = meter.counters.dismiss = lambda *_: asyncio.sleep(0)
        await asyncio.gather(*meter.ledger._flushes)
        meter.booth.under_way.clear()
        (self.services.config.home / "journal" / meter.worker_id / "torn.v1.jsonl").write_text('{"request_id":"0')

    async def is_buried(self, worker_id):
        """Until then, its last calls count both in its share and in the recorded total."""
        config = self.services.config
        if config.redis_url is None:
            return True
        with redis.Redis.from_url(REDIS_URL) as client:
            return not client.hexists(f"{config.redis_prefix}:workers", f"lease:{worker_id}")

    @rule(hours=st.sampled_from([13, 24, 24 * 20]))
    def let_time_pass(self, hours):
        self.clock.shift(timedelta(hours=hours))

    @rule(worker=choices)
    def read_budgets(self, worker):
        for period, budget in self.budgets.items():
            spent, held = self.runner.run(self.workers[worker % len(self.workers)][0].spent_and_held(budget))
            assert spent == self.spent(period, self.today())
            assert spent + held <= LIMITS[period]
            assert held == 0 or self.open_calls

    def teardown(self):
        try:
            for call in list(self.open_calls):
                self.attempted(call, 1, None)
                self.settle(call, Status.SUCCESS)
            self.read_budgets(0)
        finally:
            for _, stack in self.workers:
                self.runner.run(stack.aclose())
            self.runner.close()
            self.travel.stop()
        self.audit()

    def audit(self):
        rows = self.tenant.rows()
        assert Counter((row.day, dollars(row.cost)) for row in rows) == Counter((c.day, c.cost) for c in self.settled)
        for period, limit in LIMITS.items():
            assert all(self.spent(period, row.day) <= limit for row in rows)
        errors, tokens = sum(row.status == "error" for row in rows), sum(row.output_tokens for row in rows)
        with self.tenant.read() as tx:
            for dimension in DIMENSIONS:
                total = reports.usage(tx, EVER, dimension).total
                assert (total.calls, total.errors, total.output_tokens) == (len(rows), errors, tokens)
                assert total.cost == self.tenant.total_cost()
            assert all(
                i.cost == self.spent(Period.DAY, date.fromisoformat(i.day))
                for i in reports.usage(tx, EVER, "day").items
            )
            assert reports.statement(tx, EVER).byok_cost == self.tenant.total_cost()


@pytest.mark.parametrize("worker_count", [1, 2], ids=["alone on SQLite", "two on PostgreSQL and Redis"])
def test_spend_rows_and_rollups_agree_and_no_budget_is_passed(worker_count, tmp_path):
    is_shared, seen = worker_count > 1, Counter()
    with own_database() if is_shared else nullcontext() as url, own_prefix() if is_shared else nullcontext() as prefix:
        services = open_services(tmp_path, url, **{"redis_url": REDIS_URL, "redis_prefix": prefix} if is_shared else {})
        run_state_machine_as_test(
            lambda: Books(services, worker_count, seen),
            settings=settings(max_examples=20, stateful_step_count=40, phases=[Phase.generate]),
        )
        services.database.engine.dispose()
    assert set(+seen) == {402, 429, "killed with a journal", *Status}
