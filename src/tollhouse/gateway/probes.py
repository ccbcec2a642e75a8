"""Tests a connection with one small, real call. It goes through the pipeline, so it is limited and recorded."""

import time
from dataclasses import replace

import msgspec

from tollhouse.gateway.pipeline import Pipeline
from tollhouse.gateway.report import Collector, Report
from tollhouse.routing.plan import Decided, Origin, Plan, Route
from tollhouse.routing.snapshot import Connection
from tollhouse.tenancy.callers import Caller
from tollhouse.web.schemas import Output
from tollhouse.wire.calls import read_call
from tollhouse.wire.contract import Format, Operation
from tollhouse.wire.errors import GatewayError

_SETTINGS = {"timeout": 30, "max_retries": 0, "max_tokens": 256}
_SAMPLE_LENGTH = 120


class ProbeResult(Output):
    ok: bool
    latency_ms: int
    status: int  # the provider's; 0 if it did not answer
    sample: str | None = None
    error: str | None = None


class _Text(msgspec.Struct):
    content: str | list[dict[str, object]] | None = None


class _Choice(msgspec.Struct):
    message: _Text | None = None
    delta: _Text | None = None


class _Answer(msgspec.Struct):
    choices: list[_Choice] | None = None
    error: dict[str, object] | None = None


async def probe(
    pipeline: Pipeline, caller: Caller, org_id: str, connection: Connection, model: str, *, stream: bool
) -> ProbeResult:
    if is_embedding := "embed" in model.lower():
        call = read_call(Format.CHAT, Operation.EMBED, msgspec.json.encode({"model": model, "input": "ping"}), {})
    else:
        request = {"model": model, "stream": stream, "messages": [{"role": "user", "content": "Reply with: pong"}]}
        call = read_call(Format.CHAT, Operation.GENERATE, msgspec.json.encode(request), {})
    settings = {key: Decided(value, Origin.DEFAULT) for key, value in _SETTINGS.items()}
    plan = Plan([Route(connection, model, settings)])
    report, sink, started_at = Report(request_type="connection_test"), Collector(), time.monotonic()
    try:
        await pipeline.run(replace(caller, org_id=org_id), call, report, sink, plan)
        sample, failure = ("A vector came back.", None) if is_embedding else _read(bytes(sink.data), is_stream=stream)
    except GatewayError as error:
        sample, failure = "", error.message
    latency_ms = round((time.monotonic() - started_at) * 1000)
    if failure:
        return ProbeResult(ok=False, latency_ms=latency_ms, status=report.provider_status, error=failure)
    return ProbeResult(ok=True, latency_ms=latency_ms, status=report.provider_status, sample=sample[:_SAMPLE_LENGTH])


def _read(reply: bytes, *, is_stream: bool) -> tuple[str, str | None]:
    """The text, and the message of the error that a stream ended in."""
    events = (line[5:].strip() for line in reply.splitlines() if line.startswith(b"data:")) if is_stream else [reply]
    text = ""
    for event in events:
        try:
            answer = _Answer() if event == b"[DONE]" else msgspec.json.decode(event, type=_Answer)
        except ValueError:
            return text, "The provider's answer is not a chat completion."
        if answer.error:
            return text, str(answer.error.get("message"))
        for choice in answer.choices or ():
            content = (choice.message or choice.delta or _Text()).content or ""
            text += content if isinstance(content, str) else "".join(str(part.get("text", "")) for part in content)
    return text, None
