"""What the server and its child process say to each other, and the limits that the child works under."""

from typing import Any, Final

from msgspec import Struct

MAX_BYTES: Final = 30 * 1024 * 1024  # of a file, and of the text in it
MAX_UNPACKED_BYTES: Final = 100 * 1024 * 1024
MAX_PAGES: Final = 5000
MAX_MEMORY_BYTES: Final = 1536 * 1024 * 1024
MAX_SECONDS: Final = 30

PDF: Final = "application/pdf"
DOCX: Final = "application/vnd.openxmlformats-officedocument.wordprocessingml.document"


class RefusedError(Exception):
    """Its arguments are an error code and a message that names the cause."""


class ReadFile(Struct, tag=True):
    name: str
    content: bytes
    declared_type: str
    encoding: str | None


class CheckSchemas(Struct, tag=True):
    schemas: dict[str, dict[str, Any]]  # by the operation's name


class CheckOutput(Struct, tag=True):
    schema: dict[str, Any]
    output: bytes  # JSON


class Reading(Struct):
    media_type: str = ""
    text: str = ""
    pages: int | None = None
    encoding: str | None = None
    warnings: list[str] = []


Task = ReadFile | CheckSchemas | CheckOutput
Outcome = Reading | tuple[str, str]  # or the arguments of a RefusedError
