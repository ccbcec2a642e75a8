"""JSON that is decoded no further than needed."""

from collections.abc import Mapping
from itertools import chain
from typing import Any, TypeVar

import msgspec
from msgspec import Raw
from msgspec.json import Decoder

from tollhouse.wire.errors import invalid

Json = dict[str, Any]
T = TypeVar("T")

encode = msgspec.json.Encoder().encode
decode = Decoder().decode
UNREADABLE = (msgspec.DecodeError, UnicodeDecodeError, RecursionError)

_FEW = 1_000
_NESTS = (dict, list)


def as_text(value: object) -> str:
    return encode(value).decode()


def present(**fields: Any) -> Json:
    """An object of the fields that have a value."""
    return {name: value for name, value in fields.items() if value is not None}


def has_more(text: bytes, characters: bytes, limit: int) -> bool:
    """Whether the characters occur more than `limit` times in all."""
    if len(text) <= limit:
        return False
    if len(text) > 4 * _FEW:  # find() crosses prose or an image many times faster than count()
        found = 0
        for character in characters:
            position = 0
            while found <= min(limit, _FEW) and (position := text.find(character, position) + 1):
                found += 1
        if found > limit or found <= _FEW:
            return found > limit
    return sum(map(text.count, characters)) > limit


def nests_deeper(value: object, limit: int) -> bool:
    level: list[Any] = [value]
    for _ in range(limit + 1):
        containers = [node.values() if type(node) is dict else node for node in level if isinstance(node, _NESTS)]
        if not containers:
            return False
        level = [*chain.from_iterable(containers)]
    return True


class Fields:
    """The top level of a request, to be patched. A value stays text until it is asked for."""

    __slots__ = ("raw",)

    def __init__(self, raw: Mapping[str, Raw]) -> None:
        self.raw = dict(raw)

    def __contains__(self, name: str) -> bool:
        return name in self.raw

    def __setitem__(self, name: str, value: object) -> None:
        self.raw[name] = Raw(encode(value))

    def get(self, name: str) -> Any:
        return field_value(self.raw, name)

    def mapping(self, name: str) -> Json:
        """The object under `name`; an empty one if it is absent."""
        value = self.get(name)
        if not isinstance(value, dict | None):
            raise invalid(f"`{name}` must be an object.", name)
        return value or {}

    def objects(self, name: str) -> list[Json]:
        """The list of objects under `name`; an empty one if it is absent."""
        value = self.get(name) or []
        if not isinstance(value, list) or not all(isinstance(item, dict) for item in value):
            raise invalid(f"`{name}` must be a list of objects.", name)
        return value

    def put(self, name: str, value: object) -> None:
        """Set a field, or remove it if the value is None."""
        if value is None:
            self.raw.pop(name, None)
        else:
            self[name] = value

    def prepend(self, name: str, item: object) -> None:
        """Put an item at the head of a list without decoding the rest."""
        rest = bytes(self.raw[name])[1:].lstrip()
        self.raw[name] = Raw(b"[" + encode(item) + (b"" if rest.startswith(b"]") else b",") + rest)

    def read(self, decoder: Decoder[T]) -> T:
        try:
            return decoder.decode(self.body())
        except msgspec.DecodeError as error:
            raise invalid(f"The request is not valid: {error}.") from None

    def body(self) -> bytes:
        return encode(self.raw)


def field_value(fields: Mapping[str, Raw], name: str) -> Any:
    raw = fields.get(name)
    try:
        return None if raw is None else decode(raw)
    except msgspec.DecodeError as error:
        raise invalid(f"`{name}` is not valid: {error}.", name) from None


def objects_in(value: object) -> list[Json]:
    """The objects of what should be a list. Whatever else a caller put there is for the provider to refuse."""
    return [item for item in value if isinstance(item, dict)] if isinstance(value, list) else []
