"""How a stream flows: nothing is buffered, silence is bridged, and connections are kept."""

import signal
import socket
import threading
import time
from concurrent.futures import ThreadPoolExecutor

import pytest

from tests.rig.org import HELLO
from tests.rig.provider import Reply
from tests.rig.replies import CHAT, MESSAGES, answering, failure_event, stream
from tests.rig.server import InProcess, Tollhouse
from tests.rig.waiting import eventually
from tollhouse.gateway import reply as http_reply


def connected(server, provider):
    org = server.new_org()
    org.connect("chat", "openai-compatible", provider.url)
    org.connect("claude", "anthropic", provider.url)
    return org


def open_stream(org, path, model):
    body = {"model": model, "messages": HELLO, "stream": True, "max_tokens": 99}
    return org.server.http.stream("POST", path, json=body, headers={"authorization": f"Bearer {org.key}"})


def endless(written):
    opening, word, *_ = stream(CHAT, "x" * 10_000)
    yield opening
    while True:
        written.append(len(word))
        yield word


def test_a_slow_reader_slows_the_provider_and_fills_no_buffer(sqlite_server, provider):
    org, written = connected(sqlite_server, provider), []
    provider.answer(Reply(endless(written)))

    def has_stopped():
        before = len(written)
        time.sleep(0.5)
        return 0 < before == len(written)

    with org.call_unread("chat/m", stream=True) as client:
        eventually(has_stopped)
        stalled_at = len(written)
        assert sum(written) < 32 * 2**20  # the kernel's socket buffers, on both sides
        eventually(lambda: client.recv(2**22) and len(written) > stalled_at)
    assert provider.last.hung_up.wait(10)


def test_a_reader_that_never_reads_is_dropped_after_the_timeout(sqlite_server, provider):
    org = connected(sqlite_server, provider)
    org.set("timeout", 2)
    provider.answer(Reply(endless([])))
    with org.call_unread("chat/m", stream=True):
        assert org.ledger()[0]["status"] == "cancelled"
        assert provider.last.hung_up.wait(10)


def test_the_timeout_of_a_flowing_stream_is_on_silence(sqlite_server, provider):
    org = connected(sqlite_server, provider)
    org.set("timeout", 2)

    def slowly(request):
        for event in stream(CHAT, ["word "] * 30)[:31]:
            yield event
            time.sleep(0.1)
        request.wait_for_hang_up()

    provider.answer(lambda request: Reply(slowly(request)))
    text = org.call("chat/m", stream=True).text
    assert (text.count("word "), "provider_timeout" in text, "[DONE]" in text.partition("error")[0]) == (
        30,
        True,
        False,
    )


@pytest.mark.parametrize(("path", "ping"), [("/v1/messages", "event: ping"), ("/v1/chat/completions", ":")])
def test_a_silent_provider_is_bridged_with_pings_and_can_still_be_left(tmp_path, provider, monkeypatch, path, ping):
    monkeypatch.setattr(http_reply, "PING_SECONDS", 0.2)
    pinged = threading.Event()

    def silent_then_overloaded():
        yield stream(MESSAGES)[0]
        pinged.wait(30)
        yield failure_event(MESSAGES)

    with InProcess(tmp_path) as server:
        org = connected(server, provider)
        org.model("m", "claude/first", fallbacks=["chat/second"], defaults={"max_retries": 0})
        for second, ending in (
            (answering("Rescued"), "Rescued"),
            (Reply({"error": {"message": "Also down"}}, 500), "Also down"),
        ):
            pinged.clear()
            provider.answer(Reply(silent_then_overloaded()), second)
            with open_stream(org, path, "m") as reply:
                lines = reply.iter_lines()
                assert (reply.status_code, next(lines).startswith(ping)) == (200, True)
                eventually(lambda: provider.received)
                pinged.set()
                rest = "\n".join(lines)
            assert (ending in rest, "Overloaded" in rest) == (True, False)
            assert rest.count("event: message_start") == (path == "/v1/messages" and ending == "Rescued")


def test_connections_to_a_provider_are_used_again(sqlite_server, provider):
    org = connected(sqlite_server, provider)
    provider.answer(answering())
    for number in range(20):
        assert org.call(("chat/m", "claude/m")[number % 2], stream=number % 4 < 2).status_code == 200
        time.sleep(0.02)  # a stream's last chunk follows its closing event
    assert len({request.peer_port for request in provider.received}) <= 4


def test_sigterm_lets_an_open_stream_finish_and_records_it(tmp_path, provider):
    resume = threading.Event()

    def paused():
        first, second, *rest = stream(CHAT, ["Hel", "lo"])
        yield first + second
        resume.wait(30)
        yield from rest

    provider.answer(Reply(paused()))
    with Tollhouse(tmp_path) as server, ThreadPoolExecutor(1) as pool:
        org = connected(server, provider)
        with open_stream(org, "/v1/chat/completions", "chat/m") as reply:
            stopping = pool.submit(server.stop, signal.SIGTERM)
            eventually(lambda: socket.socket().connect_ex(("127.0.0.1", server.port)))
            resume.set()
            assert reply.read().endswith(b"data: [DONE]\n\n")
        stopping.result()
        server.start()
        assert [(row["status"], row["output_tokens"]) for row in org.ledger()] == [("success", 7)]
