"""A bounded cache of what was read from the database, which forgets an entry when one of its topics changes."""

import asyncio
import threading
from collections import OrderedDict
from collections.abc import Callable, Collection, Hashable
from dataclasses import dataclass, field
from typing import Generic, TypeVar

from tollhouse.storage.changes import ChangeFeed

Key = TypeVar("Key", bound=Hashable)
Value = TypeVar("Value")


@dataclass(slots=True)
class _Load(Generic[Value]):
    task: asyncio.Task[Value] = field(init=False)
    changed_meanwhile: set[str] = field(default_factory=set)


class Cache(Generic[Key, Value]):
    """`load` runs in a thread, and returns the value with the topics that it depends on. Errors are not kept."""

    def __init__(self, changes: ChangeFeed, load: Callable[[Key], tuple[Value, Collection[str]]], size: int) -> None:
        self._load = load
        self._size = size
        self._entries: OrderedDict[Key, tuple[Value, Collection[str]]] = OrderedDict()
        self._keys_by_topic: dict[str, set[Key]] = {}
        self._loads: dict[Key, _Load[Value]] = {}
        self._lock = threading.Lock()
        changes.listeners.append(self._drop)

    def __len__(self) -> int:
        return len(self._entries)

    async def get(self, key: Key) -> Value:
        while True:
            try:  # each step is atomic, so a hit needs no lock
                self._entries.move_to_end(key)
                return self._entries[key][0]
            except KeyError:
                pass
            with self._lock:
                if key in self._entries:
                    continue
                load = self._loads.get(key) or self._start_load(key)
                # A load that began before a change may have missed it, and this caller came after the change.
                is_current = not load.changed_meanwhile
            if is_current:
                return await asyncio.shield(load.task)
            await asyncio.wait([load.task])

    def _start_load(self, key: Key) -> _Load[Value]:
        load = self._loads[key] = _Load()
        load.task = asyncio.create_task(asyncio.to_thread(self._fill, key, load))
        load.task.add_done_callback(lambda task: task.cancelled() or task.exception())  # its callers may have left
        return load

    def _fill(self, key: Key, load: _Load[Value]) -> Value:
        try:
            value, topics = self._load(key)
            with self._lock:
                if load.changed_meanwhile.isdisjoint(topics):
                    self._store(key, value, frozenset(topics))
            return value
        finally:
            with self._lock:
                del self._loads[key]

    def _store(self, key: Key, value: Value, topics: Collection[str]) -> None:
        self._entries[key] = value, topics
        for topic in topics:
            self._keys_by_topic.setdefault(topic, set()).add(key)
        if len(self._entries) > self._size:
            self._unlist(*self._entries.popitem(last=False))

    def _drop(self, topics: Collection[str]) -> None:
        with self._lock:
            for load in self._loads.values():
                load.changed_meanwhile.update(topics)
            for topic in topics:
                for key in tuple(self._keys_by_topic.get(topic, ())):
                    self._unlist(key, self._entries.pop(key))

    def _unlist(self, key: Key, entry: tuple[Value, Collection[str]]) -> None:
        for topic in entry[1]:
            self._keys_by_topic[topic].remove(key)
            if not self._keys_by_topic[topic]:
                del self._keys_by_topic[topic]
