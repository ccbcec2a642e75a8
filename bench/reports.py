"""How long a month's reports take through the API, as the ledger grows."""

import argparse
import random
import statistics
import tempfile
import time
from contextlib import nullcontext
from datetime import UTC, datetime, timedelta
from pathlib import Path

import psutil

from tests.rig.postgresql import own_database
from tests.rig.server import Tollhouse
from tollhouse.config import Config
from tollhouse.ids import new_id
from tollhouse.metering.facts import Attempt, Entry, Status
from tollhouse.metering.recording import record
from tollhouse.storage.database import Database
from tollhouse.storage.engines import open_engine

START, MONTH = datetime(2026, 3, 1, tzinfo=UTC), timedelta(days=31)
SPAN = "from=2026-03-01&to=2026-03-31"
BATCH = 20_000
REPORTS = {
    **{f"usage by {name}": f"usage?{SPAN}&group_by={name}" for name in ("day", "model", "key", "user")},
    "statement": "statement?month=2026-03",
    "compliance": f"compliance?{SPAN}",
    "newest 100 rows": "usage/events",
}


def fill(database, org_id, rows):
    """One organization's month: 200 users, 50 keys and 20 models, all in use every day."""
    dice = random.Random(0)
    users, keys = ([new_id() for _ in range(count)] for count in (200, 50))
    for first in range(0, rows, BATCH):
        entries = []
        for number in range(first, min(first + BATCH, rows)):
            at, user, tokens = START + MONTH * number / rows, dice.randrange(len(users)), dice.randrange(2000)
            used = {"input_tokens": tokens, "output_tokens": tokens // 4, "cost": tokens * 3_000_000}
            model = f"model-{dice.randrange(20)}"
            attempt = Attempt(provider="openai", connection_id="env:openai", model=model, is_byok=user % 2 == 0, **used)
            who = {"org_id": org_id, "user_id": users[user], "api_key_id": keys[user % len(keys)]}
            when = {"created_at": at, "day": at.date(), "duration_ms": round(dice.lognormvariate(7, 1))}
            entries.append(Entry(request_id=new_id(), status=Status.SUCCESS, attempts=[attempt], **who, **when, **used))
        with database.bulk() as connection:
            record(connection, entries)


def milliseconds(server, path):
    """The median wait, and the server's mean CPU time, which a busy machine does not stretch as much."""
    process, times = psutil.Process(server.process.pid), []
    cpu_before = sum(process.cpu_times()[:2])
    for _ in range(9):
        start = time.perf_counter()
        server.api("GET", path)
        times.append(time.perf_counter() - start)
    return statistics.median(times) * 1000, (sum(process.cpu_times()[:2]) - cpu_before) / len(times) * 1000


def export(org):
    """The rows in one CSV download, and how far the server's memory rose during it."""
    server, lines = psutil.Process(org.server.process.pid), 0
    before = peak = server.memory_info().rss
    path, headers = f"/api/orgs/{org.id}/usage/events?format=csv", {"authorization": f"Bearer {org.server.admin}"}
    with org.server.http.stream("GET", path, headers=headers) as reply:
        for chunk in reply.iter_bytes():
            lines, peak = lines + chunk.count(b"\n"), max(peak, server.memory_info().rss)
    return lines - 1, (peak - before) / 2**20


def main():
    parser = argparse.ArgumentParser(prog="python -m bench.reports", description=__doc__)
    parser.add_argument("--rows", type=int, default=1_000_000, help="each takes about 700 bytes of disk")
    parser.add_argument("--postgresql", action="store_true", help="in a new database at TEST_DATABASE_URL")
    parser.add_argument("--export", action="store_true", help="also download every row as CSV")
    options = parser.parse_args()
    with (
        tempfile.TemporaryDirectory() as folder,
        own_database() if options.postgresql else nullcontext() as url,
        Tollhouse(Path(folder), TOLLHOUSE_DATABASE_URL=url) as server,
    ):
        org = server.new_org()
        fill(Database(open_engine(Config(home=server.home, database_url=url))), org.id, options.rows)
        print(f"{org.api('GET', f'/usage?{SPAN}')['total']['calls']:,} rows; the median of 9 requests")
        paths = {name: f"/api/orgs/{org.id}/{path}" for name, path in REPORTS.items()}
        for name, path in (paths | {"all organizations": f"/api/admin/usage?{SPAN}&group_by=org"}).items():
            print("{:<20}{:>7.1f} ms{:>7.1f} ms of CPU".format(name, *milliseconds(server, path)), flush=True)
        if options.export:
            start, (rows, megabytes) = time.perf_counter(), export(org)
            print(f"CSV: {rows:,} rows in {time.perf_counter() - start:.0f} s, with {megabytes:.0f} MB more memory")


if __name__ == "__main__":
    main()
