"""Builds the server's long-lived objects, and runs their background work."""

import asyncio
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager

from tollhouse.config import Config
from tollhouse.storage.database import Database
from tollhouse.storage.engines import open_engine
from tollhouse.storage.home import prepare_home
from tollhouse.storage.migrations import migrate


class Services:
    """Opens the stores and brings them up to date. Routes reach each attribute by its type, through `provided`."""

    def __init__(self, config: Config) -> None:
        prepare_home(config.home)
        self.config = config
        self.database = Database(open_engine(config))
        migrate(self.database.engine)

    @asynccontextmanager
    async def running(self) -> AsyncIterator[None]:
        follower = asyncio.create_task(self.database.changes.follow())
        try:
            yield
        finally:
            follower.cancel()
            self.database.engine.dispose()
