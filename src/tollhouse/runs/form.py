"""Reads the form that a document arrives in."""

import asyncio
from collections.abc import AsyncGenerator, AsyncIterator
from contextlib import AsyncExitStack, asynccontextmanager
from dataclasses import dataclass
from typing import Final

from starlette.datastructures import FormData, UploadFile
from starlette.formparsers import MultiPartException, MultiPartParser
from starlette.requests import ClientDisconnect, Request

from tollhouse.errors import InvalidError, RateLimitedError
from tollhouse.runs.documents import Documents, too_large
from tollhouse.runs.parsing.contract import MAX_BYTES
from tollhouse.tenancy.guard import Guard
from tollhouse.web.services import service

_MAX_FORM_BYTES = MAX_BYTES + 64 * 1024
_LEAST_ROOM = 1024 * 1024  # so that the number of small uploads has a bound too
_WAIT_SECONDS = 60  # for room
_SILENCE_SECONDS = 20
_ARRIVAL_SECONDS = 300
_HOW = "Send the document as the multipart field `file`, as `curl -F file=@contract.pdf` does."

_FIELDS = {
    "file": {"type": "string", "format": "binary"},
    "encoding": {"type": "string", "description": "Of a text file that does not state its own, such as cp1250"},
}
OPENAPI: Final = {
    "requestBody": {
        "required": True,
        "content": {"multipart/form-data": {"schema": {"type": "object", "properties": _FIELDS, "required": ["file"]}}},
    }
}


@dataclass(frozen=True, slots=True)
class SentFile:
    name: str
    content: bytes
    declared_type: str
    encoding: str | None


class TooSlowError(InvalidError):
    status = 408
    code = "upload_timeout"


async def sent_file(request: Request) -> AsyncIterator[SentFile]:
    """A route's dependency. The file has its room until the route has answered."""
    grant = await service(request, Guard).authorize(request, "chat:use")
    async with room_for_upload(request, grant.org_id):
        yield await read_form(request)


@asynccontextmanager
async def room_for_upload(request: Request, org_id: str) -> AsyncIterator[None]:
    """To be entered before the body is read. One that does not state its length may be of the largest."""
    stated = None if "transfer-encoding" in request.headers else request.headers.get("content-length")
    if (size := int(stated or _MAX_FORM_BYTES)) > _MAX_FORM_BYTES:
        raise too_large()
    room = service(request, Documents).arriving.holding(org_id, max(size, _LEAST_ROOM), patience=_WAIT_SECONDS)
    async with AsyncExitStack() as stack:
        try:
            await stack.enter_async_context(room)
        except TimeoutError:
            message = "Too many uploads are under way. Send this one again when others have ended."
            raise RateLimitedError(message, headers={"retry-after": "5"}) from None
        yield


async def parse_form(request: Request) -> FormData:
    if not request.headers.get("content-type", "").lower().startswith("multipart/form-data"):
        raise InvalidError(_HOW, field="file")
    parser = MultiPartParser(request.headers, _limited(request), max_files=1, max_fields=10)
    parser.spool_max_size = _MAX_FORM_BYTES  # so that it never lies on a disk unencrypted
    try:
        async with asyncio.timeout(_ARRIVAL_SECONDS):
            return await parser.parse()
    except TimeoutError:
        message = f"The upload stalled for {_SILENCE_SECONDS} s, or took over {_ARRIVAL_SECONDS} s. Send it again."
        raise TooSlowError(message, field="file", headers={"connection": "close"}) from None
    except (MultiPartException, ValueError, ClientDisconnect):
        raise InvalidError(f"The form cannot be read, or holds more than one file. {_HOW}", field="file") from None


async def read_form(request: Request) -> SentFile:
    form = await parse_form(request)
    try:
        file, encoding = form.get("file"), form.get("encoding")
        if not isinstance(file, UploadFile):
            raise InvalidError(_HOW, field="file")
        chosen = encoding.encode("ascii", "replace").decode() if isinstance(encoding, str) else None
        return SentFile(file.filename or "", await file.read(), file.content_type or "", chosen)
    finally:
        await form.close()


async def _limited(request: Request) -> AsyncGenerator[bytes, None]:
    size, pieces = 0, request.stream()
    while True:
        async with asyncio.timeout(_SILENCE_SECONDS):
            piece = await anext(pieces, None)
        if piece is None:
            return
        size += len(piece)
        if size > _MAX_FORM_BYTES:
            raise too_large()
        yield piece
