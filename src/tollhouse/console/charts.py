"""The geometry of bar charts. Widths are percentages, so a chart fits any screen and its text keeps its size."""

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from datetime import date, timedelta
from typing import NamedTuple

from tollhouse.metering.fields import Days

HEIGHT = 160
_MOST_BARS = 92
_MOST_LABELS = 5


class Piece(NamedTuple):
    tone: str
    y: float
    height: float


@dataclass(frozen=True, slots=True)
class Bar:
    first: date
    last: date
    x: float
    pieces: list[Piece]
    readings: list[str]
    has_label: bool


@dataclass(frozen=True, slots=True)
class Chart:
    bars: list[Bar]
    slot: float  # the width of a bar and its gap
    ticks: list[tuple[float, str]]
    legend: list[tuple[str, str]]
    is_empty: bool
    height: int = HEIGHT


class Series(NamedTuple):
    title: str
    tone: str
    by_day: Mapping[date, float]


def stacked_bars(days: Days, series: list[Series], shown: Callable[[float], str], *, least_top: float) -> Chart:
    """Over a long span, a bar holds several days."""
    length = (days.last - days.first).days + 1
    width = math.ceil(length / _MOST_BARS)
    sums = [[0.0] * len(series) for _ in range(math.ceil(length / width))]
    for position, one in enumerate(series):
        for day, amount in one.by_day.items():
            if days.first <= day <= days.last:
                sums[(day - days.first).days // width][position] += amount
    tallest = max(map(sum, sums))
    step = _round_up(max(tallest, least_top) / 4)
    steps = math.ceil(max(tallest, least_top) / step)
    scale, slot, every = HEIGHT / (step * steps), 100 / len(sums), math.ceil(len(sums) / _MOST_LABELS)
    bars = []
    for position, amounts in enumerate(sums):
        y, pieces = float(HEIGHT), []
        for one, amount in zip(series, amounts, strict=True):
            if amount > 0:
                y -= (height := max(amount * scale, 1))
                pieces.append(Piece(one.tone, round(y, 1), round(height, 1)))
        first = days.first + timedelta(days=position * width)
        last = min(first + timedelta(days=width - 1), days.last)
        readings = [f"{one.title}: {shown(amount)}" for one, amount in zip(series, amounts, strict=True)]
        bars.append(Bar(first, last, round(position * slot, 3), pieces, readings, position % every == every // 2))
    ticks = [(round(HEIGHT - number * step * scale, 1), shown(number * step)) for number in range(steps + 1)]
    return Chart(bars, round(slot, 3), ticks, [(one.title, one.tone) for one in series], not tallest)


def _round_up(size: float) -> float:
    power = 10.0 ** math.floor(math.log10(size))
    return next(factor * power for factor in (1, 2, 5, 10) if factor * power >= size)
