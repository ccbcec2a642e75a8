"""Tells caches what has changed: at once in this process, and within a second in every other."""

import asyncio
import logging
from collections.abc import Callable, Collection, Iterator
from contextlib import contextmanager
from datetime import timedelta

from sqlalchemy import Connection, Engine, select
from sqlalchemy.exc import SQLAlchemyError

from tollhouse.ids import new_id
from tollhouse.storage.engines import upsert
from tollhouse.storage.tables import TopicVersion, now

logger = logging.getLogger(__name__)

_CHECK_EVERY_SECONDS = 0.5
_OVERLAP = timedelta(seconds=60)  # covers a slow commit, and clocks that differ between machines

Listener = Callable[[Collection[str]], None]


class ChangeFeed:
    """Listeners are called from any thread, and must be quick."""

    def __init__(self, engine: Engine) -> None:
        self.listeners: list[Listener] = []
        self.publishers: list[Listener] = []  # pass this process's own changes on to others
        self.is_reachable = True
        self._engine = engine
        self._seen: dict[str, str] = {}
        self._checked_at = now()

    def notify(self, topics: Collection[str]) -> None:
        for listener in self.listeners:
            listener(topics)

    @contextmanager
    def announcing(self, connection: Connection, topics: Collection[str]) -> Iterator[None]:
        """Wraps a commit: the new versions are part of it, and listeners hear once it has succeeded."""
        versions = {topic: new_id() for topic in sorted(topics)}  # one order for all writers, so none deadlock
        for topic, version in versions.items():
            values = {"version": version, "changed_at": now()}
            statement = upsert(connection, TopicVersion).values(topic=topic, **values)
            connection.execute(statement.on_conflict_do_update(index_elements=["topic"], set_=values))
        yield
        if versions:
            self._seen = self._seen | versions
            for listener in (*self.listeners, *self.publishers):
                listener(topics)

    async def follow(self) -> None:
        """Runs for the life of the server, and catches every change that another process made."""
        while True:
            await asyncio.sleep(_CHECK_EVERY_SECONDS)
            try:
                await asyncio.to_thread(self._check_versions)
            except SQLAlchemyError as error:
                if self.is_reachable:
                    logger.warning("The database does not answer", extra={"cause": type(error).__name__})
                self.is_reachable = False
            else:
                self.is_reachable = True

    def _check_versions(self) -> None:
        started_at = now()
        recent = select(TopicVersion.topic, TopicVersion.version).where(
            TopicVersion.changed_at > self._checked_at - _OVERLAP
        )
        with self._engine.connect() as connection:
            versions = {row.topic: row.version for row in connection.execute(recent)}
        changed = [topic for topic, version in versions.items() if self._seen.get(topic) != version]
        self._seen, self._checked_at = versions, started_at
        if changed:
            self.notify(changed)
