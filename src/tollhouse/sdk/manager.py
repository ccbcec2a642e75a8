"""Model calls, labelled for the ledger."""

from __future__ import annotations

import json
from collections.abc import AsyncIterator, Mapping, Sequence
from contextlib import asynccontextmanager
from typing import TYPE_CHECKING, Any

from tollhouse.sdk.client import Client
from tollhouse.sdk.errors import UnavailableError, error_of
from tollhouse.sdk.replies import Chunk, Folder, Reply, reply_of
from tollhouse.sdk.transport import encode

if TYPE_CHECKING:
    from httpx2 import Response

Messages = str | Sequence[Mapping[str, Any]]
Tools = Sequence[Mapping[str, Any]]

_PATH = "/v1/chat/completions"


class LLMManager:
    """Calls the model that the gateway's settings give `service_name`, or with none the default.

    Messages and tools are those of OpenAI's Chat Completions, whatever the provider. Other keywords of a call, such as
    `temperature`, go into the request as they are. The gateway retries and falls back, so this does neither.
    """

    def __init__(
        self,
        service_name: str | None = None,
        *,
        agent_id: str | None = None,
        execution_id: str | None = None,
        request_type: str | None = None,
        model: str | None = None,
        org_id: str | None = None,
        client: Client | None = None,
    ) -> None:
        self.service_name = service_name
        self.agent_id = agent_id
        self.execution_id = execution_id
        self.request_type = request_type
        self.model = model
        client = client or Client()
        self._client = client if org_id is None else client.for_org(org_id)

    async def generate_response(self, messages: Messages, tools: Tools | None = None, **options: Any) -> Reply:
        async with self._open(self._body(messages, tools, options | {"stream": False})) as reply:
            return reply_of(json.loads(await reply.aread()), reply.headers)

    def generate_response_sync(self, messages: Messages, tools: Tools | None = None, **options: Any) -> Reply:
        """Blocks. It needs no event loop, so it also works inside one, as in a notebook."""
        body = self._body(messages, tools, options | {"stream": False})
        reply = self._client._send("POST", _PATH, self._labels(), content=body)
        return reply_of(reply.json(), reply.headers)

    async def stream(self, messages: Messages, tools: Tools | None = None, **options: Any) -> AsyncIterator[Chunk]:
        """A stream that breaks raises, so a last chunk always holds a whole reply."""
        body = self._body(messages, tools, options | {"stream": True, "stream_options": {"include_usage": True}})
        folder, last = Folder(), None
        async with self._open(body) as reply:
            request_id = reply.headers.get("x-request-id")
            async for data in _events(reply):
                if data == b"[DONE]":
                    last = Chunk("", reply_of(folder.completion(), reply.headers))
                elif error := (event := json.loads(data)).get("error"):
                    raise UnavailableError(error["message"], code=error["code"], request_id=request_id)
                elif text := folder.add(event):
                    yield Chunk(text)
        if last is None:
            raise UnavailableError("The stream broke off.", code="connection_error", request_id=request_id)
        yield last

    def _labels(self) -> dict[str, object]:
        return {"agent": self.agent_id, "execution": self.execution_id, "request_type": self.request_type}

    def _body(self, messages: Messages, tools: Tools | None, options: dict[str, Any]) -> bytes:
        model = options.pop("model", None) or self.model
        if self.service_name and not (model or "").startswith("@"):
            model = f"@service/{self.service_name}/{model or ''}".rstrip("/")
        said = [{"role": "user", "content": messages}] if isinstance(messages, str) else list(messages)
        body = {"model": model or "default", "messages": said, "tools": list(tools) if tools else None} | options
        return encode({name: value for name, value in body.items() if value is not None})

    @asynccontextmanager
    async def _open(self, body: bytes) -> AsyncIterator[Response]:
        """On a connection of its own: a pooled one belongs to one event loop, and a manager can outlive that."""
        import httpx2

        gateway = self._client._gateway
        headers = gateway.headers(**self._labels()) | {b"content-type": b"application/json"}
        with gateway.reaching():
            async with (
                httpx2.AsyncClient(**gateway.options()) as http,
                http.stream("POST", gateway.url + _PATH, content=body, headers=headers) as reply,
            ):
                if not reply.is_success:
                    await reply.aread()
                    raise error_of(reply)
                yield reply


async def _events(reply: Response) -> AsyncIterator[bytes]:
    """Split as bytes: text has more line breaks than a stream does, such as U+2028 inside a string."""
    pending = b""
    async for received in reply.aiter_bytes():
        *events, pending = (pending + received).split(b"\n\n")
        for event in events:
            if data := b"\n".join(line[5:] for line in event.split(b"\n") if line.startswith(b"data:")).strip():
                yield data
