"""Reading or translating a body of many megabytes takes seconds, which no other call should wait for."""

import asyncio
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from typing import Final, TypeVar

HEAVY_BYTES: Final = 256 * 1024

Result = TypeVar("Result")

# One thread: more would only take more of the interpreter from the loop, and the default pool loads the caches.
_thread = ThreadPoolExecutor(1, "large-bodies")


async def off_the_loop(work: Callable[[], Result]) -> Result:
    return await asyncio.get_running_loop().run_in_executor(_thread, work)
