"""What is sealed in a run's rows. These are stored formats: a field may be added, with a default, and none changed."""

from typing import Any, TypeVar

import msgspec
from msgspec import Struct

from tollhouse.routing.frozen import FrozenRoute
from tollhouse.routing.snapshot import Orchestrator
from tollhouse.runs.operations import Operation
from tollhouse.runs.tables import ResultRow, RunRow
from tollhouse.storage.keyring import Keyring
from tollhouse.storage.transaction import Transaction

_MOST_WARNINGS = 20

Record = TypeVar("Record")


class RunSnapshot(Struct, frozen=True, tag="1", tag_field="version"):
    orchestrator: Orchestrator
    routes: list[FrozenRoute]  # in the order to try them
    operations: list[Operation]


class Notes(Struct, tag="1", tag_field="version"):
    """The part of a run that can quote a tenant, and that a list of runs shows."""

    orchestrator_name: str
    document_name: str
    model: str
    default_run_view: str | None = None
    warnings: list[str] = []
    error: str | None = None

    def warn(self, warnings: list[str]) -> None:
        self.warnings = list(dict.fromkeys([*self.warnings, *warnings]))[:_MOST_WARNINGS]


class Outcome(Struct, tag="1", tag_field="version"):
    """Of one operation. It has `raw` if a model answered, and `error` unless that answer fits."""

    output: Any = None
    raw: str | None = None
    error: str | None = None
    model: str | None = None
    request_id: str | None = None


class Records:
    def __init__(self, keyring: Keyring) -> None:
        self._keyring = keyring

    def put(self, tx: Transaction, row: RunRow | ResultRow, column: str, record: Struct) -> None:
        setattr(row, column, self._keyring.seal(tx, row, column, msgspec.json.encode(record)))

    def get(self, tx: Transaction, row: RunRow | ResultRow, column: str, kind: type[Record]) -> Record:
        return msgspec.json.decode(self._keyring.unseal(tx, row, column), type=kind)
