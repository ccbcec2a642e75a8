"""A completion as an HTTP reply, whole or as events. A caller that hangs up cancels the provider's call."""

import asyncio
import logging
from typing import Any

from starlette.responses import Response
from starlette.types import Receive, Scope, Send

from tollhouse.chat.completion import Completion
from tollhouse.chat.schemas import ModelWarning
from tollhouse.errors import ApiError
from tollhouse.gateway.attempt import StalledReaderError
from tollhouse.gateway.reply import PING_SECONDS
from tollhouse.wire.contract import Format
from tollhouse.wire.sse import named_event, ping

logger = logging.getLogger(__name__)


class ChatResponse(Response):
    """A stream's status waits for its first event or ping, so that a refusal is an ordinary error reply."""

    def __init__(self, completion: Completion) -> None:
        self._completion = completion
        self._is_open = False
        self.status_code, self.background = 200, None
        self.media_type = "text/event-stream" if completion.is_stream else "application/json"
        self.init_headers({"x-accel-buffering": "no", "x-tollhouse-conversation": completion.conversation_id})

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        self._send = send
        reply, hang_up = asyncio.create_task(self._reply()), asyncio.create_task(_hang_up(receive))
        seconds = PING_SECONDS if self._completion.is_stream else None
        try:
            while not (await asyncio.wait([reply, hang_up], timeout=seconds, return_when=asyncio.FIRST_COMPLETED))[0]:
                await self._write(ping(Format.CHAT))
        finally:
            hang_up.cancel()
            reply.cancel()
            await asyncio.wait([reply])
        if not reply.cancelled():
            await self._write(reply.result(), is_last=True)

    async def _reply(self) -> bytes:
        """Gives the last of it."""
        completion = self._completion
        if not completion.is_stream:
            return (await completion.run()).model_dump_json().encode()
        try:
            return _event("done", (await completion.run(self._tell)).model_dump(mode="json"))
        except StalledReaderError:
            return b""
        except Exception as error:
            if not self._is_open:
                raise
            if isinstance(error, ApiError):
                code, message = error.code, error.message
            else:
                logger.exception("A chat turn failed")
                code, message = "internal_error", "Tollhouse failed. Its log has the cause."
            stored_in = completion.conversation_id if completion.has_content else None
            return _event("error", {"code": code, "message": message, "conversation_id": stored_in})

    async def _tell(self, news: str | ModelWarning) -> None:
        is_text = isinstance(news, str)
        await self._write(_event("delta", {"content": news}) if is_text else _event("model-warning", dict(vars(news))))

    async def _write(self, data: bytes, *, is_last: bool = False) -> None:
        if not self._is_open:
            self._is_open = True
            await self._send({"type": "http.response.start", "status": 200, "headers": self.raw_headers})
        await self._send({"type": "http.response.body", "body": data, "more_body": not is_last})


def _event(name: str, fields: dict[str, Any]) -> bytes:
    return named_event({"type": name, **fields})


async def _hang_up(receive: Receive) -> None:
    while (await receive())["type"] != "http.disconnect":
        pass
