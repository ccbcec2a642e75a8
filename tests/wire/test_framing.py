"""The SSE and AWS frame parsers, on any bytes cut anywhere."""

import json
import re
import struct
import zlib
from contextlib import suppress

import pytest
from botocore.eventstream import DuplicateHeader, EventStreamBuffer
from hypothesis import given, settings
from hypothesis import strategies as st

from tests.doors.questions import question
from tests.rig.replies import CHAT, MESSAGES, RESPONSES, data, frame
from tests.wire.direct import cut, exchange_of
from tollhouse.wire.converse.frames import MAX_FRAME_BYTES, MAX_HEADER_BYTES, FrameSplitter
from tollhouse.wire.errors import GatewayError
from tollhouse.wire.sinks import MAX_HELD_BYTES
from tollhouse.wire.sse import MAX_EVENT_BYTES, EventSplitter, data_of

cuts = st.lists(st.integers(0, 500), max_size=40)
stream_pieces = st.sampled_from([b"data:", b"data: ", b"event: ", b":", b"\n", b"\r", b"\r\n", b"\n\n", b"x", b"\xff"])
labels = st.text("abc:-", min_size=1, max_size=12)


def data_by_the_standard(stream):
    found, lines = [], []
    for line in re.split(b"\r\n|\r|\n", stream)[:-1]:
        if not line:
            found.append(b"\n".join(lines).strip())
            lines = []
        elif line.startswith(b"data:"):
            lines.append(line[5:].removeprefix(b" "))
    return [text for text in found if text]


@settings(max_examples=500)
@given(pieces=st.lists(stream_pieces, max_size=40), cuts=cuts)
def test_events_are_those_that_the_standard_finds(pieces, cuts):
    stream, splitter = b"".join(pieces), EventSplitter()

    events = [event for piece in cut(stream, cuts) for event in splitter.feed(piece)]

    assert [text for event in events if (text := data_of(event))] == data_by_the_standard(stream)


def test_an_event_that_never_ends_is_refused_at_the_limit():
    splitter, megabyte = EventSplitter(), b"x" * 2**20
    for _ in range(MAX_EVENT_BYTES // len(megabyte)):
        assert splitter.feed(megabyte) == []

    with pytest.raises(GatewayError, match="longer than"):
        splitter.feed(b"x")


def frames_in(pieces):
    splitter = FrameSplitter()
    return [found for piece in pieces for found in splitter.feed(piece)]


def with_checksums(headers, total=None, header_size=None):
    prelude = struct.pack(">II", len(headers) + 16 if total is None else total, header_size or len(headers))
    message = prelude + struct.pack(">I", zlib.crc32(prelude)) + headers
    return message + struct.pack(">I", zlib.crc32(message))


@given(frames=st.lists(st.tuples(st.dictionaries(labels, labels, max_size=3), st.text()), max_size=4), cuts=cuts)
def test_frames_are_those_that_botocore_finds(frames, cuts):
    stream, reference = b"".join(frame(*pair) for pair in frames), EventStreamBuffer()
    reference.add_data(stream)

    found = frames_in(cut(stream, cuts))

    assert found == [(message.headers, message.payload) for message in reference]
    assert [(headers, json.loads(payload)) for headers, payload in found] == frames


def test_headers_of_every_type_are_stepped_over():
    sizes = {0: 0, 1: 0, 2: 1, 3: 2, 4: 4, 5: 8, 8: 8, 9: 16}
    others = (
        b"".join(b"\x01a" + bytes([kind]) + b"\x07" * size for kind, size in sizes.items()) + b"\x01b\x06\x00\x01\xff"
    )

    assert frames_in([with_checksums(others + b"\x01c\x07\x00\x02ok")]) == [({"c": "ok"}, b"")]


def test_any_flipped_bit_is_noticed():
    good = frame({":event-type": "x"}, "payload")
    for bit in range(len(good) * 8):
        with pytest.raises(GatewayError):
            frames_in([(int.from_bytes(good) ^ 1 << bit).to_bytes(len(good))])


@settings(max_examples=500)
@given(headers=st.lists(st.sampled_from([0, 1, 2, 6, 7, 9, 10, 97, 255]), max_size=12).map(bytes))
def test_any_header_bytes_are_refused_or_read_as_botocore_reads_them(headers):
    reference = EventStreamBuffer()
    reference.add_data(with_checksums(headers))
    try:
        [(found, _)] = frames_in([with_checksums(headers)])
    except GatewayError:
        return
    with suppress(DuplicateHeader, UnicodeDecodeError):  # botocore also minds the names of headers that go unread
        assert found == {name: value for name, value in next(reference).headers.items() if isinstance(value, str)}


@pytest.mark.parametrize(
    ("total", "header_size"), [(MAX_FRAME_BYTES + 1, 0), (2**20, MAX_HEADER_BYTES + 1), (15, 0), (0, 0), (20, 10)]
)
def test_a_frame_of_impossible_size_is_refused_from_its_prelude(total, header_size):
    with pytest.raises(GatewayError, match="claims"):
        frames_in([with_checksums(b"", total, header_size)[:12]])


def megabytes_until_refused(door, delta):
    """None if a Chat stream of twice what may be held gets through."""
    exchange, event = exchange_of(door, CHAT, question(door, stream=True)), data({"choices": [{"delta": delta}]})
    for megabytes in range(2 * MAX_HELD_BYTES // 2**20):
        try:
            exchange.feed(event)
        except GatewayError:
            return megabytes
    return None


def test_an_endless_answer_cannot_fill_memory():
    megabyte = "x" * 2**20

    assert megabytes_until_refused(MESSAGES, {"content": megabyte}) is None  # nothing of it is kept
    assert megabytes_until_refused(RESPONSES, {"content": megabyte}) == 63
    assert megabytes_until_refused(MESSAGES, {"tool_calls": [{"function": {"arguments": megabyte}}]}) == 63
    assert megabytes_until_refused(MESSAGES, {"reasoning_details": [{"data": megabyte}]}) == 63
