"""Scripted replies in each provider's format, whole and streamed. They share no code with the gateway.

    provider.answer(answering("Hi", tokens=Tokens(11, 7)))        # in the format and mode that the request asks for
    provider.answer(answering(Call("weather", {"city": "Oslo"})))
    provider.answer(Reply(stream(MESSAGES, ["Hel", "lo"])[:-2]))  # a stream cut short

A part is a string, a list of strings (one delta each), a `Thought`, a `Redacted` or a `Call`.
"""

from tests.rig.provider import Reply
from tests.rig.replies_parts import (
    CHAT,
    CONVERSE,
    FORMATS,
    GEMINI,
    MESSAGES,
    MODEL,
    RESPONSES,
    Call,
    Redacted,
    Thought,
    Tokens,
    data,
    event_frame,
    frame,
    named,
)
from tests.rig.replies_writers import WRITERS

__all__ = [
    "CHAT",
    "CONVERSE",
    "FORMATS",
    "GEMINI",
    "MESSAGES",
    "MODEL",
    "RESPONSES",
    "Call",
    "Redacted",
    "Thought",
    "Tokens",
    "answering",
    "data",
    "embeddings",
    "event_frame",
    "failure_event",
    "format_of",
    "frame",
    "named",
    "stream",
    "streamed",
    "whole",
]


def answering(*parts, **options):
    """A script for `Provider.answer`. Options are those of `whole`."""

    def script(request):
        form = format_of(request)
        if not (request.json.get("stream") or "stream" in request.path.rpartition("/")[2]):
            return Reply(whole(form, *parts, **options))
        is_silent = form == CHAT and not request.json.get("stream_options", {}).get("include_usage")
        return streamed(form, stream(form, *parts, **options | ({"tokens": None} if is_silent else {})))

    return script


def format_of(request):
    paths = {"/chat/completions": CHAT, "/responses": RESPONSES, "enerateContent": GEMINI, "/converse": CONVERSE}
    return next((form for piece, form in paths.items() if piece in request.path), MESSAGES)


def streamed(form, pieces, **options):
    headers = {"content-type": "application/vnd.amazon.eventstream"} if form == CONVERSE else {}
    return Reply(pieces, headers=headers, **options)


def whole(form, *parts, tokens=Tokens(), finish="stop", model=MODEL):  # noqa: B008
    """`finish` is "stop", "length" or "filter"."""
    return WRITERS[form](parts or ("Hi",), tokens, finish, model).whole()


def stream(form, *parts, tokens=Tokens(), finish="stop", model=MODEL):  # noqa: B008
    """A list with the bytes of each event."""
    return list(WRITERS[form](parts or ("Hi",), tokens, finish, model).stream())


def failure_event(form, message="Overloaded"):
    """An overload reported inside a stream."""
    if form == CONVERSE:
        return frame(
            {":message-type": "exception", ":exception-type": "serviceUnavailableException"}, {"message": message}
        )
    if form == RESPONSES:
        response = {"id": "resp_1", "status": "failed", "error": {"code": "server_is_overloaded", "message": message}}
        return named("response.failed", response=response)
    if form == MESSAGES:
        return named("error", error={"type": "overloaded_error", "message": message})
    return data({"error": {"code": 503, "message": message}})


def embeddings(vectors, tokens=3, model=MODEL):
    items = [{"object": "embedding", "index": index, "embedding": vector} for index, vector in enumerate(vectors)]
    return {"object": "list", "data": items, "model": model, "usage": {"prompt_tokens": tokens, "total_tokens": tokens}}
