"""The binary event stream of AWS."""

import struct
from collections.abc import Iterator
from functools import lru_cache
from zlib import crc32

from tollhouse.wire.errors import nonsense

MAX_FRAME_BYTES = 25 * 1024 * 1024
MAX_HEADER_BYTES = 128 * 1024

_PRELUDE = struct.Struct(">III")  # total length, length of the headers, checksum of these two
_CHECKSUM_BYTES = 4
_BYTES, _STRING = 6, 7
_FIXED_SIZES = {0: 0, 1: 0, 2: 1, 3: 2, 4: 4, 5: 8, 8: 8, 9: 16}  # by a header's value type
_USUAL_HEADER_BYTES = 256


class FrameSplitter:
    def __init__(self) -> None:
        self.pending = bytearray()

    def feed(self, data: bytes) -> Iterator[tuple[dict[str, str], bytes]]:
        """Yield the text headers and the payload of each frame that is now whole."""
        pending = self.pending
        pending += data
        while len(pending) >= _PRELUDE.size:
            total, header_size, checksum = _PRELUDE.unpack_from(pending)
            if crc32(pending[:8]) != checksum:
                raise nonsense("it is not an AWS event stream, or a frame's prelude is damaged")
            payload_start = _PRELUDE.size + header_size
            if header_size > MAX_HEADER_BYTES or not payload_start + _CHECKSUM_BYTES <= total <= MAX_FRAME_BYTES:
                raise nonsense(f"a frame claims {total:,} bytes, with {header_size:,} of headers")
            if len(pending) < total:
                return
            frame = bytes(pending[: total - _CHECKSUM_BYTES])
            if crc32(frame) != int.from_bytes(pending[total - _CHECKSUM_BYTES : total]):
                raise nonsense("a frame's checksum is wrong")
            del pending[:total]
            read = _remembered_headers if header_size <= _USUAL_HEADER_BYTES else _headers
            yield read(frame[_PRELUDE.size : payload_start]), frame[payload_start:]


def _headers(block: bytes) -> dict[str, str]:
    headers, position = {}, 0
    try:
        while position < len(block):
            name_end = position + 1 + block[position]
            name, value_type, start = block[position + 1 : name_end], block[name_end], name_end + 1
            if value_type in (_BYTES, _STRING):
                position = start + 2 + int.from_bytes(block[start : start + 2])
            else:
                position = start + _FIXED_SIZES[value_type]
            if value_type == _STRING:
                headers[name.decode()] = block[start + 2 : position].decode()
    except (LookupError, UnicodeDecodeError):
        position = -1
    if position != len(block):
        raise nonsense("a frame's headers are malformed")
    return headers


_remembered_headers = lru_cache(maxsize=64)(_headers)  # a stream repeats the same few
