"""Running totals by subject and period, which budgets and message quotas are judged against."""

from collections import Counter
from collections.abc import Collection, Iterable
from datetime import date
from typing import Final

from sqlalchemy import Connection, select, tuple_

from tollhouse.metering import money
from tollhouse.metering.bulk import BulkInsert, adding_up
from tollhouse.metering.calendar import Period
from tollhouse.metering.facts import Entry
from tollhouse.metering.tables import TallyRow
from tollhouse.storage.counters import Amounts
from tollhouse.storage.transaction import Transaction

MESSAGES: Final = "messages"
PLATFORM_SPEND: Final = "platform"

_ADD = BulkInsert(TallyRow, adding_up(TallyRow, "millions") + " RETURNING org_id, subject, period, millions, rest")


def spender(scope: str, scope_id: str | None) -> str:
    return scope if scope == "org" else f"{scope}:{scope_id}"


def spenders(api_key_id: str | None, user_id: str | None, orchestrator_id: str | None) -> list[str]:
    """The subjects that a call's cost counts against."""
    scopes = ("key", api_key_id), ("user", user_id), ("orchestrator", orchestrator_id)
    return ["org", *[spender(scope, scope_id) for scope, scope_id in scopes if scope_id]]


def key_of(org_id: str, subject: str, period_name: str) -> str:
    return f"{org_id}/{subject}/{period_name}"


def parts_of(key: str) -> list[str]:
    return key.split("/")


def add(connection: Connection, entries: Iterable[Entry]) -> Amounts:
    """Gives the new totals. Their rows stay locked until the commit, so workers report totals in the right order."""
    groups: dict[tuple[str, date, str | None, str | None, str | None], list[int]] = {}
    for entry in entries:
        sums = groups.setdefault(
            (entry.org_id, entry.day, entry.api_key_id, entry.user_id, entry.orchestrator_id), [0] * 3
        )
        sums[0] += entry.cost or 0
        sums[1] += entry.platform_cost
        sums[2] += entry.is_message
    amounts: Counter[tuple[str, str, str]] = Counter()
    for (org_id, day, *ids), (cost, platform_cost, messages) in groups.items():
        today, month, total = (period.name_on(day) for period in Period)
        for subject in spenders(*ids):
            for period_name in (today, month, total):
                amounts[org_id, subject, period_name] += cost
        amounts[org_id, PLATFORM_SPEND, month] += platform_cost
        amounts[org_id, MESSAGES, today] += messages
        amounts[org_id, MESSAGES, month] += messages
    rows = [(*key, *money.split(amount)) for key, amount in sorted(amounts.items()) if amount]
    return {key_of(*row[:3]): money.joined(*row[3:]) for row in _ADD.run(connection, rows)}


def read(tx: Transaction, keys: Collection[str]) -> Amounts:
    wanted = [tuple(parts_of(key)[1:]) for key in keys]
    rows = tx.scalars(select(TallyRow).where(tuple_(TallyRow.subject, TallyRow.period).in_(wanted)))
    found = {key_of(row.org_id, row.subject, row.period): money.joined(row.millions, row.rest) for row in rows}
    return dict.fromkeys(keys, 0) | found
