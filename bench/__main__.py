"""CPU time a call, for Tollhouse and for a bare relay, in one run against one loopback provider."""

import argparse
import statistics
import tempfile
import time
from pathlib import Path

import msgspec

from bench.cases import CASES, SAME, limited_org
from bench.load import cpu_for_each_call, helper, pin, resident_megabytes
from tests.rig.server import Tollhouse


def compare(case, rounds, relay, tollhouse):
    """The two take turns, so that a slow spell of the machine falls on both."""
    model, fields, calls = CASES[case]
    body = msgspec.json.encode({"model": model, "max_tokens": 256, **fields})
    for gateway in (relay, tollhouse):
        cpu_for_each_call(*gateway, body, calls // 4)
    pairs = [[cpu_for_each_call(*gateway, body, calls) for gateway in (relay, tollhouse)] for _ in range(rounds)]
    theirs, ours = (statistics.median(column) for column in zip(*pairs, strict=True))
    ratios = sorted(mine / relays for relays, mine in pairs)
    spread = f"{ratios[0]:.2f} to {ratios[-1]:.2f}"
    print(f"{case:<18}{theirs:>9.0f}{ours:>14.0f}{statistics.median(ratios):>7.2f}  {spread}", flush=True)


def main():
    parser = argparse.ArgumentParser(prog="make bench ARGS=", description=__doc__)
    parser.add_argument("--case", action="append", choices=CASES, help="all of them, unless some are named")
    parser.add_argument("--rounds", type=int, default=5)
    options = parser.parse_args()
    with (
        tempfile.TemporaryDirectory() as folder,
        helper("bench.provider") as (provider, provider_url),
        helper("bench.relay", f"{provider_url}/v1/chat/completions") as (relay, relay_url),
    ):
        started_at = time.monotonic()
        with Tollhouse(Path(folder), TOLLHOUSE_LOG_LEVEL="info") as server:
            print(f"First start: ready in {time.monotonic() - started_at:.2f} s")
            org, pid = limited_org(server, provider_url), server.process.pid
            org.call(SAME).raise_for_status()
            time.sleep(2)
            print(f"Idle after one call: {resident_megabytes(pid):.0f} MB\n")
            pin([pid, relay.pid], [provider.pid])
            print(f"{'CPU a call':<18}{'relay µs':>9}{'Tollhouse µs':>14}{'ratio':>7}  its range")
            for case in options.case or CASES:
                compare(case, options.rounds, (relay.pid, relay_url, ["none"]), (pid, server.url, [org.key]))


main()
