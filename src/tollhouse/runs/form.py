"""Reads the form that a document arrives in."""

from collections.abc import AsyncGenerator
from dataclasses import dataclass
from typing import Final

from starlette.datastructures import UploadFile
from starlette.formparsers import MultiPartException, MultiPartParser
from starlette.requests import ClientDisconnect, Request

from tollhouse.errors import InvalidError
from tollhouse.runs.documents import too_large
from tollhouse.runs.parsing.contract import MAX_BYTES

_MAX_FORM_BYTES = MAX_BYTES + 64 * 1024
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


async def read_form(request: Request) -> SentFile:
    if not request.headers.get("content-type", "").lower().startswith("multipart/form-data"):
        raise InvalidError(_HOW, field="file")
    parser = MultiPartParser(request.headers, _limited(request), max_files=1, max_fields=10)
    parser.spool_max_size = _MAX_FORM_BYTES  # so that it never lies on a disk unencrypted
    try:
        form = await parser.parse()
    except (MultiPartException, ValueError, ClientDisconnect):
        raise InvalidError(f"The form cannot be read, or holds more than one file. {_HOW}", field="file") from None
    try:
        file, encoding = form.get("file"), form.get("encoding")
        if not isinstance(file, UploadFile):
            raise InvalidError(_HOW, field="file")
        chosen = encoding.encode("ascii", "replace").decode() if isinstance(encoding, str) else None
        return SentFile(file.filename or "", await file.read(), file.content_type or "", chosen)
    finally:
        await form.close()


async def _limited(request: Request) -> AsyncGenerator[bytes, None]:
    if int(request.headers.get("content-length", 0)) > _MAX_FORM_BYTES:
        raise too_large()
    size = 0
    async for piece in request.stream():
        size += len(piece)
        if size > _MAX_FORM_BYTES:
            raise too_large()
        yield piece
