"""Server-sent events, read from bytes that may be cut anywhere."""

from tollhouse.wire.contract import Format
from tollhouse.wire.errors import nonsense
from tollhouse.wire.jsontext import Json, encode

MAX_EVENT_BYTES = 32 * 1024 * 1024  # an event can hold a generated image

_CR, _LF = b"\r\n"
_BYTE_ORDER_MARK = b"\xef\xbb\xbf"


class EventSplitter:
    """Gives each event as soon as its blank line arrives, with LF line ends and without that line."""

    __slots__ = ("_after_cr", "_is_new", "_limit", "_pending")

    def __init__(self, limit: int = MAX_EVENT_BYTES) -> None:
        self._pending = bytearray()
        self._after_cr = False
        self._is_new = True
        self._limit = limit

    def feed(self, data: bytes) -> list[bytes]:
        if data and (self._after_cr or _CR in data):
            data = self._with_plain_line_ends(data)
        if pending := self._pending:
            seam = len(pending) - 1
            pending += data
            if pending.find(b"\n\n", seam) < 0:
                self._check_size()
                return []
            data = bytes(pending)
            pending.clear()
        events = data.split(b"\n\n")
        if rest := events.pop():
            pending += rest
            self._check_size()
        if self._is_new and events:
            self._is_new, events[0] = False, events[0].removeprefix(_BYTE_ORDER_MARK)
        return events

    def rest(self) -> bytes:
        """What came after the last blank line. Some servers leave their last event so."""
        return bytes(self._pending).strip(b"\n")

    def _with_plain_line_ends(self, data: bytes) -> bytes:
        completes_crlf = self._after_cr and data[0] == _LF
        self._after_cr = data[-1] == _CR
        return data[completes_crlf:].replace(b"\r\n", b"\n").replace(b"\r", b"\n")

    def _check_size(self) -> None:
        if len(self._pending) > self._limit:
            raise nonsense(f"an event is longer than {self._limit:,} bytes")


def data_of(event: bytes) -> bytes:
    """An event's data lines, joined. Empty for a comment."""
    head, _, data = event.partition(b"data:")
    if _LF not in data and (not head or head[-1] == _LF):
        return data.strip()
    lines = event.split(b"\n")
    return b"\n".join(line[5:].removeprefix(b" ") for line in lines if line.startswith(b"data:")).strip()


def data_event(payload: Json) -> bytes:
    return b"data: " + encode(payload) + b"\n\n"


def named_event(payload: Json) -> bytes:
    return b"event: %b\ndata: %b\n\n" % (payload["type"].encode(), encode(payload))


def ping(door: Format) -> bytes:
    return b'event: ping\ndata: {"type":"ping"}\n\n' if door is Format.MESSAGES else b": ping\n\n"
