"""What the server needs of the console before anyone has opened it. The rest is imported on first use."""

import asyncio
from collections.abc import Mapping
from dataclasses import dataclass

from fastapi import FastAPI
from starlette.datastructures import Headers
from starlette.types import ASGIApp, Receive, Scope, Send

_SECTIONS = frozenset({"", "account", "docs", "join", "login", "logout", "orgs", "platform", "static"})


@dataclass(frozen=True, slots=True)
class SampleLogins:
    """Only `tollhouse demo` has these. Every page then says that its data is a sample."""

    roles: Mapping[str, str]  # what each email address is
    password: str


def is_for_console(scope: Scope) -> bool:
    section = scope["path"][1:].partition("/")[0]
    if section == "invitations":  # one link serves a person's browser and a program
        return scope["method"] == "GET" and "text/html" in Headers(scope=scope).get("accept", "")
    return section in _SECTIONS


class Console:
    def __init__(self, api: FastAPI) -> None:
        self._api = api
        self._app: ASGIApp | None = None

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        self._app = self._app or await asyncio.to_thread(self._build)
        await self._app(scope, receive, send)

    def _build(self) -> ASGIApp:
        from tollhouse.console.app import build_console

        return build_console(self._api)
