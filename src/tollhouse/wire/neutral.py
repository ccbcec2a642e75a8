"""The form that a request and its reply take between two wire formats."""

from enum import StrEnum
from typing import Literal

from msgspec import Struct, field

from tollhouse.wire.jsontext import Json
from tollhouse.wire.opaque import Opaque
from tollhouse.wire.usage import Usage

Role = Literal["system", "user", "assistant"]
CacheMark = Literal["5m", "1h"]  # the prompt is cached up to and including what carries the mark


class Text(Struct):
    text: str
    cache: CacheMark | None = None


class Media(Struct):
    """An attachment, held as base64 or named by a URL."""

    kind: Literal["image", "document", "audio", "video"]
    media_type: str | None = None
    data: str | None = None
    url: str | None = None
    name: str | None = None
    detail: str | None = None
    cache: CacheMark | None = None

    def as_url(self) -> str:
        return self.url or f"data:{self.media_type};base64,{self.data}"


class Reasoning(Struct):
    text: str = ""
    opaque: Opaque | None = None


class ToolKind(StrEnum):
    """How the caller sees a tool. Providers see every kind as a function."""

    FUNCTION = "function"
    FREE_TEXT = "custom"
    SEARCH = "tool_search"
    LEGACY = "legacy_function"  # from Chat's `functions`, which came before `tools`


class ToolCall(Struct):
    id: str
    name: str
    arguments: str = ""  # JSON text; for a free-text tool, {"input": text}
    opaque: Opaque | None = None
    kind: ToolKind = ToolKind.FUNCTION
    namespace: str | None = None
    cache: CacheMark | None = None


class ToolResult(Struct):
    call_id: str
    content: list[Text | Media]
    is_error: bool = False
    cache: CacheMark | None = None


Part = Text | Media | Reasoning | ToolCall | ToolResult
ReplyPart = Text | Reasoning | ToolCall


class Turn(Struct):
    role: Role
    parts: list[Part]


class Tool(Struct):
    name: str
    description: str | None = None
    schema: Json | None = None
    is_strict: bool = False
    kind: ToolKind = ToolKind.FUNCTION
    namespace: str | None = None
    cache: CacheMark | None = None


class ToolChoice(Struct):
    mode: Literal["auto", "none", "required"]
    name: str | None = None  # with "required", the one tool to call


class Output(Struct):
    """The answer is to be JSON."""

    schema: Json | None = None
    name: str | None = None
    description: str | None = None
    is_strict: bool = False


class Thinking(Struct, frozen=True):
    """How much to reason. With no effort and no budget, the model decides."""

    effort: str | None = None  # "none" switches reasoning off
    budget: int | None = None
    is_implied: bool = False  # an effort came alone, which does not switch Claude's thinking on


NO_THINKING = Thinking("none")


class Controls(Struct):
    """The parameters that models are particular about."""

    temperature: float | None = None
    top_p: float | None = None
    max_tokens: int | None = None
    thinking: Thinking | None = None
    forces_tool: bool = False


class Prompt(Struct):
    turns: list[Turn] = []
    system: list[Text] = []  # fitting moves the leading system turns here
    tools: list[Tool] = []
    tool_choice: ToolChoice | None = None
    parallel_tools: bool | None = None
    output: Output | None = None
    controls: Controls = field(default_factory=Controls)
    options: Json = {}  # the other parameters, under their Chat names; a writer takes out those it can send
    shows_reasoning: bool = False  # the caller asked to read it
    stream: bool = False

    def take(self, *names: str) -> Json:
        return {name: self.options.pop(name) for name in names if name in self.options}


class Finish(StrEnum):
    STOP = "stop"
    TOOL_CALLS = "tool_calls"
    LENGTH = "length"
    FILTERED = "content_filter"


class Reply(Struct):
    model: str
    parts: list[ReplyPart]
    finish: Finish
    usage: Usage
