"""`tollhouse serve`."""

from typing import Annotated

import typer


def serve(
    host: Annotated[str, typer.Option(help="The address to listen on.")] = "127.0.0.1",
    port: Annotated[int, typer.Option(min=0, max=65535, help="The port to listen on.")] = 8400,
    workers: Annotated[int, typer.Option(min=1, max=256, help="Processes. Several need PostgreSQL and Redis.")] = 1,
) -> None:
    """Run the gateway. The first start sets everything up and prints a login and an API key."""
    from tollhouse.config import load_config
    from tollhouse.logs import configure_logging
    from tollhouse.server.workers import check_shared_stores

    config = load_config()
    configure_logging(config.log_level)
    if workers > 1:
        check_shared_stores(config)

    from tollhouse.server import serve as server  # a mistake above is told without waiting for this

    server.serve(config, host, port, workers)
