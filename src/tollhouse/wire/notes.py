"""Warnings for the caller. They travel in a header, so they are short and plain ASCII."""

import re
from collections.abc import Iterable

_MOST_WARNINGS = 16
_MOST_NAMES = 8
_UNPRINTABLE = re.compile(r"[^ -~]")


def quoted(name: object) -> str:
    """A name from a request, made fit for a message."""
    return f"`{_UNPRINTABLE.sub('?', str(name)[:64])}`"


class Notes(list[str]):
    def add(self, warning: str) -> None:
        if len(self) < _MOST_WARNINGS and warning not in self:
            self.append(warning)

    def dropped(self, names: Iterable[str], why: str = "not supported by this model") -> None:
        if listed := sorted(names):
            more = f" and {len(listed) - _MOST_NAMES} more" if len(listed) > _MOST_NAMES else ""
            self.add(f"Dropped {', '.join(map(quoted, listed[:_MOST_NAMES]))}{more}: {why}")
