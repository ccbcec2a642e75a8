"""Errors of the control plane. Each carries its HTTP status, and a message that names the cause and the way out."""


class StartupError(Exception):
    """The process cannot start or a command cannot run. Shown to the operator without a traceback."""


class ApiError(Exception):
    status = 400
    code = "bad_request"

    def __init__(
        self, message: str, *, code: str | None = None, field: str | None = None, headers: dict[str, str] | None = None
    ) -> None:
        super().__init__(message)
        self.message = message
        self.code = code or self.code
        self.field = field
        self.headers = headers or {}


class InvalidError(ApiError):
    code = "invalid_request"


class UnauthenticatedError(ApiError):
    status = 401
    code = "unauthenticated"


class ForbiddenError(ApiError):
    status = 403
    code = "forbidden"


class NotFoundError(ApiError):
    status = 404
    code = "not_found"


class ConflictError(ApiError):
    status = 409
    code = "conflict"


class RateLimitedError(ApiError):
    status = 429
    code = "rate_limited"


class UnavailableError(ApiError):
    status = 503
    code = "service_unavailable"
