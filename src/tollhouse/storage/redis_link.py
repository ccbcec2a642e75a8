"""A connection to Redis that never retries by itself, because its users must know of every break."""

import asyncio
from typing import Any

from redis.asyncio import ConnectionPool
from redis.exceptions import RedisError

from tollhouse.errors import StartupError

REDIS_FAULTS = (RedisError, OSError)  # a time-out is an OSError too

_TIMEOUT_SECONDS = 3


class RedisLink:
    """One task at a time may use it. It connects when it is first used, and again after a fault."""

    def __init__(self, url: str) -> None:
        try:
            pool = ConnectionPool.from_url(url if "://" in url else f"redis://{url}", protocol=2, socket_timeout=None)
            self._connection = pool.connection_class(**pool.connection_kwargs)
        except (ValueError, TypeError, RedisError):
            raise StartupError("TOLLHOUSE_REDIS_URL must look like redis://:password@host:6379/0.") from None

    async def call(self, *command: str | bytes | int) -> Any:
        async with asyncio.timeout(_TIMEOUT_SECONDS):
            await self._connection.send_command(*command)
            return await self._connection.read_response()

    async def receive(self, seconds: float) -> Any:
        """The next message of a subscription, or None if there is none in that time."""
        return await self._connection.read_response(timeout=seconds)

    async def close(self) -> None:
        await self._connection.disconnect(nowait=True)
