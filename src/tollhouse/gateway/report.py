"""What the pipeline is told of a call beside its body, and what it tells back."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from decimal import Decimal
from typing import Protocol

from tollhouse.ids import new_id
from tollhouse.metering.facts import Entry
from tollhouse.routing.plan import Route


@dataclass(slots=True)
class Report:
    request_id: str = field(default_factory=new_id)
    agent_id: str | None = None
    execution_id: str | None = None
    request_type: str | None = None

    # Filled in as the call goes on. They describe the latest attempt.
    route: Route | None = None
    fallback_from: str | None = None
    warnings: Sequence[str] = ()
    provider_status: int = 0
    attempts: int = 0
    cost: Decimal | None = None
    entry: Entry | None = None  # its row, which is whole once the call has ended, in any way


class Sink(Protocol):
    """Where the answer goes. A sink that waits slows the provider's stream."""

    async def write(self, data: bytes) -> None:
        """Some events of a stream."""

    async def end(self, data: bytes) -> None:
        """The whole reply, or the last events of a stream. The call is in the journal by now."""


class Collector:
    """A sink for callers inside the process."""

    def __init__(self) -> None:
        self.data = bytearray()

    async def write(self, data: bytes) -> None:
        self.data += data

    end = write
