"""The child process: one task on standard input, its outcome on standard output."""

import os
import resource
import sys
from contextlib import suppress

from msgspec import msgpack

from tollhouse.runs.parsing import files, schemas
from tollhouse.runs.parsing.contract import (
    MAX_MEMORY_BYTES,
    MAX_SECONDS,
    CheckSchemas,
    Outcome,
    ReadFile,
    Reading,
    RefusedError,
    Task,
)


def _confine() -> None:
    os.nice(5)  # the gateway's calls come first
    limits = {resource.RLIMIT_AS: MAX_MEMORY_BYTES, resource.RLIMIT_CPU: MAX_SECONDS, resource.RLIMIT_CORE: 0}
    for kind, limit in limits.items():
        with suppress(ValueError, OSError):  # a lower limit is in force, or the system lacks this one
            resource.setrlimit(kind, (limit, limit))


def _perform(task: Task) -> Outcome:
    try:
        if isinstance(task, ReadFile):
            return files.read(task)
        if isinstance(task, CheckSchemas):
            schemas.check_schemas(task.schemas)
        else:
            schemas.check_output(task.schema, task.output)
    except RefusedError as refusal:
        return refusal.args
    return Reading()


if __name__ == "__main__":
    _confine()
    sys.stdout.buffer.write(msgpack.encode(_perform(msgpack.decode(sys.stdin.buffer.read(), type=Task))))
