"""Reads tiers: the built-in ones, unless a platform setting replaces them."""

import msgspec
from sqlalchemy import select

from tollhouse.catalog.tables import SettingRow
from tollhouse.routing.tiers import BUILT_IN_TIERS, Tier
from tollhouse.storage.scope import PLATFORM
from tollhouse.storage.transaction import Transaction


def find_tier(tx: Transaction, name: str) -> Tier | None:
    """None for a tier that is not defined, whose organizations have no limits."""
    with tx.reading(PLATFORM) as platform:
        stored = platform.scalar(select(SettingRow.value).where(SettingRow.key == f"tier.{name}"))
    return BUILT_IN_TIERS.get(name) if stored is None else msgspec.convert(stored, Tier)
