"""Sends calls to a process on loopback, and reads how much CPU it spent on them."""

import asyncio
import os
import socket
import subprocess
import sys
import time
from contextlib import contextmanager, suppress
from itertools import cycle, islice

import aiohttp
import psutil
import uvloop

from tests.rig.waiting import eventually, free_port

CONCURRENCY = 32
SETTLING_SECONDS = 0.6  # the ledger writes after the replies, and that work counts


@contextmanager
def helper(module, *arguments):
    """Runs one of this folder's servers, and gives its process and its URL."""
    port = free_port()
    with subprocess.Popen([sys.executable, "-m", module, str(port), *arguments]) as process:
        try:
            eventually(lambda: _is_listening(port))
            yield process, f"http://127.0.0.1:{port}"
        finally:
            process.terminate()


def pin(measured, others):
    """Where there are two cores or more, what is measured has one to itself."""
    cores = sorted(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else []
    if len(cores) > 1:
        for pids, own in ((measured, cores[-1:]), ([*others, os.getpid()], cores[:-1])):
            for thread in (thread for pid in pids for thread in psutil.Process(pid).threads()):
                os.sched_setaffinity(thread.id, own)


def cpu_for_each_call(pid, url, keys, body, calls):
    """Microseconds of user and system time, over all the threads of the process."""
    before = _cpu_seconds(pid)
    uvloop.run(_send(url, islice(cycle(keys), calls), body))
    time.sleep(SETTLING_SECONDS)
    return (_cpu_seconds(pid) - before) / calls * 1e6


def resident_megabytes(pid):
    return psutil.Process(pid).memory_info().rss / 2**20


async def _send(url, keys, body):
    async def caller(session):
        for key in keys:
            headers = {"authorization": f"Bearer {key}", "content-type": "application/json"}
            async with session.post(f"{url}/v1/chat/completions", data=body, headers=headers) as reply:
                answer = await reply.read()
            if reply.status != 200 or b'"error"' in answer:
                raise SystemExit(f"A call failed with {reply.status}: {answer[-300:]}")

    async with aiohttp.ClientSession() as session:
        await asyncio.gather(*(caller(session) for _ in range(CONCURRENCY)))


def _cpu_seconds(pid):
    times = psutil.Process(pid).cpu_times()
    return times.user + times.system


def _is_listening(port):
    with suppress(OSError), socket.create_connection(("127.0.0.1", port)):
        return True
