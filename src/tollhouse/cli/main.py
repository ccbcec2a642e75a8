"""The entry point. Commands import the server's code when they run, so that `--help` is quick."""

import sys
from typing import Annotated

import typer

from tollhouse import __version__
from tollhouse.cli import audit, demo, explain, keys, run, serve, usage, users
from tollhouse.errors import ApiError, StartupError

app = typer.Typer(no_args_is_help=True, add_completion=False, pretty_exceptions_enable=False)
app.command()(serve.serve)
app.command()(demo.demo)
app.command()(explain.explain)
app.command()(run.run)
app.command()(usage.usage)
app.add_typer(users.app, name="users")
app.add_typer(keys.app, name="keys")
app.add_typer(audit.app, name="audit")


def _print_version(asked: bool) -> None:
    if asked:
        print(f"tollhouse {__version__}")
        raise typer.Exit


@app.callback()
def _options(
    version: Annotated[bool, typer.Option("--version", callback=_print_version, help="Print the version.")] = False,
) -> None:
    """A self-hosted, multi-tenant LLM gateway and control plane."""


def main() -> None:
    try:
        app()
    except (StartupError, ApiError) as error:
        sys.exit(f"tollhouse: {error}")
