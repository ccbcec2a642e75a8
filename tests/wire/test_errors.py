"""Error classes, from each provider's own shape of error."""

import json
import time
from email.utils import formatdate

import pytest

from tests.doors import answers
from tests.doors.gateway import every_door
from tests.doors.questions import question
from tests.rig.replies import CHAT, CONVERSE, GEMINI, RESPONSES
from tests.wire.direct import FORMAT, exchange_of
from tollhouse.wire.errors import ErrorClass, GatewayError
from tollhouse.wire.failures import error_event, provider_error
from tollhouse.wire.sse import ping


def nested(message="No.", **fields):
    return {"error": {"message": message, **fields}}


def error_of(status, body, headers=None):
    return provider_error("kind", status, headers or {}, body if isinstance(body, bytes) else json.dumps(body).encode())


def aws(name):
    return {"x-amzn-errortype": f"{name}:http://internal.example/"}


QUOTA = "You exceeded your current quota, please check your plan and billing details."
CASES = {
    "model_not_found": [
        (400, nested(code="model_not_found")),
        (404, nested(code="DeploymentNotFound")),
        (404, nested("model: claude-x", type="not_found_error")),
        (404, nested("models/gemini-x is not found for API version v1beta", status="NOT_FOUND")),
        (404, nested("Publisher Model `projects/p/models/x` was not found or you lack access.")),
        (400, {"message": "The provided model identifier is invalid."}),
        (404, {"message": "That model is gone."}, aws("ResourceNotFoundException")),
        (400, {"message": "Invalid model: x", "type": "invalid_model", "code": "1500"}),
        (404, nested("No endpoints found for a/b.", code=404)),
        (400, nested("a/b is not a valid model ID", code=400)),
        (400, nested("Model Not Exist")),
        (404, nested('model "x" not found, try pulling it first')),
    ],
    "context_too_long": [
        (400, nested(code="context_length_exceeded")),
        (400, nested("prompt is too long: 9 tokens > 8 maximum")),
        (400, nested("The input token count (9) exceeds the maximum")),
        (400, {"code": "Client specified an invalid argument", "error": "This model's maximum prompt length is 8"}),
        (400, nested("Provider returned error", metadata={"raw": json.dumps(nested("maximum context length is 8"))})),
        (413, b"length limit exceeded"),
        (429, nested("Request too large for x on tokens per min", code="rate_limit_exceeded")),
        (429, {"code": "1300"}, {"x-ratelimit-limit-tokens-minute": "9", "x-ratelimit-remaining-tokens-minute": "9"}),
    ],
    "provider_auth": [
        (401, b"<html><h1>401</h1></html>"),
        (401, nested("Invalid API key or insufficient credits.")),
        (400, nested(details=[{"reason": "API_KEY_INVALID"}])),
        (400, {"code": "invalid-argument", "error": "Incorrect API key provided."}),
        (403, {"message": "No."}, aws("ExpiredTokenException")),
    ],
    "provider_credit": [
        (429, nested(code="insufficient_quota")),
        (429, nested(code="team_spend_limit_exceeded")),
        (400, nested("Your credit balance is too low to access the API.")),
        (400, nested("You have reached your specified API usage limits.")),
        (429, nested(type="rate_limit_error", details={"error_code": "enforced_spend_limit_reached"})),
        (429, nested(QUOTA, details=[{"violations": [{"quotaId": "RequestsPerDayPerProject"}]}])),
        (400, nested("Enable billing.", status="FAILED_PRECONDITION")),
        (400, {"message": "No."}, aws("ServiceQuotaExceededException")),
        (403, {"error": "Your team 1 has either used all available credits or reached its limit."}),
        (402, nested()),
    ],
    "provider_rate_limited": [
        (429, nested(QUOTA, details=[{"violations": [{"quotaId": "RequestsPerMinute"}]}])),
        (429, {"code": "1300"}, {"x-ratelimit-limit-tokens-minute": "9", "x-ratelimit-remaining-tokens-minute": "1"}),
        (200, nested(type="rate_limit_error")),
        (200, {"message": "No."}, aws("throttlingException")),
    ],
    "content_filtered": [(400, nested(code="content_filter")), (403, nested(metadata={"flagged_input": "x"}))],
    "invalid_request": [
        (422, {"message": {"detail": [{"type": "extra_forbidden"}]}}),
        (404, nested("Container not found: x", type="not_found_error")),
        (404, nested("No endpoints found that support tool use.")),
        (400, nested("Unknown parameter: 'The model x does not exist'.")),
        (400, nested("Unknown parameter: 'Incorrect API key'.")),
        (200, nested(code="tool_use_failed", status_code=400)),
    ],
    "provider_unavailable": [
        (529, nested(type="overloaded_error")),
        (429, {"message": "No."}, aws("ModelNotReadyException")),
        (502, b""),
        (200, nested()),
    ],
    "provider_timeout": [(408, b"upstream request timeout"), (504, b"")],
}


