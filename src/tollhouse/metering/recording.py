"""Writes one batch of calls: their rows, and every sum that follows from them, in the caller's transaction."""

from collections.abc import Sequence
from operator import attrgetter

from sqlalchemy import Connection, select

from tollhouse.metering import rollups, tallies
from tollhouse.metering.bulk import BulkInsert
from tollhouse.metering.facts import Entry
from tollhouse.metering.tables import LedgerRow, StoredIdRow
from tollhouse.storage.counters import Amounts

_ROWS = BulkInsert(LedgerRow)
_STORED_IDS = BulkInsert(StoredIdRow, "ON CONFLICT (org_id, digest) DO UPDATE SET day = excluded.day")

_FIRST_OF_ATTEMPT = _ROWS.columns.index("provider")
_of_entry = attrgetter(*_ROWS.columns[:_FIRST_OF_ATTEMPT])
_of_attempt = attrgetter(*_ROWS.columns[_FIRST_OF_ATTEMPT:])


def record(connection: Connection, entries: Sequence[Entry]) -> Amounts:
    """Gives the new totals of the tallies. An entry that is in the ledger already fails the whole batch."""
    _ROWS.run(connection, [_of_entry(entry) + _of_attempt(entry.attempts[-1]) for entry in entries])
    rollups.add(connection, entries)
    made = {(entry.org_id, digest): entry.day for entry in entries if entry.made_ids for digest in stored_ids(entry)}
    _STORED_IDS.run(connection, [(*key, day) for key, day in sorted(made.items())])
    return tallies.add(connection, entries)


def not_yet_recorded(connection: Connection, entries: Sequence[Entry]) -> list[Entry]:
    by_id = {entry.request_id: entry for entry in entries}
    for request_id in connection.scalars(select(LedgerRow.request_id).where(LedgerRow.request_id.in_(by_id))):
        del by_id[request_id]
    return list(by_id.values())


def stored_ids(entry: Entry) -> list[str]:
    return [rollups.digest(entry.org_id, entry.attempts[-1].connection_id, made_id) for made_id in entry.made_ids]
