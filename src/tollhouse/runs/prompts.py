"""How a document and a question are put to a model. All that the questions share comes first, so it can be cached."""

from base64 import b64encode
from enum import Enum, auto
from typing import Any

import msgspec

from tollhouse.gateway.targets import profile_of
from tollhouse.routing.plan import Route
from tollhouse.runs.documents import Document
from tollhouse.runs.operations import Operation
from tollhouse.runs.parsing.contract import PDF
from tollhouse.wire.jsontext import Json, as_text
from tollhouse.wire.schemas import fits_strict_mode


class Form(Enum):
    TEXT = auto()
    INLINE = auto()  # the file itself, in the request
    UPLOADED = auto()  # the file at the provider, by a signed URL


class Enforcement(Enum):
    SCHEMA = auto()  # the provider's structured output
    JSON_MODE = auto()
    WORDS = auto()  # the prompt alone, which leaves all before the cache mark the same


def form_for(route: Route, document: Document) -> Form | None:
    """None if the model can read neither the file nor any text of it."""
    profile = profile_of(route)
    if document.media_type.startswith("image/"):
        reads_file = profile.supports_images
    else:
        reads_file = profile.supports_pdf if document.media_type == PDF else profile.supports_file_upload
    if reads_file:
        return Form.UPLOADED if profile.supports_file_upload else Form.INLINE
    return Form.TEXT if document.has_text else None


def unreadable(route: Route, document: Document) -> str:
    if document.media_type == PDF:
        cause = f"The PDF has no text (it is a scan), and {route.model} cannot read PDFs"
    else:
        cause = f"The document is an image, and {route.model} cannot read images"
    return f"{cause}. Name a model that can in the orchestrator's model_by_media_type, or run OCR on it first."


def text_part(text: bytes) -> Json:
    return {"type": "text", "text": f"<document>\n{text.decode()}\n</document>"}


def inline_part(media_type: str, content: bytes) -> Json:
    url = f"data:{media_type};base64,{b64encode(content).decode()}"
    if media_type == PDF:
        return {"type": "file", "file": {"filename": "document.pdf", "file_data": url}}
    return link_part(media_type, url)


def link_part(media_type: str, url: str) -> Json:
    if media_type.startswith("image/"):
        return {"type": "image_url", "image_url": {"url": url}}
    return {"type": "document_url", "document_url": url}


def request_body(
    model: str, document: Json, operation: Operation, enforcement: Enforcement, *, is_cached: bool
) -> bytes:
    """A Chat Completions request. The orchestrator's system prompt is the pipeline's to add."""
    question, schema = operation.prompt, operation.wanted_schema()
    body: dict[str, Any] = {"model": model}
    is_object = schema is not None and schema.get("type") == "object"  # providers enforce nothing else
    if schema and is_object and enforcement is Enforcement.SCHEMA:
        wanted = {"name": operation.type, "schema": schema, "strict": fits_strict_mode(schema)}
        body["response_format"] = {"type": "json_schema", "json_schema": wanted}
    elif schema:
        question += f"\n\nAnswer with JSON alone, with no prose and no code fence. Its schema is:\n{as_text(schema)}"
        if is_object and enforcement is Enforcement.JSON_MODE:
            body["response_format"] = {"type": "json_object"}
    marked = document | {"cache_control": {"type": "ephemeral"}} if is_cached else document
    body["messages"] = [{"role": "user", "content": [marked, {"type": "text", "text": question}]}]
    return msgspec.json.encode(body)
