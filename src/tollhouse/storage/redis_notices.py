"""Carries change notices between workers at once. One that is lost is caught by the feed's own check of versions."""

import asyncio
from collections.abc import AsyncIterator, Collection
from contextlib import asynccontextmanager, suppress

import msgspec

from tollhouse.ids import new_id
from tollhouse.storage.background import in_background
from tollhouse.storage.changes import ChangeFeed
from tollhouse.storage.redis_link import REDIS_FAULTS, RedisLink

_decode = msgspec.json.Decoder(tuple[str, list[str]]).decode


class RedisNotices:
    def __init__(self, url: str, prefix: str, changes: ChangeFeed) -> None:
        self._outward, self._inward = RedisLink(url), RedisLink(url)
        self._channel = f"{prefix}changes"
        self._changes = changes
        self._sender_id = new_id()
        self._topics: set[str] = set()
        self._wake = asyncio.Event()

    @asynccontextmanager
    async def running(self) -> AsyncIterator[None]:
        loop = asyncio.get_running_loop()

        def publish(topics: Collection[str]) -> None:
            loop.call_soon_threadsafe(self._queue, tuple(topics))

        self._changes.publishers.append(publish)
        try:
            async with in_background(self._keep_publishing()), in_background(self._keep_listening()):
                yield
        finally:
            self._changes.publishers.remove(publish)
            await self._outward.close()
            await self._inward.close()

    def _queue(self, topics: Collection[str]) -> None:
        self._topics.update(topics)
        self._wake.set()

    async def _keep_publishing(self) -> None:
        while True:
            await self._wake.wait()
            self._wake.clear()
            notice, self._topics = msgspec.json.encode((self._sender_id, self._topics)), set()
            for _ in range(2):  # a connection that has lain idle may be dead
                with suppress(*REDIS_FAULTS):
                    await self._outward.call("PUBLISH", self._channel, notice)
                    break

    async def _keep_listening(self) -> None:
        while True:
            with suppress(*REDIS_FAULTS):
                message = await self._inward.call("SUBSCRIBE", self._channel)
                while True:
                    if message[0] == b"message":
                        self._hear(message[2])
                    # Subscribing again proves that a quiet connection is alive.
                    message = await self._inward.receive(10) or await self._inward.call("SUBSCRIBE", self._channel)
            await self._inward.close()
            await asyncio.sleep(0.5)

    def _hear(self, notice: bytes) -> None:
        with suppress(ValueError):
            sender_id, topics = _decode(notice)
            if sender_id != self._sender_id:
                self._changes.notify(topics)
