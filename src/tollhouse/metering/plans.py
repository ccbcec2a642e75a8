"""What the meter needs to know of an organization and of the platform, read once and kept until it changes."""

import logging
import time
from collections.abc import Collection
from dataclasses import dataclass, field
from datetime import date
from typing import Final

from sqlalchemy import select

from tollhouse.catalog.tables import SettingRow
from tollhouse.catalog.tiers import find_tier
from tollhouse.metering import money, tallies
from tollhouse.metering.calendar import Calendar, Period, ZoneChange, moment
from tollhouse.metering.claims import TIER_RATES, Ceiling, ceiling_claim, tier_rate
from tollhouse.metering.rates import Price, Rates
from tollhouse.metering.tables import BudgetRow, PriceRow, ZoneChangeRow
from tollhouse.routing.tiers import Tier
from tollhouse.storage.cache import Cache
from tollhouse.storage.counters import Claim
from tollhouse.storage.database import Database
from tollhouse.storage.scope import PLATFORM, PLATFORM_ID, Scope
from tollhouse.storage.transaction import Transaction
from tollhouse.tenancy.organizations import current_organization
from tollhouse.tenancy.tables import OrganizationRow

logger = logging.getLogger(__name__)

BUDGET_MAX_TOKENS: Final = 16_384

Overrides = dict[tuple[str, str], Price]  # by kind and model, in lower case


@dataclass(frozen=True, slots=True)
class Today:
    """An organization's limits, made ready for the calls of one day. Ceilings are by the key of their tally."""

    day: date
    starts_at: float
    ends_at: float
    rate_claims: list[Claim]
    message_claims: list[Claim]
    message_quotas: dict[str, Ceiling]
    budgets: dict[str, dict[str, Ceiling]]  # by subject


@dataclass(slots=True)
class Plan:
    org_id: str
    tier_name: str
    tier: Tier
    is_tier_defined: bool
    calendar: Calendar
    ceilings: list[Ceiling]
    prices: Overrides
    budget_max_tokens: int
    loaded_at: float
    is_caught_up: bool = False  # a new ceiling sees the calls before it only once they are in the database
    _today: Today | None = field(default=None, init=False)

    def today(self, now: float) -> Today:
        if self._today is None or not self._today.starts_at <= now < self._today.ends_at:
            day = self.calendar.day_at(now)
            by_subject: dict[str, dict[str, Ceiling]] = {}
            for ceiling in self.ceilings:
                by_subject.setdefault(ceiling.subject, {})[self.key_of(ceiling, day)] = ceiling
            quotas = by_subject.pop(tallies.MESSAGES, {})
            rates = [claim for name in TIER_RATES for claim in tier_rate(self.org_id, self.tier, name)]
            messages = [ceiling_claim(key, quota, 1) for key, quota in quotas.items()]
            self._today = Today(day, now, self.calendar.end_of(day), rates, messages, quotas, by_subject)
        return self._today

    def key_of(self, ceiling: Ceiling, day: date) -> str:
        return tallies.key_of(self.org_id, ceiling.subject, ceiling.period.name_on(day))


class Plans:
    def __init__(self, database: Database, size: int) -> None:
        self._database = database
        self.of_org = Cache(database.changes, self._load_org, size).get
        self.prices_of = Cache(database.changes, self._load_prices, size=1).get  # only the platform's

    def _load_org(self, org_id: str) -> tuple[Plan, Collection[str]]:
        with self._database.read(Scope(org_id)) as tx:
            org = _organization(tx)
            tier = find_tier(tx, org.tier)
            if tier is None:
                logger.warning("A tier is not defined, so it has no limits", extra={"org_id": org_id, "tier": org.tier})
            limits = tier or Tier()
            ceilings = [*tier_ceilings(limits).values(), *map(ceiling_of, tx.scalars(select(BudgetRow)))]
            plan = Plan(
                org_id,
                org.tier,
                limits,
                is_tier_defined=tier is not None,
                calendar=calendar_of(tx),
                ceilings=[ceiling for ceiling in ceilings if ceiling.limit >= 0],
                prices=_overrides(tx),
                budget_max_tokens=_budget_max_tokens(tx),
                loaded_at=time.time(),
            )
        return plan, (org_id, PLATFORM_ID)

    def _load_prices(self, owner_id: str) -> tuple[Overrides, Collection[str]]:
        with self._database.read(Scope(owner_id)) as tx:
            return _overrides(tx), (owner_id,)


def tier_ceilings(tier: Tier) -> dict[str, Ceiling]:
    """By the tier's field. A limit below zero is none."""
    platform_spend = money.from_dollars(tier.max_platform_spend_per_month)
    return {
        "max_messages_per_day": Ceiling(tallies.MESSAGES, Period.DAY, tier.max_messages_per_day),
        "max_messages_per_month": Ceiling(tallies.MESSAGES, Period.MONTH, tier.max_messages_per_month),
        "max_platform_spend_per_month": Ceiling(tallies.PLATFORM_SPEND, Period.MONTH, platform_spend),
    }


def ceiling_of(budget: BudgetRow) -> Ceiling:
    return Ceiling(tallies.spender(budget.scope, budget.scope_id), Period(budget.period), budget.limit, budget.id)


def calendar_of(tx: Transaction, zone: str | None = None) -> Calendar:
    row = tx.scalar(select(ZoneChangeRow))
    change = ZoneChange(row.day, row.day_ends_at.timestamp(), row.month_ends_at.timestamp()) if row else None
    return Calendar(zone or _organization(tx).timezone, change)


def keep_running_periods(tx: Transaction) -> None:
    """A rule before each commit: a new time zone does not bring the end of today, or of this month, closer."""
    for change in list(tx.changes):
        if isinstance(change.row, OrganizationRow) and change.action == "update" and "timezone" in change.after:
            with tx.reading(Scope(change.row.org_id)) as org:
                left = calendar_of(org, change.before["timezone"]).left_at(time.time())
            org_id = change.row.org_id
            row = tx.scalar(select(ZoneChangeRow).where(ZoneChangeRow.org_id == org_id)) or ZoneChangeRow(org_id=org_id)
            row.day, row.day_ends_at, row.month_ends_at = left.day, moment(left.day_ends_at), moment(left.month_ends_at)
            tx.add(row)


def _organization(tx: Transaction) -> OrganizationRow:
    """The platform makes calls too, when it tests its connections."""
    return OrganizationRow(tier="unlimited", timezone="UTC") if tx.scope == PLATFORM else current_organization(tx)


def _budget_max_tokens(tx: Transaction) -> int:
    query = select(SettingRow).where(SettingRow.key == "budget_max_tokens")
    with tx.reading(PLATFORM) as platform:
        setting = platform.scalar(query)
    if setting is None or setting.overridable:
        setting = tx.scalar(query) or setting
    return int(setting.value) if setting else BUDGET_MAX_TOKENS


def _overrides(tx: Transaction) -> Overrides:
    return {(row.provider, row.model): Price(_rates_of(row)) for row in tx.scalars(select(PriceRow))}


def _rates_of(row: PriceRow) -> Rates:
    long_write = row.cache_write_1h
    if long_write is None and row.cache_write is not None and row.cache_write > row.input:
        long_write = max(row.cache_write, 2 * row.input)  # where a write costs extra, one for an hour costs double
    return Rates(row.input, row.output, row.cache_read, row.cache_write, long_write)
