"""Base models and field types for the management API."""

import math
import unicodedata
from typing import Annotated, Any

from pydantic import AfterValidator, BaseModel, BeforeValidator, ConfigDict, Field, field_validator

from tollhouse import typed

_MAX_DEPTH = 32


class Input(BaseModel):
    """A request's body. A misspelt field is refused, so that nothing is silently lost."""

    model_config = ConfigDict(extra="forbid")

    @field_validator("*", mode="before")
    @classmethod
    def _storable(cls, value: Any) -> Any:
        _check_storable(value, _MAX_DEPTH)
        return value

    def given(self) -> dict[str, Any]:
        """The fields that the request set, for a PATCH."""
        return {name: getattr(self, name) for name in self.model_fields_set}


class Output(BaseModel):
    model_config = ConfigDict(from_attributes=True)


def _check_storable(value: object, depth: int) -> None:
    """JSON can spell things that a database cannot store."""
    if isinstance(value, str):
        if "\0" in value or any("\ud800" <= c <= "\udfff" for c in ("" if value.isascii() else value)):
            raise ValueError("must be valid Unicode text with no NUL character")
    elif isinstance(value, float) and not math.isfinite(value):
        raise ValueError("must be a finite number")
    elif isinstance(value, dict | list):
        if depth == 0:
            raise ValueError(f"must not be nested more than {_MAX_DEPTH} levels deep")
        for item in (*value, *value.values()) if isinstance(value, dict) else value:
            _check_storable(item, depth - 1)


def _tidy(value: object) -> object:
    return typed.trimmed(value) if isinstance(value, str) else value


def _one_line(text: str) -> str:
    if any(unicodedata.category(c) in ("Cc", "Zl", "Zp") for c in text):
        raise ValueError("must be one line of text")
    return unicodedata.normalize("NFC", text)


def _slug(text: str) -> str:
    if typed.slug_of(text) != text.lower():
        example = typed.slug_of(text) or "acme-eu"
        raise ValueError(f"must be letters and digits joined by single hyphens, such as {example}")
    return text.lower()


Trimmed = BeforeValidator(_tidy)
Name = Annotated[str, Field(min_length=1, max_length=200), Trimmed, AfterValidator(_one_line)]
Slug = Annotated[str, Field(min_length=1, max_length=63), Trimmed, AfterValidator(_slug)]
Flag = Annotated[bool, BeforeValidator(typed.flag)]
