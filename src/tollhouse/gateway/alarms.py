"""Timers for every call. Those that are due at about the same time share one of the loop's, which are dear to make."""

import asyncio
from collections.abc import Callable
from types import TracebackType
from typing import Self

_SLOTS_A_SECOND = 20

Callback = Callable[[], None]


class Alarms:
    """An alarm rings up to a twentieth of a second late, and never early."""

    def __init__(self) -> None:
        self._slots: dict[int, tuple[asyncio.TimerHandle, set[Callback]]] = {}

    def set(self, when: float, callback: Callback) -> int:
        """`when` is by the loop's clock. Gives what `clear` needs."""
        slot = int(when * _SLOTS_A_SECOND) + 1
        if slot not in self._slots:
            self._slots[slot] = asyncio.get_running_loop().call_at(slot / _SLOTS_A_SECOND, self._ring, slot), set()
        self._slots[slot][1].add(callback)
        return slot

    def clear(self, slot: int, callback: Callback) -> None:
        if found := self._slots.get(slot):
            timer, callbacks = found
            callbacks.discard(callback)
            if not callbacks:
                timer.cancel()
                del self._slots[slot]

    def _ring(self, slot: int) -> None:
        for callback in self._slots.pop(slot)[1]:
            callback()


class Deadline:
    """`asyncio.timeout_at` on an alarm: the block is cancelled, and TimeoutError is raised."""

    __slots__ = ("_alarms", "_has_passed", "_slot", "_task")

    def __init__(self, alarms: Alarms, when: float) -> None:
        task = asyncio.current_task()
        assert task
        self._alarms = alarms
        self._task = task
        self._has_passed = False
        self._slot = alarms.set(when, self._pass)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, kind: type[BaseException] | None, error: object, traceback: TracebackType | None) -> None:
        self._alarms.clear(self._slot, self._pass)
        # If the task was also cancelled from outside, that cancellation goes on.
        if self._has_passed and self._task.uncancel() == 0 and kind is asyncio.CancelledError:
            raise TimeoutError

    def move_to(self, when: float) -> None:
        self._alarms.clear(self._slot, self._pass)
        self._slot = self._alarms.set(when, self._pass)

    def _pass(self) -> None:
        if not self._has_passed:
            self._has_passed = True
            self._task.cancel()
