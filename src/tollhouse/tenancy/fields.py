"""Field types for people, organizations and keys, which take values as people type them."""

import difflib
import re
import unicodedata
from collections.abc import Collection
from datetime import UTC, datetime
from functools import cache
from importlib.resources import files
from typing import Annotated, Any, ClassVar
from urllib.parse import urlsplit

from pydantic import (
    AfterValidator,
    BeforeValidator,
    Field,
    TypeAdapter,
    ValidationError,
    ValidationInfo,
    field_validator,
)

from tollhouse import typed
from tollhouse.errors import StartupError
from tollhouse.storage.tables import now
from tollhouse.tenancy.permissions import ALL_PERMISSIONS, expand
from tollhouse.web.schemas import Input, Name, Trimmed

_EMAIL = re.compile(r"""[^\s@<>()\[\],;:\\"]{1,64}@[^\W_][\w-]*(\.[^\W_][\w-]*)*""")


class Patch(Input):
    """A field that is left out stays as it is. Only those in `clearable` can be set to null."""

    clearable: ClassVar[frozenset[str]] = frozenset()

    @field_validator("*")
    @classmethod
    def _not_null(cls, value: Any, info: ValidationInfo) -> Any:
        if value is None and info.field_name not in cls.clearable:
            raise ValueError("must not be null; leave it out to keep its value")
        return value

    def apply_to(self, row: object, *, but: Collection[str] = ()) -> None:
        for name, value in self.given().items():
            if name not in but:
                setattr(row, name, value)


def checked(kind: Any, value: str, source: str) -> str:
    """For a value from the environment or the command line."""
    try:
        return TypeAdapter[str](kind).validate_python(value)
    except ValidationError as error:
        raise StartupError(f"{source}: {error.errors()[0]['msg'].removeprefix('Value error, ')}.") from None


def is_id(text: str) -> bool:
    return bool(re.fullmatch(r"[0-9a-f]{8}(-[0-9a-f]{4}){3}-[0-9a-f]{12}", text.lower()))


def split_at_commas(value: object) -> object:
    """For lists of names, which may hold spaces."""
    return [name for name in value.split(",") if name.strip()] if isinstance(value, str) else value


def folded_email(text: str) -> str:
    pasted = re.fullmatch(r"[^<>]*<([^<>]+)>\s*", text)  # as mail programs copy it: Name <name@example.com>
    return unicodedata.normalize("NFC", typed.trimmed(pasted[1] if pasted else text).lower()).removeprefix("mailto:")


def _email(text: str) -> str:
    email = folded_email(text)
    if not (_EMAIL.fullmatch(email) and email.isprintable()):
        raise ValueError("must be an email address, such as ada@example.com")
    return email


@cache
def _countries() -> dict[str, str]:
    """Codes by code and by English name, from the time zone database's copy of ISO 3166."""
    lines = files("tzdata").joinpath("zoneinfo/iso3166.tab").read_text("utf-8").splitlines()
    rows = [line.split("\t") for line in lines if line and not line.startswith("#")]
    return {"uk": "GB", "xk": "XK"} | {word.lower(): code for code, name in rows for word in (code, name)}


def _country(text: str) -> str:
    if text.lower() not in _countries():
        raise ValueError("must be a country's two-letter code (ISO 3166), such as DE")
    return _countries()[text.lower()]


@cache
def _timezones() -> dict[str, str]:
    """The packaged list, and not this machine's, so that every worker knows each name."""
    return {name.lower(): name for name in files("tzdata").joinpath("zones").read_text("utf-8").split()}


def _timezone(text: str) -> str:
    name = text.lower().replace(" ", "_")
    if name not in _timezones():
        near = [zone for folded, zone in _timezones().items() if folded.endswith(f"/{name}")]
        raise ValueError(f"must be an IANA time zone, such as {near[0] if near else 'Europe/Berlin'}")
    return _timezones()[name]


def _web_address(text: str) -> str:
    url = text if re.match(r"[A-Za-z][\w+-]*:(?!\d)", text) else f"https://{text}"
    try:
        parts = urlsplit(url)
        is_valid = parts.scheme in ("http", "https") and parts.port != 0 and "@" not in parts.netloc
        is_valid = is_valid and bool(re.fullmatch(r"[\w:-]+(\.[\w-]+)*\.?", parts.hostname or ""))
        is_valid = is_valid and (url == text or "." in parts.netloc)
    except ValueError:
        is_valid = False
    if not is_valid or not url.isprintable() or re.search(r'[\s<>"\\]', url):
        raise ValueError("must be a web address, such as https://example.com")
    return url


def _permissions(scopes: list[str]) -> list[str]:
    scopes = list(dict.fromkeys(scope.lower() for scope in scopes))
    for position, scope in enumerate(scopes, 1):
        if not expand([scope]):
            near = difflib.get_close_matches(scope[:60], ALL_PERMISSIONS, 1)
            advice = f"did you mean {near[0]}?" if near else "GET /api/permissions lists them"
            raise ValueError(f"entry {position} is not a permission; {advice}")
    return scopes


def with_dashes(value: object) -> object:
    """pydantic would read 20270131, or a year alone, as seconds since 1970."""
    text = typed.trimmed(value) if isinstance(value, str) else ""
    if re.fullmatch(r"[0-9]{1,7}", text):
        raise ValueError("must be a date or a time, such as 2027-01-31")
    return f"{text[:4]}-{text[4:6]}-{text[6:]}" if re.fullmatch(r"[0-9]{8}", text) else value


def _in_utc(moment: datetime) -> datetime:
    if not 1970 <= moment.year < 9999:
        raise ValueError("must be between the years 1970 and 9998")
    return moment.astimezone(UTC) if moment.tzinfo else moment.replace(tzinfo=UTC)


def _future(moment: datetime) -> datetime:
    if moment <= now():
        raise ValueError("must be in the future")
    return moment


def _lower(value: object) -> object:
    return typed.trimmed(value).lower() if isinstance(value, str) else value


def _blank_as_none(value: object) -> object:
    return None if isinstance(value, str) and not typed.trimmed(value) else value


Lower = BeforeValidator(_lower)
Blankable = BeforeValidator(_blank_as_none)  # a form's empty field clears the value

Email = Annotated[str, Field(max_length=254, examples=["ada@example.com"]), Trimmed, AfterValidator(_email)]
NewPassword = Annotated[str, Field(min_length=8, max_length=1024)]
Password = Annotated[str, Field(max_length=1024)]
OptionalName = Annotated[Name | None, Blankable]
OptionalDescription = Annotated[Annotated[str, Field(max_length=2000), Trimmed] | None, Blankable]
Country = Annotated[str, Field(max_length=60, examples=["DE"]), Trimmed, AfterValidator(_country)]
Timezone = Annotated[str, Field(max_length=60, examples=["Europe/Berlin"]), Trimmed, AfterValidator(_timezone)]
WebAddress = Annotated[str, Field(max_length=2000), Trimmed, AfterValidator(_web_address)]
Permissions = Annotated[list[str], Field(max_length=100), BeforeValidator(typed.words), AfterValidator(_permissions)]
Moment = Annotated[datetime, Trimmed, BeforeValidator(with_dashes), AfterValidator(_in_utc)]  # UTC by default
FutureMoment = Annotated[Moment, AfterValidator(_future)]
