"""One's own name, password and appearance."""

from fastapi import Response

from tollhouse.console import cookies
from tollhouse.console.table import get, post
from tollhouse.console.visit import Visit
from tollhouse.tenancy.accounts import Accounts
from tollhouse.tenancy.guard import ANY_LOGIN
from tollhouse.tenancy.users import OwnPatch


@get("/account", ANY_LOGIN)
def account(visit: Visit) -> Response:
    return visit.page("account.html")


@post("/account", ANY_LOGIN)
async def update_account(visit: Visit) -> Response:
    patch = visit.form.read(OwnPatch, "name", "password", "current_password")
    await visit.service(Accounts).update_profile(visit.caller, visit.access.actor, patch)
    return visit.done("/account", "Password changed. Your other logins have ended." if patch.password else "Saved.")


@post("/account/theme", ANY_LOGIN)
def choose_theme(visit: Visit) -> Response:
    response, theme = visit.done("/account"), visit.form.text("theme")
    cookies.remember(visit.request, response, cookies.THEME, theme if theme in ("light", "dark") else "system")
    return response
