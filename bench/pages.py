"""How long the console's pages take on a large install."""

import argparse
import itertools
import random
import re
import statistics
import tempfile
import time
from contextlib import nullcontext
from datetime import UTC, datetime, timedelta
from pathlib import Path

import psutil
from sqlalchemy import insert

from tests.rig.postgresql import own_database
from tests.rig.server import Tollhouse
from tollhouse.config import Config
from tollhouse.console import pages  # noqa: F401 (fills the table)
from tollhouse.console.table import PAGES
from tollhouse.ids import new_id
from tollhouse.metering.facts import Attempt, Entry, Status
from tollhouse.metering.recording import record
from tollhouse.storage.database import Database
from tollhouse.storage.engines import open_engine
from tollhouse.tenancy.tables import OrganizationRow, UserRow

BATCH = 50_000
SPAN = timedelta(days=29)
SEARCHES = ["/platform/orgs?q=9999", "/platform/users?q=9999", "/orgs?q=9999", "/platform/spend?q=99"]
VIEWS = [
    "/platform/spend?by=model",
    "/platform/spend?q=org",
    "/orgs/{org_id}/usage/calls?status=cancelled",
    "/orgs/{org_id}/usage/calls?model=unused",
]


def fill(database, busiest, organizations, rows):
    """The last 30 days. The organization of rank n makes 1/n as many calls as the busiest, on three of 20 models."""
    org_ids = [busiest, *(new_id() for _ in range(organizations - 1))]
    with database.bulk() as connection:
        others = list(enumerate(org_ids))[1:]
        orgs = [{"org_id": org_id, "name": f"Org {n}", "domain": f"org-{n}", "tier": "pro"} for n, org_id in others]
        users = [{"email": f"admin@org-{n}.example", "password_hash": "", "is_vouched": True} for n, _ in others]
        connection.execute(insert(OrganizationRow), orgs)
        connection.execute(insert(UserRow), users)
    dice, start = random.Random(0), datetime.now(UTC) - SPAN
    weights = list(itertools.accumulate(1 / rank for rank in range(1, organizations + 1)))
    for first in range(0, rows, BATCH):
        entries = []
        ranks = dice.choices(range(organizations), cum_weights=weights, k=min(BATCH, rows - first))
        for number, rank in enumerate(ranks, first):
            at, tokens, model = start + SPAN * number / rows, dice.randrange(2000), (rank + dice.randrange(3)) % 20
            used = {"input_tokens": tokens, "output_tokens": tokens // 4, "cost": tokens * 3_000_000}
            place = {"provider": "openai", "connection_id": "env:openai", "model": f"model-{model}"}
            call = {"request_id": new_id(), "org_id": org_ids[rank], "created_at": at, "day": at.date()}
            attempts = [Attempt(is_byok=model % 4 == 0, **place, **used)]
            entries.append(Entry(status=Status.SUCCESS, attempts=attempts, duration_ms=900, **call, **used))
        with database.bulk() as connection:
            record(connection, entries)


def time_pages(server, org):
    """As a sys_admin, in the busiest organization. A page of one model, run or the like is left out."""
    token = re.search(r'name="csrf" value="([^"]+)"', server.http.get("/login").text)[1]
    server.http.post("/login", data={"csrf": token, "email": server.EMAIL, "password": server.PASSWORD})
    ids = {"org_id": org.id, "request_id": org.api("GET", "/usage/events?limit=1")["items"][0]["request_id"]}
    paths = [path for method, path in PAGES if method == "GET" and set(re.findall(r"{(\w+)}", path)) <= set(ids)]
    process = psutil.Process(server.process.pid)
    for path in [*paths, *SEARCHES, *VIEWS]:
        times, cpu_before = [], sum(process.cpu_times()[:2])
        for _ in range(5):
            start = time.perf_counter()
            server.http.get(path.format(**ids), follow_redirects=True).raise_for_status()
            times.append((time.perf_counter() - start) * 1000)
        yield statistics.median(times), times[0], (sum(process.cpu_times()[:2]) - cpu_before) * 1000 / len(times), path


def main():
    parser = argparse.ArgumentParser(prog="python -m bench.pages", description=__doc__)
    parser.add_argument("--organizations", type=int, default=10_000)
    parser.add_argument("--rows", type=int, default=1_000_000, help="of the ledger")
    parser.add_argument("--postgresql", action="store_true", help="in a new database at TEST_DATABASE_URL")
    options = parser.parse_args()
    with (
        tempfile.TemporaryDirectory() as folder,
        own_database() if options.postgresql else nullcontext() as url,
        Tollhouse(Path(folder), TOLLHOUSE_DATABASE_URL=url) as server,
    ):
        org, database = server.new_org(), Database(open_engine(Config(home=server.home, database_url=url)))
        fill(database, org.id, options.organizations, options.rows)
        print("median of 5    first   server's CPU  page")
        for median, first, cpu, path in sorted(time_pages(server, org), reverse=True):
            print(f"{median:8.0f} ms {first:5.0f} ms {cpu:11.0f} ms  {path}")


if __name__ == "__main__":
    main()
