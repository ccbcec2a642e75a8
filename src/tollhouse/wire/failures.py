"""Providers' errors in, and each door's own errors out."""

import re
from collections.abc import Mapping

from tollhouse.wire.complaints import Complaint, read_complaint
from tollhouse.wire.contract import Format
from tollhouse.wire.errors import ErrorClass, GatewayError
from tollhouse.wire.jsontext import Json, encode
from tollhouse.wire.opaque import new_id
from tollhouse.wire.sse import data_event, named_event


def _rule(kind: ErrorClass, codes: str, wording: str) -> tuple[ErrorClass, frozenset[str], re.Pattern[str]]:
    return kind, frozenset(codes.split()), re.compile(wording, re.IGNORECASE)


# Providers echo parts of a request in their messages. Wording that counts against a model or a key is therefore matched
# from the message's start, where a caller cannot put it.
_RULES = (
    _rule(
        ErrorClass.CONTEXT_TOO_LONG,
        "context_length_exceeded request_too_large invalid_request_prompt_too_long too_many_tokens "
        "exceed_context_size_error string_above_max_length",
        r"(prompt|input) (is )?too long|too many total text bytes|(maximum|max) (context|prompt) length"
        r"|input token count.{0,40}exceeds|input tokens exceeded|reduce the length of the messages|^request too large"
        r"|exceeds? (the )?(available |model's )?context (window|size|limit|length)|too many input tokens"
        r"|length of all messages is too long|tokens, which exceeds the max",
    ),
    _rule(
        ErrorClass.MODEL_NOT_FOUND,
        "model_not_found deploymentnotfound invalid_model model_decommissioned model_not_supported unknown_model "
        "unavailable_model model_not_available",
        r"^(the )?(requested |publisher )?model:? ?\S* (does not exist|(was |is )?not found|not exist)"
        r"|^model \S+ is not supported\.|^models/\S+ is not found|^(this )?model \S+ is no longer available"
        r"|^the provided model identifier is invalid|^this model version has reached the end of its life"
        r"|^no endpoints found for |^\S+ is not a valid model id|^(invalid|unknown) model\b|^model: \S+$"
        r"|^the supported api model names are",
    ),
    _rule(
        ErrorClass.PROVIDER_CREDIT,
        "insufficient_quota credit_balance_exhausted billing_hard_limit_reached billing_not_active billing_error "
        "organization_usage_limit_exceeded organization_spend_limit_exceeded project_spend_limit_exceeded "
        "enforced_spend_limit_reached servicequotaexceededexception daily_quota billing_disabled budget_exceeded",
        r"^your credit balance is too low|^you have reached your (specified )?(\w+ )?api usage limits"
        r"|^your (newly created )?team .{0,80}(used all available credits|have any credits)"
        r"|^insufficient (balance|credits)",
    ),
    _rule(
        ErrorClass.PROVIDER_AUTH,
        "invalid_api_key wrong_api_key authentication_error api_key_invalid unauthenticated "
        "unrecognizedclientexception invalidsignatureexception expiredtokenexception accessdeniedexception",
        r"^(incorrect|invalid|wrong) api key|^api key (not valid|expired)|^the security token included",
    ),
    _rule(
        ErrorClass.CONTENT_FILTERED,
        "content_filter content_policy_violation responsibleaipolicyviolation cyber_policy bio_policy moderation "
        "misalignment_policy_violation image_content_policy_violation",
        r"^output blocked by content filtering|^content violates usage guidelines|^invalid prompt: .{0,60}flagged",
    ),
)
# The status that a code stands for, where an error arrives inside a 200.
_STATUS_OF_CODE = {
    code: status
    for status, codes in {
        400: "invalid_request_error invalid_argument invalid_prompt validationexception not_found_error invalid_image",
        403: "permission_error permission_denied",
        429: "rate_limit_error rate_limit_exceeded rate_limited resource_exhausted throttlingexception slow_down",
        503: "overloaded_error server_is_overloaded unavailable serviceunavailableexception",
        504: "timeout_error deadline_exceeded modeltimeoutexception",
    }.items()
    for code in codes.split()
}
_MISSING_THING = re.compile(r"\b(file|container|thread|response|item|conversation|store|endpoints)s?\b(?!/)", re.I)
_GONE = re.compile(r"not (be )?found|not exist|no longer|deprecated|retired|legacy", re.IGNORECASE)
_WRONG_PATH = re.compile(r"\b(url|route|path|post)\b", re.IGNORECASE)


def provider_error(kind: str, status: int, headers: Mapping[str, str], body: bytes) -> GatewayError:
    """Classify by the provider's code, then its wording, then its status."""
    complaint = read_complaint(headers, body)
    if status < 300:
        by_code = (_STATUS_OF_CODE[code] for code in complaint.codes if code in _STATUS_OF_CODE)
        status = complaint.status or max(by_code, default=502)
    message = complaint.message or f"The provider ({kind}) failed with status {status} and gave no reason."
    error_class = _named_class(complaint, status, headers) or _class_of_status(complaint, status)
    if error_class is None:
        hint = f"The provider ({kind}) answered {status}, so the connection's base URL may be wrong."
        return GatewayError(ErrorClass.PROVIDER_UNAVAILABLE, f"{hint} {complaint.message}".strip(), is_passing=False)
    is_overloaded = error_class is ErrorClass.PROVIDER_UNAVAILABLE and status in (429, 503, 529)
    return GatewayError(
        error_class,
        message,
        status=503 if is_overloaded else None,
        param=complaint.param if error_class is ErrorClass.INVALID_REQUEST else None,
        retry_after=complaint.retry_after,
    )


def in_band_error(kind: str, payload: bytes, error_type: str = "") -> GatewayError:
    """An error that arrived inside a 200."""
    return provider_error(kind, 200, {"x-amzn-errortype": error_type}, payload)


