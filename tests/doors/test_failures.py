"""Providers that fail, and callers that hang up."""

import json
import time

import pytest

from tests.doors.gateway import KEY, PAIRS, Gateway, every_door, every_pair, model_at, whole_and_streamed
from tests.doors.questions import PATHS, question
from tests.rig import replies
from tests.rig.provider import Raw, Reply
from tests.rig.replies import CHAT, GEMINI, MESSAGES, failure_event, streamed


@pytest.fixture
def gateway(sqlite_server, provider):
    """New for each test, since a connection that keeps failing is remembered."""
    return Gateway(sqlite_server, provider, slugs=replies.FORMATS)


def up_to(form, word):
    stream = replies.stream(form, [word, "never sent"])
    return stream[: next(position for position, event in enumerate(stream) if word.encode() in event) + 1]


@pytest.mark.parametrize("ending", ["error event", "no closing event", "dropped connection", "half an event"])
def test_a_stream_that_breaks_ends_in_the_doors_own_error(gateway, ending):
    failed = []
    for door, form in PAIRS:
        rest = {"error event": [failure_event(form)], "half an event": [failure_event(form)[:50]]}.get(ending, [])
        gateway.provider.answer(streamed(form, up_to(form, "Once") + rest, breaks=ending == "dropped connection"))

        answer = gateway.ask(door, form, stream=True)

        assert (answer.text, answer.finish) == ("Once", None), (door, form)
        assert "Overloaded" in answer.error if ending == "error event" else answer.error
        failed.append(gateway.reply)

    for row in map(gateway.row, failed):
        assert (row["status"], row["is_estimated"]) == ("error", True)
        assert min(row["input_tokens"], row["output_tokens"]) > 0


@every_pair
def test_an_error_before_any_content_gets_an_error_status(gateway, door, form):
    opening = [] if form == GEMINI else replies.stream(form)[:1]
    gateway.provider.answer(streamed(form, [*opening, failure_event(form)]))

    reply = gateway.post(door, form, question(door, stream=True))

    assert (reply.status_code, reply.headers["x-tollhouse-error"]) == (503, "provider_unavailable")
    assert reply.json()["error"]["message"] == "Overloaded"


@whole_and_streamed
@pytest.mark.parametrize("body", [b"", b"<html>Welcome</html>", b"{}", b"[1]", b'data: {"cho\n\n', b"\xff\x00" * 20])
def test_nonsense_from_a_provider_is_a_bad_gateway(gateway, stream, body):
    gateway.provider.answer(Reply(body))
    for door, form in PAIRS:
        reply = gateway.post(door, form, question(door, stream=stream))

        assert (reply.status_code, reply.headers["x-tollhouse-error"]) == (502, "provider_unavailable"), (door, form)


@every_door
@whole_and_streamed
def test_an_error_body_with_status_200_is_an_error(gateway, door, stream):
    gateway.provider.answer(Reply({"error": {"code": 429, "message": "Slow down."}}))

    reply = gateway.post(door, CHAT, question(door, stream=stream))

    assert (reply.status_code, reply.json()["error"]["message"]) == (429, "Slow down.")


def test_a_caller_that_hangs_up_stops_the_provider_and_is_charged(gateway):
    def endless(form):
        yield from (opening := up_to(form, "more "))
        for _ in range(3000):
            time.sleep(0.01)
            yield opening[-1]

    cancelled = []
    for door, form in PAIRS:
        gateway.provider.answer(streamed(form, endless(form)))
        body, headers = question(door, stream=True, model=model_at(form)), {"x-api-key": gateway.org.key}
        with gateway.org.server.http.stream("POST", PATHS[door], json=body, headers=headers) as reply:
            words = (line for line in reply.iter_lines() if "more " in line)
            assert len([next(words) for _ in range(3)]) == 3

        assert gateway.provider.last.hung_up.wait(15), (door, form)
        cancelled.append(reply)

    for row in map(gateway.row, cancelled):
        assert (row["status"], row["is_estimated"]) == ("cancelled", True)
        assert min(row["input_tokens"], row["output_tokens"]) > 0


def test_the_providers_key_travels_in_a_header_and_never_comes_back(gateway):
    def echo(status):
        return Reply({"error": {"code": status, "message": f"Bad request with key {KEY}."}}, status)

    seen = []
    for script in (echo(400), echo(503), Raw(), Reply(f"<h1>{KEY}</h1>".encode(), 404)):
        gateway.provider.answer(script)
        seen += [gateway.post(door, form, question(door)) for door, form in PAIRS]
        seen.append(gateway.post("/v1/embeddings", f"{GEMINI}/gemini-embedding-2", {"input": "a"}))
    assert min(reply.status_code for reply in seen) >= 400
    for door, form in PAIRS:
        gateway.provider.answer(streamed(form, [*up_to(form, "Once"), failure_event(form, f"Lost {KEY}.")]))
        assert "Lost" in gateway.ask(door, form, stream=True).error
        seen.append(gateway.reply)

    assert {(request.key, KEY in request.path) for request in gateway.provider.received} == {(KEY, False)}
    said = [f"{reply.text} {dict(reply.headers)}" for reply in seen]
    assert KEY not in json.dumps([said, gateway.org.ledger(len(seen)), gateway.org.server.log])


def test_claude_code_can_tell_that_a_prompt_is_too_long_at_any_provider(gateway):
    gateway.provider.answer(Reply({"error": {"code": "context_length_exceeded", "message": "Too many tokens."}}, 400))

    reply = gateway.post(MESSAGES, CHAT, question(MESSAGES))

    assert reply.json() == {
        "type": "error",
        "error": {"type": "invalid_request_error", "message": "prompt is too long: Too many tokens."},
    }
