"""Hands a task to a child process, which has limits on its time and memory and none of the server's variables."""

import asyncio
import os
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from weakref import WeakValueDictionary

from msgspec import msgpack

from tollhouse.errors import InvalidError
from tollhouse.runs.parsing.contract import MAX_MEMORY_BYTES, MAX_SECONDS, Outcome, ReadFile, Reading, Task

_CHILDREN = 4
_CHILDREN_OF_ONE_ORGANIZATION = 2


class TooLargeError(InvalidError):
    status = 413
    code = "file_too_large"


class Sandbox:
    def __init__(self) -> None:
        self._threads = ThreadPoolExecutor(_CHILDREN, "sandbox")
        self._turns = WeakValueDictionary[str, asyncio.Semaphore]()

    async def perform(self, org_id: str, task: Task) -> Reading:
        """Raises InvalidError, with the cause."""
        async with self._turns.setdefault(org_id, asyncio.Semaphore(_CHILDREN_OF_ONE_ORGANIZATION)):
            child = _Child()
            try:
                outcome = await asyncio.get_running_loop().run_in_executor(self._threads, child.perform, task)
            finally:
                child.kill()  # if the caller was cancelled, it must not outlast its organization's turn
        if isinstance(outcome, Reading):
            return outcome
        code, message = outcome
        raise (TooLargeError if code == TooLargeError.code else InvalidError)(message, code=code)


class _Child:
    """One thread performs, and another may kill at any moment, even before the process is there."""

    def __init__(self) -> None:
        self._process: subprocess.Popen[bytes] | None = None
        self._is_unwanted = False

    def kill(self) -> None:
        self._is_unwanted = True
        if self._process:
            self._process.kill()

    def perform(self, task: Task) -> Outcome:
        with subprocess.Popen(
            [sys.executable, "-P", "-m", "tollhouse.runs.parsing"],
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            stderr=subprocess.DEVNULL,  # it could quote the document
            env={name: os.environ[name] for name in ("HOME", "PYTHONPATH", "LD_LIBRARY_PATH") if name in os.environ},
        ) as process:
            self._process = process
            if self._is_unwanted:
                process.kill()
            try:
                written, _ = process.communicate(msgpack.encode(task), MAX_SECONDS)
            except subprocess.TimeoutExpired:
                return _failure(task, f"took more than the limit of {MAX_SECONDS} s")
            finally:
                process.kill()
        if process.returncode:
            return _failure(task, f"crashed, or needed more than the limit of {MAX_MEMORY_BYTES >> 20} MB of memory")
        outcome: Outcome = msgpack.decode(written, type=Outcome)
        return outcome


def _failure(task: Task, why: str) -> Outcome:
    if isinstance(task, ReadFile):
        return "damaged_file", f"Reading the file {why}. It is damaged or too complex: export it again, or split it."
    return "invalid_schema", f"Applying an operation's schema {why}. Simplify it."
