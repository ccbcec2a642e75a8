"""Bounds the bytes of documents that a process holds for one purpose, and shares them among organizations."""

import asyncio
from collections import Counter
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager
from dataclasses import dataclass, field


@dataclass(frozen=True, slots=True)
class _Claim:
    org_id: str
    size: int
    granted: asyncio.Event = field(default_factory=asyncio.Event)


class Allowance:
    def __init__(self, *, in_all: int, for_one_organization: int) -> None:
        self._in_all = in_all
        self._share = for_one_organization
        self._held = Counter[str]()
        self._waiting: list[_Claim] = []

    @asynccontextmanager
    async def holding(self, org_id: str, size: int, *, patience: float | None = None) -> AsyncIterator[None]:
        """Waits for room, and raises TimeoutError after `patience` seconds. More than a share takes all of it."""
        claim = _Claim(org_id, min(size, self._share))
        self._waiting.append(claim)
        try:
            self._grant()
            async with asyncio.timeout(patience):
                await claim.granted.wait()
            yield
        finally:
            if claim.granted.is_set():
                self._held -= Counter({org_id: claim.size})
            else:
                self._waiting.remove(claim)
            self._grant()

    def _grant(self) -> None:
        """Each organization's claims go in order, and the one that holds least goes first."""
        while True:
            firsts: dict[str, _Claim] = {}
            for claim in self._waiting:
                firsts.setdefault(claim.org_id, claim)
            due = (claim for claim in firsts.values() if self._held[claim.org_id] + claim.size <= self._share)
            chosen = min(due, key=lambda claim: self._held[claim.org_id], default=None)
            if chosen is None or self._held.total() + chosen.size > self._in_all:
                return
            self._waiting.remove(chosen)
            self._held[chosen.org_id] += chosen.size
            chosen.granted.set()