def _named_class(complaint: Complaint, status: int, headers: Mapping[str, str]) -> ErrorClass | None:
    if status in (401, 413):
        return ErrorClass.PROVIDER_AUTH if status == 401 else ErrorClass.CONTEXT_TOO_LONG
    codes, message = complaint.codes, complaint.message
    by_code = next((kind for kind, known, _ in _RULES if codes & known), None)
    if named := by_code or next((kind for kind, _, wording in _RULES if wording.search(message)), None):
        return named
    if status == 404 and complaint.is_json and _says_model_is_gone(message, codes):
        return ErrorClass.MODEL_NOT_FOUND
    if any(code.endswith("_spend_limit_exceeded") for code in codes):
        return ErrorClass.PROVIDER_CREDIT
    if "failed_precondition" in codes and "billing" in message.lower():
        return ErrorClass.PROVIDER_CREDIT
    if "modelnotreadyexception" in codes:
        return ErrorClass.PROVIDER_UNAVAILABLE
    # Refused with the whole minute's allowance left: the prompt is larger than the allowance.
    allowance = headers.get("x-ratelimit-limit-tokens-minute")
    if status == 429 and allowance and allowance == headers.get("x-ratelimit-remaining-tokens-minute"):
        return ErrorClass.CONTEXT_TOO_LONG
    return None


def _says_model_is_gone(message: str, codes: set[str]) -> bool:
    if "model" not in message.lower() or _MISSING_THING.search(message) or _WRONG_PATH.search(message):
        return False
    return "resourcenotfoundexception" in codes or bool(_GONE.search(message))


def _class_of_status(complaint: Complaint, status: int) -> ErrorClass | None:
    """None where no model API seems to have answered."""
    match status:
        case 402:
            return ErrorClass.PROVIDER_CREDIT
        case 403 | 407:
            return ErrorClass.PROVIDER_AUTH
        case 404 if complaint.is_json and _MISSING_THING.search(complaint.message):
            return None if _WRONG_PATH.search(complaint.message) else ErrorClass.INVALID_REQUEST
        case 404 | 405:
            return None
        case 408 | 504 | 524:
            return ErrorClass.PROVIDER_TIMEOUT
        case 429:
            return ErrorClass.PROVIDER_RATE_LIMITED
        case 409 | 424 | 498 | 499:  # a lock, a fault of the model, no spare capacity, a cancelled operation
            return ErrorClass.PROVIDER_UNAVAILABLE
    if status < 400:
        return None
    return ErrorClass.INVALID_REQUEST if status < 500 else ErrorClass.PROVIDER_UNAVAILABLE


_ERROR_TYPES = {
    401: "authentication_error",
    402: "billing_error",
    403: "permission_error",
    404: "not_found_error",
    413: "request_too_large",
    429: "rate_limit_error",
    504: "timeout_error",
}
# Codex gives up on the codes that it knows to be final, and tries again on the rest.
_STREAM_CODES = {
    ErrorClass.CONTEXT_TOO_LONG: "context_length_exceeded",
    ErrorClass.INVALID_REQUEST: "invalid_prompt",
    ErrorClass.CONTENT_FILTERED: "invalid_prompt",
    ErrorClass.BUDGET_EXCEEDED: "insufficient_quota",
    ErrorClass.QUOTA_EXCEEDED: "insufficient_quota",
    ErrorClass.PROVIDER_CREDIT: "insufficient_quota",
    ErrorClass.RATE_LIMITED: "rate_limit_exceeded",
    ErrorClass.PROVIDER_RATE_LIMITED: "rate_limit_exceeded",
}


def error_body(door: Format, error: GatewayError) -> bytes:
    return encode(_error_object(door, error))


def error_event(door: Format, error: GatewayError) -> bytes:
    """End a stream with an error. A Responses stream that has begun ends with `failed_event` instead."""
    if door is Format.RESPONSES:
        response = bare_response(new_id("resp_"))
        created = named_event({"type": "response.created", "sequence_number": 0, "response": response})
        return created + failed_event(response, 1, error)
    return (named_event if door is Format.MESSAGES else data_event)(_error_object(door, error))


def bare_response(response_id: str, model: str = "", created_at: int = 0) -> Json:
    """A Responses object with the fields that clients require, and no output yet."""
    return {
        "id": response_id,
        "object": "response",
        "created_at": created_at,
        "status": "in_progress",
        "model": model,
        "output": [],
        "error": None,
        "incomplete_details": None,
        "parallel_tool_calls": True,
        "tool_choice": "auto",
        "tools": [],
    }


def failed_event(response: Json, sequence_number: int, error: GatewayError) -> bytes:
    reason = {"code": _STREAM_CODES.get(error.kind, "server_error"), "message": error.message}
    failed = response | {"status": "failed", "error": reason}
    return named_event({"type": "response.failed", "sequence_number": sequence_number, "response": failed})


def _error_object(door: Format, error: GatewayError) -> Json:
    error_type = _ERROR_TYPES.get(error.status, "invalid_request_error" if error.status < 500 else "api_error")
    is_too_long = error.kind is ErrorClass.CONTEXT_TOO_LONG
    if door is not Format.MESSAGES:
        code = "context_length_exceeded" if is_too_long else error.kind.value
        return {"error": {"message": error.message, "type": error_type, "param": error.param, "code": code}}
    message = error.message
    if is_too_long and "prompt is too long" not in message.lower():  # Claude Code compacts on these words
        message = f"prompt is too long: {message}"
    if error.status == 503 and error.kind is ErrorClass.PROVIDER_UNAVAILABLE:
        error_type = "overloaded_error"
    return {"type": "error", "error": {"type": error_type, "message": message}}
