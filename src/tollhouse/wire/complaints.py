"""What a provider said went wrong, read from any of the shapes that error bodies take."""

import html
import math
import re
import time
from collections.abc import Mapping
from email.utils import parsedate_to_datetime
from typing import Any

from msgspec import Struct

from tollhouse.wire.jsontext import UNREADABLE, as_text, decode

_MOST_BODY_BYTES = 1024 * 1024
_MOST_MESSAGE_CHARS = 2_000
_CODE_KEYS = ("code", "type", "status", "reason", "error_code", "error_type", "__type")
_MARKUP = re.compile(r"<(?:script|style)\b.*|<[^<>]*>", re.DOTALL | re.IGNORECASE)


class Complaint(Struct):
    message: str = ""
    codes: set[str] = set()  # every code, type and reason given, in lower case
    status: int | None = None  # an HTTP status that the body names
    param: str | None = None
    retry_after: float | None = None
    is_json: bool = False


def read_complaint(headers: Mapping[str, str], body: bytes) -> Complaint:
    complaint = Complaint(retry_after=_retry_after(headers))
    if error_type := headers.get("x-amzn-errortype"):
        complaint.codes.add(error_type.partition(":")[0].lower())
    try:
        document = decode(body[:_MOST_BODY_BYTES])
    except UNREADABLE:
        text = body[: 4 * _MOST_MESSAGE_CHARS].decode(errors="replace")
        is_page = text.lstrip().startswith("<")
        complaint.message = " ".join((html.unescape(_MARKUP.sub(" ", text)) if is_page else text).split())
    else:
        complaint.is_json = True
        _read(document, complaint, depth=0)
    complaint.message = _shortened(complaint.message)
    return complaint


def _read(node: Any, complaint: Complaint, depth: int) -> None:
    """The innermost message wins: a router's own says only that its provider failed."""
    if isinstance(node, list) and node:
        node = node[0]
    if isinstance(node, str):
        complaint.message = node or complaint.message
    if not isinstance(node, dict) or depth > 4:
        return
    complaint.codes |= {str(node[key]).lower() for key in _CODE_KEYS if isinstance(node.get(key), str | int)}
    for key in ("code", "status", "status_code", "originalStatusCode"):
        if re.fullmatch(r"[45][0-9][0-9]", str(node.get(key))):
            complaint.status = int(node[key])
    if isinstance(node.get("param"), str):
        complaint.param = node["param"][:200]
    if message := node.get("message") or node.get("Message") or node.get("detail"):
        complaint.message = message if isinstance(message, str) else as_text(message)
    _read_details(node.get("details"), complaint)
    _read(node.get("error") or node.get("innererror"), complaint, depth + 1)
    if isinstance(metadata := node.get("metadata"), dict):
        if metadata.get("flagged_input") or metadata.get("reasons"):
            complaint.codes.add("moderation")
        _read(_decoded(metadata.get("raw")), complaint, depth + 1)


def _read_details(details: Any, complaint: Complaint) -> None:
    for detail in details if isinstance(details, list) else [details]:
        if not isinstance(detail, dict):
            continue
        complaint.codes |= {detail[key].lower() for key in _CODE_KEYS if isinstance(detail.get(key), str)}
        if "PerDay" in str(detail.get("violations")):
            complaint.codes.add("daily_quota")
        if complaint.retry_after is None:
            complaint.retry_after = _seconds(str(detail.get("retryDelay")).removesuffix("s"))


def _decoded(raw: Any) -> Any:
    try:
        return decode(raw) if isinstance(raw, str) else raw
    except UNREADABLE:
        return raw


def _shortened(message: str) -> str:
    if len(message) <= _MOST_MESSAGE_CHARS:
        return message
    # Cut between words: half of an echoed secret would no longer be recognised and removed.
    return message[:_MOST_MESSAGE_CHARS].rpartition(" ")[0] + " ..."


def _retry_after(headers: Mapping[str, str]) -> float | None:
    if (milliseconds := _seconds(headers.get("retry-after-ms", ""))) is not None:
        return milliseconds / 1000
    value = headers.get("retry-after", "")
    try:
        return max(0.0, parsedate_to_datetime(value).timestamp() - time.time())
    except (ValueError, OverflowError):
        return _seconds(value)


def _seconds(text: str) -> float | None:
    try:
        value = float(text)
    except ValueError:
        return None
    return value if math.isfinite(value) and value >= 0 else None
