"""What the chat route takes and gives."""

from typing import Annotated

from pydantic import AfterValidator, AliasChoices, Field

from tollhouse import typed
from tollhouse.metering.fields import Dollars
from tollhouse.routing.resolve import MAX_NAME_LENGTH
from tollhouse.web.schemas import Flag, Input, Output


def _said(text: str) -> str:
    if not text.strip():
        raise ValueError("must not be empty")
    return text


def _name_or_none(text: str) -> str | None:
    if not (name := typed.trimmed(text)).isprintable():
        raise ValueError("must be one line of text")
    return name or None


_Reference = Annotated[str, Field(max_length=MAX_NAME_LENGTH), AfterValidator(_name_or_none)]


class Question(Input):
    message: Annotated[str, AfterValidator(_said)]
    conversation_id: _Reference | None = None
    model_id: Annotated[_Reference | None, Field(validation_alias=AliasChoices("modelId", "model_id", "model"))] = None
    stream: Flag = False


class Usage(Output):
    input_tokens: int
    output_tokens: int
    total_tokens: int
    cache_read_tokens: int
    cache_write_tokens: int
    reasoning_tokens: int


class ModelWarning(Output):
    failed_model: str
    fallback_model: str
    message: str


class Answer(Output):
    conversation_id: str
    content: str
    model: str
    provider: str
    usage: Usage
    cost: Dollars | None
    request_id: str
    warnings: list[str]
    model_warning: ModelWarning | None
