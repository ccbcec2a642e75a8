"""Provider data that only its issuer can read, such as thinking signatures.

The gateway keeps no state, so the data travels through the client with its issuer's name on it. Clients store these
strings in their histories: the layout is a stored format, and `MARK` holds its version.
"""

import base64
import re
from enum import StrEnum

from msgspec import Struct

from tollhouse.ids import random_bits

MARK = "tollhouse1_"
MARK_BYTES = MARK.encode()
ANTHROPIC = "anthropic"

_SEALED = re.compile(rf"{MARK}([a-z0-9-]+)_([srt])(.*)", re.DOTALL)


class Form(StrEnum):
    SIGNATURE = "s"  # of the reasoning or tool call that carries it
    REDACTED = "r"  # reasoning with no readable text
    TEXT_SIGNATURE = "t"  # of the answer's text


class Opaque(Struct, frozen=True):
    issuer: str
    data: str = ""
    form: Form = Form.SIGNATURE


def seal(opaque: Opaque) -> str:
    return f"{MARK}{opaque.issuer}_{opaque.form}{opaque.data}"


def unseal(text: str | None) -> Opaque | None:
    match = _SEALED.fullmatch(text or "")
    return Opaque(match[1], match[3], Form(match[2])) if match else None


def seal_id(call_id: str, opaque: Opaque | None) -> str:
    """Put a tool call's signature in its id, the one thing that every client sends back."""
    if opaque is None:
        return call_id
    data = base64.urlsafe_b64encode(opaque.data.encode()).decode().rstrip("=")
    return f"{call_id}__{seal(Opaque(opaque.issuer, data))}"


def unseal_id(sealed_id: str) -> tuple[str, Opaque | None]:
    call_id, mark, rest = sealed_id.partition(f"__{MARK}")
    if not mark or not (opaque := unseal(MARK + rest)):
        return call_id, None
    try:
        return call_id, Opaque(opaque.issuer, base64.urlsafe_b64decode(opaque.data + "==").decode())
    except ValueError:  # a client cut the id short
        return call_id, None


def bare_id(sealed_id: str) -> str:
    return sealed_id.partition(f"__{MARK}")[0]


def new_id(prefix: str) -> str:
    return f"{prefix}{random_bits(96):024x}"
