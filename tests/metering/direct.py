"""A meter on real stores, driven as the pipeline drives it, for tests that need many calls or a moved clock."""

import asyncio
import time
import uuid
from contextlib import asynccontextmanager
from dataclasses import dataclass, field
from decimal import Decimal

from sqlalchemy import select

from tollhouse.config import Config
from tollhouse.ids import new_id
from tollhouse.metering.budgets import NewBudget, create_budget, with_spend
from tollhouse.metering.facts import Labels, Leg, Status
from tollhouse.metering.overrides import NewPrice, set_price
from tollhouse.metering.tables import LedgerRow
from tollhouse.server.services import Services
from tollhouse.storage.scope import SYSTEM, Scope
from tollhouse.tenancy.callers import Caller
from tollhouse.tenancy.organizations import NewOrganization, create_organization
from tollhouse.wire.contract import Operation
from tollhouse.wire.profile import Profile
from tollhouse.wire.usage import Usage


@dataclass
class SmallCall:
    input_tokens: int | None = 100
    operation: Operation = Operation.GENERATE
    choices: int = 1
    service_tier: str | None = None
    speed: str | None = None

    def estimate_input_tokens(self):
        return self.input_tokens

    def most_input_tokens(self):
        return self.input_tokens


def leg(model="m", max_tokens=100, **fields):
    defaults = {"provider": "openai-compatible", "connection_id": "c", "region": None, "is_byok": True}
    return Leg(**defaults | {"profile": Profile(), "model": model, "max_tokens": max_tokens} | fields)


def open_services(home, database_url=None, **settings):
    return Services(Config(home=home, database_url=database_url, admin_password="a long enough one", **settings))


@asynccontextmanager
async def running(home, database_url=None, **settings):
    services = open_services(home, database_url, **settings)
    async with services.running():
        yield services


@dataclass
class Tenant:
    services: Services
    id: str = field(default_factory=new_id)

    @classmethod
    def create(cls, services, tier="unlimited", **fields):
        tenant = cls(services)
        with tenant.write() as tx:
            create_organization(tx, tenant.id, NewOrganization(name="t", domain=uuid.uuid4().hex, tier=tier, **fields))
        return tenant

    def read(self):
        return self.services.database.read(Scope(self.id))

    def write(self):
        return self.services.database.write(Scope(self.id), SYSTEM)

    def price(self, model="m", per_input="0", per_output="1000"):
        rates = {"input_per_mtok": per_input, "output_per_mtok": per_output}
        with self.write() as tx:
            set_price(tx, NewPrice(provider="openai-compatible", model=model, **rates))

    def budget(self, limit, period="month"):
        with self.write() as tx:
            return create_budget(tx, NewBudget(scope="org", period=period, limit=limit))

    async def spent_and_held(self, budget):
        [shown] = await with_spend(self.services.meter, self.id, [budget])
        return shown.spent, shown.held

    async def open(self, call=None, caller=None, **labels):
        caller = Caller(org_id=self.id, **(caller or {}))
        return await self.services.meter.open(caller, call or SmallCall(), Labels(request_id=new_id(), **labels))

    async def call(self, output_tokens=100, on=None, made_ids=(), **options):
        ticket = await self.open(**options)
        try:
            await ticket.admit(on or leg())
            ticket.attempted(Usage(input_tokens=10, output_tokens=output_tokens), None, None)
        finally:
            cost = await ticket.settle(Status.SUCCESS, None, None, made_ids)
        return cost

    def rows(self):
        with self.read() as tx:
            return tx.scalars(select(LedgerRow).order_by(LedgerRow.created_at)).all()

    def total_cost(self):
        return Decimal(sum(row.cost or 0 for row in self.rows())) / 10**12


async def soon(check, *, equals=None, seconds=20):
    """Await `check()` until its result is `equals`, or truthy, while the event loop goes on."""
    deadline = time.monotonic() + seconds
    while True:
        result = await check()
        if result if equals is None else result == equals:
            return result
        assert time.monotonic() < deadline, f"still {result!r} after {seconds} s"
        await asyncio.sleep(0.02)
