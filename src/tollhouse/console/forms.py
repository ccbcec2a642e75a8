"""Reads what a form or a query string sent into the API's own input models."""

from collections.abc import Mapping
from typing import Any, TypeVar

from pydantic import BaseModel, ValidationError
from starlette.datastructures import ImmutableMultiDict

from tollhouse.errors import InvalidError

Model = TypeVar("Model", bound=BaseModel)


class Form:
    def __init__(self, sent: ImmutableMultiDict[str, Any]) -> None:
        self.sent = sent

    def __contains__(self, name: str) -> bool:
        return name in self.sent

    def many(self, name: str) -> list[str]:
        texts = [value.replace("\r\n", "\n") for value in self.sent.getlist(name) if isinstance(value, str)]
        if any("\0" in text for text in texts):
            raise InvalidError(f"{name}: must not hold a NUL character.", field=name)
        return texts

    def text(self, name: str) -> str:
        return next(iter(self.many(name)), "")

    def optional(self, name: str) -> str | None:
        return text if (text := self.text(name)).strip() else None

    def filled(self, name: str) -> list[str]:
        return [text for text in self.many(name) if text.strip()]

    def group(self, prefix: str) -> dict[str, Any]:
        """The fields `prefix.KEY` that were filled in. A name that ends in [] is a list."""
        names = [name for name in self.sent if name.startswith(f"{prefix}.") and self.filled(name)]
        return {
            name[len(prefix) + 1 :].removesuffix("[]"): self.filled(name) if name.endswith("[]") else self.text(name)
            for name in names
        }

    def rows(self, prefix: str, *columns: str) -> list[dict[str, str]]:
        """A list that people add rows to, with the fields `prefix.COLUMN`."""
        cells = zip(*(self.many(f"{prefix}.{column}") for column in columns), strict=False)
        return [dict(zip(columns, row, strict=True)) for row in cells]

    def read(self, model: type[Model], /, *names: str, **others: Any) -> Model:
        """`names` go as they were typed, if the form had them."""
        return validated(model, {name: self.text(name) for name in names if name in self} | others)


def validated(model: type[Model], fields: Mapping[str, Any]) -> Model:
    try:
        return model.model_validate(fields)
    except ValidationError as error:
        fault = error.errors()[0]
        field = ".".join(map(str, fault["loc"]))
        is_blank = fault["type"] == "missing" or fault["input"] in ("", [])
        reason = "is required" if is_blank else fault["msg"].removeprefix("Value error, ").rstrip(".")
        reason = reason.removeprefix("String ").removeprefix("Value ").removeprefix("Input ")
        raise InvalidError(f"{field}: {reason}." if field else f"{reason}.", field=field or None) from None
