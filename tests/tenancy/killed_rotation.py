"""Kills `tollhouse keys rotate ARGUMENTS` before its first lasting step, then its second, and so on until it ends.

After each run it prints, as a line of JSON, every secret that a newly started process can read. It is a program of
its own so that it can fork, which saves starting Python for each run.
"""

import json
import os
import signal
import sys
from itertools import count

from sqlalchemy import Engine, event, select

from tollhouse.catalog.tables import ConnectionRow
from tollhouse.cli.main import app
from tollhouse.cli.stores import open_stores
from tollhouse.storage.scope import ALL_TENANTS
from tollhouse.tenancy import rotation


def rotate_until(fatal_step):
    steps = count(1)

    def step(*_):
        if next(steps) == fatal_step:
            os.kill(os.getpid(), signal.SIGKILL)

    event.listen(Engine, "commit", step)
    sys.addaudithook(lambda name, _: name in ("os.rename", "os.remove") and step())
    rotation._BATCH_ROWS = 2
    sys.stdout = sys.stderr
    app(["keys", "rotate", *sys.argv[1:]], standalone_mode=False)


def secrets():
    with open_stores() as stores, stores.database.read(ALL_TENANTS) as tx:
        rows = tx.scalars(select(ConnectionRow).where(ConnectionRow.secret.is_not(None))).all()
        return sorted(stores.keyring.unseal(tx, row, "secret").decode() for row in rows)


if __name__ == "__main__":
    for fatal_step in count(1):
        if (child := os.fork()) == 0:
            rotate_until(fatal_step)
            os._exit(0)
        status = os.waitstatus_to_exitcode(os.waitpid(child, 0)[1])
        print(json.dumps({"status": status, "secrets": secrets()}), flush=True)
        if status != -signal.SIGKILL:
            break
