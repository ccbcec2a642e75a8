"""What the exchanges that never stream have in common."""

from collections.abc import Mapping, Sequence

from tollhouse.wire.contract import Call
from tollhouse.wire.errors import GatewayError
from tollhouse.wire.failures import error_event
from tollhouse.wire.notes import Notes


class PlainExchange:
    def __init__(self, call: Call) -> None:
        self._call = call
        self._notes = Notes()
        self.bodies: Sequence[bytes] = ()
        self.verb: str | None = None
        self.headers: Mapping[str, str] = {}
        self.warnings: Sequence[str] = self._notes
        self.has_content = False
        self.is_done = False
        self.reported_model: str | None = None

    def amended(self, error: GatewayError) -> bytes | None:
        return None

    def abort(self, error: GatewayError) -> bytes:
        return error_event(self._call.door, error)

    def made_ids(self) -> Sequence[str]:
        return ()