@pytest.mark.parametrize(("wanted", "case"), [(name, case) for name, cases in CASES.items() for case in cases])
def test_the_class_comes_from_code_then_wording_then_status(wanted, case):
    error = error_of(*case)

    assert error.kind == wanted
    assert error.is_passing == (wanted in ("provider_rate_limited", "provider_unavailable", "provider_timeout"))
    assert error.message


@pytest.mark.parametrize(
    ("status", "body"),
    [
        (404, b"<html><title>Not Found</title><script>x()</script></html>"),
        (404, {"detail": "Not Found"}),
        (404, nested("Invalid URL (POST /v2/responses)")),
        (404, nested("Route /models/x not found")),
        (404, nested("Resource not found", code="404")),
        (405, b""),
    ],
)
def test_a_wrong_url_is_not_a_retired_model_and_is_not_retried(status, body):
    error = error_of(status, body)

    assert (error.kind, error.is_passing) == (ErrorClass.PROVIDER_UNAVAILABLE, False)
    assert "base URL" in error.message
    assert "<" not in error.message


def test_the_wait_is_read_from_wherever_the_provider_puts_it():
    assert error_of(429, b"", {"retry-after-ms": "1500", "retry-after": "9"}).retry_after == 1.5
    assert error_of(429, b"", {"retry-after": "9"}).retry_after == 9
    assert 30 < error_of(429, b"", {"retry-after": formatdate(time.time() + 60, usegmt=True)}).retry_after <= 60
    assert error_of(429, nested(details=[{"retryDelay": "48s"}])).retry_after == 48
    assert [error_of(429, b"", {"retry-after": odd}).retry_after for odd in ("nan", "-1", "soon")] == [None] * 3


def test_a_long_message_is_cut_between_words():
    message = error_of(400, nested("a-secret-word " * 10_000)).message

    assert (len(message) < 2100, set(message.split())) == (True, {"a-secret-word", "..."})


@pytest.mark.parametrize(
    ("form", "reply", "wanted"),
    [
        (GEMINI, {"promptFeedback": {"blockReason": "SAFETY"}}, "content_filtered"),
        (GEMINI, {"candidates": [{"finishReason": "MALFORMED_FUNCTION_CALL"}]}, "provider_unavailable"),
        (GEMINI, {"candidates": [{"finishReason": "MISSING_THOUGHT_SIGNATURE"}]}, "invalid_request"),
        (CHAT, {"choices": [{"message": {"content": "Ha"}, "finish_reason": "error"}]}, "provider_unavailable"),
        (CHAT, {"choices": [{"message": {}, "error": {"code": 429, "message": "No."}}]}, "provider_rate_limited"),
        (RESPONSES, {"status": "failed", "output": [], "error": {"code": "cyber_policy"}}, "content_filtered"),
        (CONVERSE, {"output": {"message": {}}, "stopReason": "malformed_tool_use"}, "provider_unavailable"),
    ],
)
def test_a_failure_inside_a_whole_reply_is_an_error(form, reply, wanted):
    with pytest.raises(GatewayError) as failure:
        exchange_of(CHAT, form, question(CHAT)).feed(json.dumps(reply).encode())

    assert failure.value.kind == wanted


@every_door
def test_a_stream_of_pings_can_end_in_an_error(door):
    stream = ping(FORMAT[door]) + error_event(FORMAT[door], GatewayError(ErrorClass.PROVIDER_TIMEOUT, "Too slow."))

    last = answers.events(stream)[-1]

    assert last.get("response", last)["error"]["message"] == "Too slow."
