"""An organization's days and months."""

from datetime import UTC, date, datetime, timedelta
from enum import StrEnum
from zoneinfo import ZoneInfo

from msgspec import Struct

ONE_DAY = timedelta(days=1)


class Period(StrEnum):
    DAY = "day"
    MONTH = "month"
    TOTAL = "total"

    def name_on(self, day: date) -> str:
        """Such as 2026-03-31, 2026-03 or total."""
        return "total" if self is Period.TOTAL else day.isoformat()[: 10 if self is Period.DAY else 7]

    @staticmethod
    def named(name: str) -> "Period":
        return {10: Period.DAY, 7: Period.MONTH}.get(len(name), Period.TOTAL)


class ZoneChange(Struct, frozen=True):
    """The day on which the time zone last changed, and when that day and its month were then due to end."""

    day: date
    day_ends_at: float
    month_ends_at: float


class Calendar:
    """Dates never go back, so a change of time zone can stretch a period, but neither cut nor repeat one."""

    def __init__(self, zone: str, change: ZoneChange | None = None) -> None:
        self._zone = ZoneInfo(zone)
        self._change = change

    def day_at(self, instant: float) -> date:
        day = datetime.fromtimestamp(instant, self._zone).date()
        if change := self._change:
            day = change.day if instant < change.day_ends_at else max(day, change.day)
            if instant < change.month_ends_at:
                day = min(day, last_of_month(change.day))
        return day

    def end_of(self, day: date) -> float:
        following = day + ONE_DAY
        end = datetime(following.year, following.month, following.day, tzinfo=self._zone).timestamp()
        if (change := self._change) and day >= change.day:
            end = max(end, change.month_ends_at if day >= last_of_month(change.day) else change.day_ends_at)
        return end

    def bounds(self, period: Period, day: date) -> tuple[float, float] | None:
        if period is Period.TOTAL:
            return None
        first, last = (day, day) if period is Period.DAY else (day.replace(day=1), last_of_month(day))
        return self.end_of(first - ONE_DAY), self.end_of(last)

    def left_at(self, instant: float) -> ZoneChange:
        day = self.day_at(instant)
        return ZoneChange(day, self.end_of(day), self.end_of(last_of_month(day)))


def last_of_month(day: date) -> date:
    return (day.replace(day=28) + timedelta(days=4)).replace(day=1) - ONE_DAY


def moment(instant: float) -> datetime:
    return datetime.fromtimestamp(instant, UTC)
