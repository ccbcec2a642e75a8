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
            outcome = await asyncio.get_running_loop().run_in_executor(self._threads, _in_child, task)
        if isinstance(outcome, Reading):
            return outcome
        code, message = outcome
        raise (TooLargeError if code == TooLargeError.code else InvalidError)(message, code=code)


def _in_child(task: Task) -> Outcome:
    try:
        child = subprocess.run(
            [sys.executable, "-P", "-m", "tollhouse.runs.parsing"],
            input=msgpack.encode(task),
            stdout=subprocess.PIPE,
            stderr=subprocess.DEVNULL,  # it could quote the document
            env={name: os.environ[name] for name in ("HOME", "PYTHONPATH", "LD_LIBRARY_PATH") if name in os.environ},
            timeout=MAX_SECONDS,
            check=True,
        )
    except subprocess.TimeoutExpired:
        why = f"took more than the limit of {MAX_SECONDS} s"
    except subprocess.CalledProcessError:
        why = f"crashed, or needed more than the limit of {MAX_MEMORY_BYTES >> 20} MB of memory"
    else:
        outcome: Outcome = msgpack.decode(child.stdout, type=Outcome)
        return outcome
    if isinstance(task, ReadFile):
        return "damaged_file", f"Reading the file {why}. It is damaged or too complex: export it again, or split it."
    return "invalid_schema", f"Applying an operation's schema {why}. Simplify it."
