"""A tier's quotas on creating things, and how much of every limit is used."""

import time
from typing import Annotated, Any, Final

import msgspec
from pydantic import BaseModel, Field
from sqlalchemy import func, select

from tollhouse.catalog.tables import CentralPointRow, ConnectionRow, OrchestratorRow
from tollhouse.catalog.tiers import find_tier
from tollhouse.errors import ForbiddenError
from tollhouse.metering import money
from tollhouse.metering.calendar import moment
from tollhouse.metering.claims import TIER_RATES, ceiling_claim, tier_rate
from tollhouse.metering.limits import Limiter
from tollhouse.metering.plans import Plan, tier_ceilings
from tollhouse.routing.tiers import UNLIMITED
from tollhouse.storage.scope import PLATFORM_ID, Scope
from tollhouse.storage.tables import TenantOwned
from tollhouse.storage.transaction import Change, Transaction
from tollhouse.tenancy.organizations import current_organization
from tollhouse.tenancy.tables import MembershipRow, UserRow

_COUNTED: Final[dict[type[TenantOwned], str]] = {
    OrchestratorRow: "max_orchestrators",
    CentralPointRow: "max_central_points",
    MembershipRow: "max_members",
    ConnectionRow: "max_llm_configs",
}


class Quota(BaseModel):
    org_id: str
    tier: str
    is_tier_defined: Annotated[bool, Field(description="An organization whose tier is not defined has no limits")]
    limits: Annotated[dict[str, Any], Field(description="The tier's fields; -1 is unlimited")]
    used: Annotated[dict[str, int | str | None], Field(description="By the limit's name; null if it is not counted")]
    resets_at: Annotated[dict[str, str], Field(description="When the counts of a day or a month start again")]


def enforce_creation_quotas(tx: Transaction) -> None:
    """A rule before each commit. One organization's writers take turns, so the count cannot be out of date."""
    grown = {
        (change.row.org_id, table)
        for change in tx.changes
        for table in _COUNTED
        if isinstance(change.row, table) and change.row.org_id != PLATFORM_ID and _adds_one(change)
    }
    for org_id, table in grown:
        with tx.reading(Scope(org_id)) as org:
            name, tier_name = _COUNTED[table], current_organization(org).tier
            limit = getattr(find_tier(org, tier_name), name, UNLIMITED)
            if limit != UNLIMITED and _count(org, table) > limit:
                way_out = "Remove one, or move to a higher tier." if limit else "A higher tier may allow some."
                things = name.removeprefix("max_").replace("_", " ").replace("llm configs", "connections")
                message = f"The tier {tier_name} limits {things} to {limit:,} ({name}). {way_out}"
                raise ForbiddenError(message, code="quota_exceeded")


def count_things(tx: Transaction) -> dict[str, int]:
    return {name: _count(tx, table) for table, name in _COUNTED.items()}


async def quota_of(plan: Plan, limiter: Limiter, things: dict[str, int]) -> Quota:
    day, ceilings = plan.today(time.time()).day, tier_ceilings(plan.tier)
    rates = {name: tier_rate(plan.org_id, plan.tier, name) for name in TIER_RATES}
    claims = {name: ceiling_claim(plan.key_of(ceiling, day), ceiling, 0) for name, ceiling in ceilings.items()}
    claims |= {name: claim for name, found in rates.items() for claim in found}
    readings = dict(zip(claims, await limiter.measure(plan, list(claims.values())), strict=True))

    used: dict[str, int | str | None] = {**things, **dict.fromkeys(rates)}
    used |= {name: money.as_text(r.used) if claims[name].is_strict else r.used for name, r in readings.items()}
    ends = {name: plan.calendar.bounds(ceiling.period, day) for name, ceiling in ceilings.items()}
    return Quota(
        org_id=plan.org_id,
        tier=plan.tier_name,
        is_tier_defined=plan.is_tier_defined,
        limits=msgspec.to_builtins(plan.tier),
        used=used,
        resets_at={name: f"{moment(bounds[1]):%Y-%m-%dT%H:%M:%SZ}" for name, bounds in ends.items() if bounds},
    )


def _adds_one(change: Change) -> bool:
    return change.action == "create" or change.after.get("is_deleted") is False


def _count(tx: Transaction, table: type[TenantOwned]) -> int:
    query = select(func.count(table.org_id))
    if table is MembershipRow:  # a disabled user is not in the list of members, so could not be removed from it
        query = query.join(MembershipRow.user).where(UserRow.is_active)
    return tx.scalar(query.where(~ConnectionRow.is_deleted) if table is ConnectionRow else query) or 0
