"""What the SDK raises."""

from __future__ import annotations

from contextlib import suppress
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from httpx2 import Response


class TollhouseError(Exception):
    """`code` is the gateway's name for the error. `status` is None where no HTTP status told of it."""

    def __init__(
        self,
        message: str,
        *,
        code: str = "",
        status: int | None = None,
        field: str | None = None,
        request_id: str | None = None,
        retry_after: float | None = None,
    ) -> None:
        super().__init__(message)
        self.message = message
        self.code = code
        self.status = status
        self.field = field
        self.request_id = request_id
        self.retry_after = retry_after


class InvalidRequestError(TollhouseError):
    """400, 413 and the like: the request must change."""


class AuthenticationError(TollhouseError):
    """401, or no key at all."""


class BudgetExceededError(TollhouseError):
    """402."""


class PermissionDeniedError(TollhouseError):
    """403."""


class NotFoundError(TollhouseError):
    """404."""


class ConflictError(TollhouseError):
    """409."""


class RateLimitError(TollhouseError):
    """429. `retry_after` has the seconds to wait."""


class UnavailableError(TollhouseError):
    """The gateway or the provider failed, could not be reached, or broke off."""


_BY_STATUS = {
    401: AuthenticationError,
    402: BudgetExceededError,
    403: PermissionDeniedError,
    404: NotFoundError,
    409: ConflictError,
    429: RateLimitError,
}


def error_of(reply: Response) -> TollhouseError:
    status, headers = reply.status_code, reply.headers
    try:
        said = reply.json()["error"]
        message, code, field = said["message"], said["code"], said.get("field") or said.get("param")
    except (ValueError, KeyError, TypeError):
        message, code, field = f"{reply.url.host} answered {status} {reply.reason_phrase}.", "", None
    retry_after = None
    with suppress(KeyError, ValueError):
        retry_after = float(headers["retry-after"])
    return _BY_STATUS.get(status, InvalidRequestError if 400 <= status < 500 else UnavailableError)(
        message,
        code=headers.get("x-tollhouse-error", code),
        status=status,
        field=field,
        request_id=headers.get("x-request-id"),
        retry_after=retry_after,
    )
