"""How a model call can fail, whichever door it came through."""

from enum import StrEnum


class ErrorClass(StrEnum):
    INVALID_REQUEST = "invalid_request"
    CONTEXT_TOO_LONG = "context_too_long"
    CONTENT_FILTERED = "content_filtered"
    UNAUTHENTICATED = "unauthenticated"
    BUDGET_EXCEEDED = "budget_exceeded"
    FORBIDDEN = "forbidden"
    MODEL_NOT_FOUND = "model_not_found"
    RATE_LIMITED = "rate_limited"
    QUOTA_EXCEEDED = "quota_exceeded"
    PROVIDER_RATE_LIMITED = "provider_rate_limited"
    PROVIDER_AUTH = "provider_auth"
    PROVIDER_CREDIT = "provider_credit"
    PROVIDER_UNAVAILABLE = "provider_unavailable"
    PROVIDER_TIMEOUT = "provider_timeout"
    NOT_CONFIGURED = "LLM_API_ERROR"
    UNAVAILABLE = "service_unavailable"  # the gateway's own database, counters or disk
    INTERNAL = "internal_error"


_STATUS = {
    ErrorClass.INVALID_REQUEST: 400,
    ErrorClass.CONTEXT_TOO_LONG: 400,
    ErrorClass.CONTENT_FILTERED: 400,
    ErrorClass.UNAUTHENTICATED: 401,
    ErrorClass.BUDGET_EXCEEDED: 402,
    ErrorClass.FORBIDDEN: 403,
    ErrorClass.MODEL_NOT_FOUND: 404,
    ErrorClass.RATE_LIMITED: 429,
    ErrorClass.QUOTA_EXCEEDED: 429,
    ErrorClass.PROVIDER_RATE_LIMITED: 429,
    ErrorClass.PROVIDER_AUTH: 502,
    ErrorClass.PROVIDER_CREDIT: 502,
    ErrorClass.PROVIDER_UNAVAILABLE: 502,
    ErrorClass.PROVIDER_TIMEOUT: 504,
    ErrorClass.NOT_CONFIGURED: 503,
    ErrorClass.UNAVAILABLE: 503,
    ErrorClass.INTERNAL: 500,
}

_PASSING = frozenset(
    {
        ErrorClass.RATE_LIMITED,
        ErrorClass.PROVIDER_RATE_LIMITED,
        ErrorClass.PROVIDER_UNAVAILABLE,
        ErrorClass.PROVIDER_TIMEOUT,
        ErrorClass.UNAVAILABLE,
    }
)


class GatewayError(Exception):
    """A failed call. The door renders it in its own format."""

    def __init__(
        self,
        kind: ErrorClass,
        message: str,
        *,
        status: int | None = None,
        param: str | None = None,
        retry_after: float | None = None,
        is_passing: bool | None = None,
        headers: dict[str, str] | None = None,
    ) -> None:
        super().__init__(message)
        self.kind = kind
        self.message = message
        self.status = status or _STATUS[kind]
        self.param = param
        self.retry_after = retry_after
        # Whether the same call may succeed if it is simply made again.
        self.is_passing = kind in _PASSING if is_passing is None else is_passing
        self.headers = headers or {}


def invalid(message: str, param: str | None = None) -> GatewayError:
    return GatewayError(ErrorClass.INVALID_REQUEST, message, param=param)


def untranslatable(what: str, way_out: str = "Leave it out, or use a model that takes it.") -> GatewayError:
    return invalid(f"This model's provider cannot be sent {what}. {way_out}")


def nonsense(why: object) -> GatewayError:
    return GatewayError(ErrorClass.PROVIDER_UNAVAILABLE, f"The provider's reply could not be read: {why}.")


def cut_short() -> GatewayError:
    return GatewayError(ErrorClass.PROVIDER_UNAVAILABLE, "The provider's stream ended before the answer was complete.")
