"""Where a reader puts a reply as it arrives: counted, folded into parts, or written out as a door's stream."""

from tollhouse.wire.errors import ErrorClass, GatewayError, nonsense
from tollhouse.wire.jsontext import encode
from tollhouse.wire.neutral import Finish, Reasoning, ReplyPart, Text, ToolCall
from tollhouse.wire.opaque import Form, Opaque
from tollhouse.wire.usage import Usage

MAX_HELD_BYTES = 64 * 1024 * 1024

_BYTES_PER_OBJECT = 64


class Sink:
    """Keeps only the answer's size, which is all that a reply in the caller's own format needs."""

    keeps_content = False

    def __init__(self) -> None:
        self.size = 0
        self.has_content = False
        self._held = 0

    def hold(self, size: int) -> None:
        """Account for something that stays in memory until the reply ends, which an endless one must not fill."""
        self._held += size + _BYTES_PER_OBJECT
        if self._held > MAX_HELD_BYTES:
            raise nonsense(f"translating it takes more than {MAX_HELD_BYTES:,} bytes")

    def start(self, model: str, usage: Usage | None) -> None:
        """The reply has begun. Some formats give the input's usage now."""

    def text(self, text: str) -> None:
        self.size += len(text)
        self.has_content = True

    def reasoning(self, text: str) -> None:
        self.text(text)

    def opaque(self, opaque: Opaque) -> None:
        """Close the reasoning so far, which may be empty, with its signature."""
        self.has_content = True

    def call(self, call: ToolCall) -> None:
        self.text(call.name)

    def arguments(self, fragment: str) -> None:
        self.text(fragment)

    def close(self) -> None:
        """The open part is complete."""

    def aside(self) -> None:
        """The provider's own work, such as a search that it ran. Only a caller of the same format sees it."""
        self.has_content |= not self.keeps_content

    def foreign(self, what: str) -> None:
        """Content that the neutral form has no place for."""
        self.has_content = True

    def end(self, finish: Finish, usage: Usage) -> None:
        """The reply is complete."""


class Folder(Sink):
    """Folds a reply into parts, one open at a time."""

    keeps_content = True
    keeps_text = True  # False for a stream that does not repeat the answer's text at its end

    def __init__(self, issuer: str) -> None:
        super().__init__()
        self.issuer = issuer
        self.parts: list[ReplyPart] = []
        self.open: ReplyPart | None = None
        self._pieces: list[str] = []

    def text(self, text: str) -> None:
        if type(self.open) is not Text:
            self._begin(Text(""))
        if self.keeps_text:
            self._add(text)
        else:
            self.size += len(text)
            self.grew(text)

    def reasoning(self, text: str) -> None:
        if type(self.open) is not Reasoning:
            self._begin(Reasoning(opaque=Opaque(self.issuer)))
        self._add(text)

    def opaque(self, opaque: Opaque) -> None:
        self.hold(len(opaque.data))
        if isinstance(self.open, Reasoning) and opaque.form is Form.SIGNATURE:
            self.open.opaque = opaque
        else:
            self._begin(Reasoning(opaque=opaque))
        self.close()

    def call(self, call: ToolCall) -> None:
        self.hold(len(call.id) + len(call.name) + len(call.opaque.data if call.opaque else ""))
        self._begin(call)

    def arguments(self, fragment: str) -> None:
        if type(self.open) is not ToolCall:
            raise nonsense("arguments came for a tool call that is not open")
        self._add(fragment)

    def close(self) -> None:
        if (part := self.open) is None:
            return
        if isinstance(part, ToolCall):
            if not any(piece.strip() for piece in self._pieces):
                self._add("{}")
            part.arguments = "".join(self._pieces)
        else:
            part.text = "".join(self._pieces)
        self.open = None
        self._pieces.clear()
        self.closed(part)

    def foreign(self, what: str) -> None:
        message = f"The model answered with {what}, which this API cannot carry. Use a model that answers in text."
        raise GatewayError(ErrorClass.INVALID_REQUEST, message)

    def end(self, finish: Finish, usage: Usage) -> None:
        self.close()

    def opened(self, part: ReplyPart) -> None:
        """A part has begun, still empty."""

    def grew(self, piece: str) -> None:
        """The open part has a new piece."""

    def closed(self, part: ReplyPart) -> None:
        """A part is complete."""

    def _begin(self, part: ReplyPart) -> None:
        self.close()
        self.open = part
        self.parts.append(part)
        self.has_content = True
        self.size += 1
        self.hold(0)
        self.opened(part)

    def _add(self, piece: str) -> None:
        self.size += len(piece)
        self.hold(len(piece))
        self._pieces.append(piece)
        self.grew(piece)


class StreamWriter(Folder):
    """Writes a door's events to `out`. A delta, by far the commonest, is a string between two fixed runs of bytes."""

    def __init__(self, issuer: str) -> None:
        super().__init__(issuer)
        self.out: list[bytes] = []
        self.before: bytes | None = None  # None while a part's pieces are not to be sent
        self.after = b""

    def grew(self, piece: str) -> None:
        if self.before is not None:
            self.out += (self.before, encode(piece), self.after)

    def fail(self, error: GatewayError) -> None:
        """End the stream with the door's own error."""
        raise NotImplementedError
