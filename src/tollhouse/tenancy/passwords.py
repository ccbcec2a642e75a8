"""Argon2id on a few threads of its own, so that no flood of logins takes the cores or the memory from model calls."""

import os
import threading
import unicodedata
from collections import Counter
from collections.abc import Callable
from concurrent.futures import Future, ThreadPoolExecutor
from functools import cache
from typing import TypeVar

from pwdlib.hashers.argon2 import Argon2Hasher

from tollhouse.errors import RateLimitedError
from tollhouse.tenancy.tokens import random_text

_THREADS = max(1, min(4, (os.cpu_count() or 1) // 2))
_MAX_WAITING, _MAX_WAITING_FROM_ONE_SOURCE = 512, 128

# One of OWASP's settings. A block this large goes back to the system when it is freed, where a smaller one would stay.
_hasher = Argon2Hasher(memory_cost=46 * 1024, time_cost=1, parallelism=1)

Result = TypeVar("Result")


class Passwords:
    def __init__(self) -> None:
        self._threads = ThreadPoolExecutor(_THREADS, "passwords")
        self._waiting = Counter[str | None]()
        self._lock = threading.Lock()

    def submit(self, work: Callable[[], Result], source: str | None = None) -> Future[Result]:
        """Queue work that calls `matches`. No one source can fill the queue and so keep everyone else out."""
        with self._lock:
            if self._waiting.total() >= _MAX_WAITING or self._waiting[source] >= _MAX_WAITING_FROM_ONE_SOURCE:
                raise RateLimitedError("Too many passwords are being checked. Try again.", headers={"Retry-After": "2"})
            self._waiting[source] += 1
        future = self._threads.submit(work)
        future.add_done_callback(lambda _: self._leave(source))
        return future

    def hash(self, password: str) -> str:
        """Blocks, so call it before a writing transaction opens."""
        return self.submit(lambda: _hasher.hash(_normalized(password))).result()

    def _leave(self, source: str | None) -> None:
        with self._lock:
            self._waiting -= Counter([source])


def matches(password: str, stored_hash: str | None) -> bool:
    """Takes as long when there is no such account."""
    return _hasher.verify(_normalized(password), stored_hash or _decoy()) and stored_hash is not None


def new_password() -> str:
    return "-".join(random_text(6) for _ in range(4))


@cache
def _decoy() -> str:
    return _hasher.hash(random_text())


def _normalized(password: str) -> str:
    """Keyboards differ in how they spell an accented letter."""
    return unicodedata.normalize("NFKC", password)
