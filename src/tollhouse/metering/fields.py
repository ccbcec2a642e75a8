"""Money and dates as people type them, and as the API shows them."""

import re
import time
import unicodedata
from contextlib import suppress
from dataclasses import dataclass
from datetime import UTC, date, datetime, timedelta
from decimal import Decimal
from typing import Annotated

from pydantic import BeforeValidator, Field, PlainSerializer, WithJsonSchema

from tollhouse import typed
from tollhouse.errors import InvalidError
from tollhouse.metering.calendar import ONE_DAY, Calendar, last_of_month, moment

_DECIMAL = {"type": "string", "pattern": r"^-?\d+(\.\d+)?$", "description": "US dollars", "examples": ["12.5"]}
_DAY_OR_MONTH = re.compile(r"(\d{4})[-/](\d\d?)(?:[-/](\d\d?))?")
_COMPACT_DAY = re.compile(r"(\d{4})(\d\d)(\d\d)")
_SPACE_FOR_PLUS = re.compile(r"(?<=:\d\d)(\.\d+)? (?=\d\d(:?\d\d)?$)")  # as a URL turns +02:00

Dollars = Annotated[Decimal, PlainSerializer(lambda amount: f"{amount:f}", when_used="json"), WithJsonSchema(_DECIMAL)]
When = Annotated[str | None, Field(max_length=40)]


def typed_dollars(*, places: int, most: int) -> BeforeValidator:
    """Takes 12.5, "12.50", "$1,200.50" and "12,5". Digits past `places` are a float's noise, and are rounded."""

    def read(value: object) -> Decimal:
        text = typed.trimmed(unicodedata.normalize("NFKC", str(value)))[:64]
        text = re.sub(r"(?i)^(us)?\$|^usd|usd$|\$$", "", text).strip()
        if re.fullmatch(r"[1-9]\d{0,2}(([,_ ]\d{3})+\.\d+|(,\d{3}){2,}|([_ ]\d{3})+)", text):
            text = re.sub(r"[,_ ]", "", text)
        if (
            isinstance(value, bool | list | dict)
            or not 0 <= typed.number(text) <= most
            or re.search(r"(?i)e.{5}", text)
        ):
            raise ValueError(f"must be an amount of US dollars from 0 to {most:,}")
        amount = abs(Decimal(text.replace(",", ".")))
        rounded = round(amount, places)
        if amount and not rounded:
            raise ValueError(f"must have at most {places} decimals")
        return rounded

    return BeforeValidator(read)


@dataclass(frozen=True, slots=True)
class Days:
    first: date
    last: date


def days_between(calendar: Calendar | None, start: str | None, end: str | None) -> Days:
    """Both ends are included, and a time of day is widened to its whole day. The default is the month so far.

    Over all organizations there is no one calendar. Times are then read in UTC, where it may not be today yet.
    """
    ahead = timedelta(days=calendar is None)
    calendar = calendar or Calendar("UTC")
    today = calendar.day_at(time.time())
    last = _as_day(calendar, _read("to", end, is_end=True), is_end=True) if end else None
    first = _as_day(calendar, _read("from", start), is_end=False) if start else (last or today).replace(day=1)
    if last and last < first:
        raise InvalidError("to: must not be before from.", field="to")
    return Days(first, last or max(first, today + ahead))


def days_of_month(calendar: Calendar, month: str | None) -> Days:
    day = _as_day(calendar, _read("month", month), is_end=False) if month else calendar.day_at(time.time())
    return Days(day.replace(day=1), last_of_month(day))


def moments_between(calendar: Calendar, start: str | None, end: str | None) -> tuple[datetime | None, datetime | None]:
    """The first is included and the second is not."""
    since = _as_moment(calendar, _read("from", start), is_end=False) if start else None
    until = _as_moment(calendar, _read("to", end, is_end=True), is_end=True) if end else None
    if since and until and until < since:
        raise InvalidError("to: must not be before from.", field="to")
    return since, until


def _as_moment(calendar: Calendar, when: date, *, is_end: bool) -> datetime:
    return when if isinstance(when, datetime) else moment(calendar.end_of(when if is_end else when - ONE_DAY))


def _as_day(calendar: Calendar, when: date, *, is_end: bool) -> date:
    if not isinstance(when, datetime):
        return when
    return calendar.day_at((when - timedelta(milliseconds=is_end)).timestamp())


def _read(name: str, text: str, *, is_end: bool = False) -> date:
    """A date, a month, or a time, which is in UTC unless it says otherwise."""
    text = _SPACE_FOR_PLUS.sub(r"\1+", typed.trimmed(text))
    with suppress(ValueError, OverflowError):
        if parts := _DAY_OR_MONTH.fullmatch(text) or _COMPACT_DAY.fullmatch(text):
            when = date(int(parts[1]), int(parts[2]), int(parts[3] or 1))
            when = last_of_month(when) if is_end and not parts[3] else when
        else:
            when = datetime.fromisoformat(text.upper())
            when = when.astimezone(UTC) if when.tzinfo else when.replace(tzinfo=UTC)
        if 1900 <= when.year <= 9000:
            return when
    example = "2026-03" if name == "month" else "2026-03-31 or 2026-03-31T12:00:00Z"
    raise InvalidError(f"{name}: must be written like {example}, between the years 1900 and 9000.", field=name)
