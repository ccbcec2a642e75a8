"""`tollhouse demo`."""

import os
import secrets
import signal
import sys
import tempfile
from pathlib import Path
from typing import Annotated

import typer

_KEPT_VARIABLES = ("HOME", "LANG", "PATH", "SYSTEMROOT", "TMPDIR")


def demo(port: Annotated[int, typer.Option(min=0, max=65535, help="The port to listen on.")] = 8400) -> None:
    """Look around a throwaway instance with sample data. It needs no key, and calls no provider."""
    from tollhouse.config import load_config
    from tollhouse.console.entry import SampleLogins
    from tollhouse.console.sample.furnishing import LOGINS, Furnisher
    from tollhouse.console.sample.provider import start_provider
    from tollhouse.logs import configure_logging
    from tollhouse.server.serve import Server, listen
    from tollhouse.server.services import Services

    signal.signal(signal.SIGTERM, lambda *_: sys.exit())  # so that the folder is removed then too
    with listen("127.0.0.1", port) as listener, tempfile.TemporaryDirectory(prefix="tollhouse-demo-") as folder:
        password = secrets.token_urlsafe(12)
        _isolate(Path(folder), next(iter(LOGINS)), password)
        configure_logging("warning")
        services = Services(load_config())
        services.sample = SampleLogins(LOGINS, password)
        password_hash = services.passwords.hash(password)
        Furnisher(services.database, services.connections, services.tokens, start_provider(), password_hash).furnish()
        print(f"The demo is at http://127.0.0.1:{listener.getsockname()[1]}")
        print("Choose a role on its login page. All of its data is a sample, and is gone when you stop it.", flush=True)
        Server(services).run_on(listener)


def _isolate(home: Path, email: str, password: str) -> None:
    """The demo must not reach the real database, nor spend on the real provider keys, that the environment names."""
    kept = {name: os.environ[name] for name in _KEPT_VARIABLES if name in os.environ}
    os.environ.clear()
    os.environ.update(
        kept,
        TOLLHOUSE_HOME=str(home),
        TOLLHOUSE_ADMIN_EMAIL=email,
        TOLLHOUSE_ADMIN_PASSWORD=password,
        TOLLHOUSE_ALLOWED_NETWORKS="127.0.0.1/32",
    )
