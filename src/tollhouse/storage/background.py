"""Work that goes on beside the server."""

import asyncio
import logging
from collections.abc import AsyncIterator, Awaitable, Callable, Coroutine
from contextlib import AbstractAsyncContextManager, asynccontextmanager

logger = logging.getLogger(__name__)


@asynccontextmanager
async def in_background(work: Coroutine[object, object, object]) -> AsyncIterator[None]:
    task = asyncio.create_task(work)
    try:
        yield
    finally:
        task.cancel()
        await asyncio.wait([task])


def every(seconds: float, job: Callable[[], Awaitable[object]]) -> AbstractAsyncContextManager[None]:
    """A job that fails is logged, and runs again at its next turn."""

    async def repeat() -> None:
        while True:
            await asyncio.sleep(seconds)
            try:
                await job()
            except Exception:
                logger.exception("A background job failed")

    return in_background(repeat())
