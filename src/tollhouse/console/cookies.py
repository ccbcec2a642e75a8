"""The console's cookies, and the proof that a form came from one of its own pages."""

import hmac
from typing import Final

from fastapi import Request, Response

from tollhouse.config import Config
from tollhouse.errors import ForbiddenError
from tollhouse.tenancy.tokens import Tokens, random_text
from tollhouse.web.services import service

LOGIN: Final = "tollhouse_login"
VISITOR: Final = "tollhouse_visitor"  # what a form's token is bound to before there is a login
ORGANIZATION: Final = "tollhouse_org"
THEME: Final = "tollhouse_theme"

_YEAR = 365 * 24 * 3600


def base_url(request: Request) -> str:
    return str(service(request, Config).public_url or request.base_url).rstrip("/")


def remember(request: Request, response: Response, name: str, value: str, seconds: int = _YEAR) -> None:
    is_secure = request.url.scheme == "https" or base_url(request).startswith(f"https://{request.url.netloc}")
    response.set_cookie(name, value, max_age=seconds, httponly=True, samesite="lax", secure=is_secure)


def forget(request: Request, response: Response, name: str) -> None:
    remember(request, response, name, "", 0)


def csrf_token(request: Request) -> str:
    holder = request.cookies.get(LOGIN) or request.cookies.get(VISITOR)
    if not holder:
        holder = request.scope.setdefault("new_visitor", random_text())
    return service(request, Tokens).keyed_hash("console forms", holder)


def keep_visitor(request: Request, response: Response) -> None:
    if visitor := request.scope.get("new_visitor"):
        remember(request, response, VISITOR, visitor)


def check_csrf(request: Request, sent: str) -> None:
    is_foreign = request.headers.get("sec-fetch-site") in ("cross-site", "same-site")
    if is_foreign or not hmac.compare_digest(sent.encode(errors="replace"), csrf_token(request).encode()):
        raise ForbiddenError("This form is out of date, or is not this console's. Reload the page.", code="csrf")
