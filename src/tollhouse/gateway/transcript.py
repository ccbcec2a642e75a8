"""For callers inside the process, which speak Chat Completions to the pipeline and want the answer's text."""

from collections.abc import Awaitable, Callable
from math import ceil

import msgspec

from tollhouse.errors import ApiError
from tollhouse.wire.errors import ErrorClass, GatewayError, nonsense
from tollhouse.wire.sse import EventSplitter, data_of

_CLASSES = {kind.value: kind for kind in ErrorClass}


class _Text(msgspec.Struct):
    content: str | list[dict[str, object]] | None = None
    refusal: str | None = None


class _Choice(msgspec.Struct):
    message: _Text | None = None
    delta: _Text | None = None
    finish_reason: str | None = None


class _Answer(msgspec.Struct):
    choices: list[_Choice] | None = None
    error: dict[str, object] | None = None


class Transcript:
    """A sink that keeps the text, and hands each piece of it to `on_text`."""

    def __init__(self, *, is_stream: bool = False, on_text: Callable[[str], Awaitable[None]] | None = None) -> None:
        self.pieces: list[str] = []
        self.finish_reason: str | None = None
        self._splitter = EventSplitter() if is_stream else None
        self._on_text = on_text
        self._error: GatewayError | None = None

    def text(self) -> str:
        """Raises the error that the answer ended in."""
        if self._error:
            raise self._error
        return "".join(self.pieces)

    @property
    def is_cut_off(self) -> bool:
        return self.finish_reason in ("length", "model_length")

    async def write(self, data: bytes) -> None:
        for payload in map(data_of, self._splitter.feed(data)) if self._splitter else [data]:
            if payload not in (b"", b"[DONE]") and (piece := self._read(payload)):
                self.pieces.append(piece)
                if self._on_text:
                    await self._on_text(piece)

    async def end(self, data: bytes) -> None:
        await self.write(data + b"\n\n")

    def _read(self, payload: bytes) -> str:
        try:
            answer = msgspec.json.decode(payload, type=_Answer)
        except (ValueError, RecursionError):
            self._error = self._error or nonsense("it is not a chat completion")
            return ""
        if answer.error:
            kind = _CLASSES.get(str(answer.error.get("code")), ErrorClass.PROVIDER_UNAVAILABLE)
            self._error = GatewayError(kind, str(answer.error.get("message")))
        if not answer.choices:
            return ""
        choice = answer.choices[0]
        self.finish_reason = choice.finish_reason or self.finish_reason
        said = choice.message or choice.delta or _Text()
        content = said.content or said.refusal or ""
        return content if isinstance(content, str) else "".join(str(part.get("text", "")) for part in content)


class CallFailedError(ApiError):
    """A model call's failure, as a management route answers it."""

    def __init__(self, error: GatewayError) -> None:
        headers = {**error.headers, "x-tollhouse-error": error.kind.value}
        if error.retry_after is not None:
            headers["retry-after"] = str(ceil(error.retry_after))
        super().__init__(error.message, code=error.kind.value, headers=headers)
        self.status = error.status
