"""Cells that tell a time: seconds, a time of day, or a date with one."""

import datetime
import functools
import re
from contextlib import suppress
from dataclasses import dataclass
from itertools import accumulate, pairwise
from typing import NamedTuple

import numpy as np

from study.common.errors import StudyError
from study.common.stages import fold
from study.ingest.recordings.source import DAY_S, Start, real_date

HOUR_S = 3600
_NUMBER = re.compile(r"[+-]?(?:\d+[.,]?\d*|[.,]\d+)(?:e[+-]?\d{1,2})?")
_GROUPED = re.compile(r"[1-9]\d{0,2}([.,]\d{3})+")
_MOMENT = re.compile(
    r"(?P<date>.*?)(?<![\d:])(?P<hour>\d{1,3})(?::|h ?|\.(?=\d\d\.\d\d))(?P<minute>[0-5]\d)"
    r"(?:(?:[:.]|m(?:in)? ?)(?P<second>[0-5]\d(?:[.,:]\d+)?)s?)? ?(?:(?P<half>[ap])\.? ?m\.?)? ?"
    r"(?P<zone>z|(?:utc|gmt)? ?[+-]\d\d?(?::?\d\d)?|utc|gmt|[a-z]{1,3}[sde]t)?(?P<year> \d{4})?"
)
_MONTHS = (
    "jan ene gen",
    "feb fev",
    "mar mrz mrt maa",
    "apr avr abr",
    "may mai mag mei maj",
    "jun juin giu",
    "jul juil lug",
    "aug aou ago",
    "sep set",
    "oct okt ott out",
    "nov",
    "dec dez dic",
)
#: By the order of year, month and day, the date that a text is.
Dates = dict[str, datetime.date]


class Moment(NamedTuple):
    time_s: float
    dates: Dates
    #: East of Greenwich, or 0 for a zone that is only named.
    zone_s: float | None = None
    #: Whether it is sure to be a time of day, is sure to be elapsed time, or may be either.
    of_day: bool | None = None


def read_number(cell: str, grouped: bool = False) -> float | None:
    """With `grouped`, the mark in `1,050` and `1.050` groups thousands."""
    plain = re.sub(r"[\s']|(?<=\d) ?s(ec)?$", "", cell.lower()).replace("−", "-")
    if "," in plain and "." in plain:  # the first of the two marks groups thousands
        plain = plain.replace(min(",.", key=plain.index), "")
    elif _GROUPED.fullmatch(plain) and (grouped or not _NUMBER.fullmatch(plain)):
        plain = re.sub("[.,]", "", plain)
    return float(plain.replace(",", ".")) if _NUMBER.fullmatch(plain) else None


def may_be_grouped(cell: str) -> bool:
    return bool(_GROUPED.fullmatch(cell))


@functools.lru_cache(256)
def read_dates(text: str) -> Dates:
    """Every way in which the text is a date. A weekday is passed over."""
    parts = re.findall(r"\d+|[^\W\d]{3,}", re.sub(r"\b(\d{4})(\d\d)(\d\d)(?!\d)", r"\1-\2-\3", fold(text)))
    numbers = [part for part in parts if part.isdecimal()]
    named = [n for part in parts for n, names in enumerate(_MONTHS, 1) if part.startswith(tuple(names.split()))]
    orders = ("dy", "yd") if named and len(numbers) == 2 else ("dmy", "mdy", "ymd") if len(numbers) == 3 else ()
    found = {}
    for order in orders:
        own = {"m": str(named[-1]) if named else ""} | dict(zip(order, numbers, strict=True))
        if len(own["y"]) in (2, 4) and len(own["d"]) <= 2 and len(own["m"]) <= 2:
            year = int(own["y"]) + (0 if len(own["y"]) == 4 else 1900 if int(own["y"]) >= 70 else 2000)
            with suppress(ValueError):
                found[order] = datetime.date(year, int(own["m"]), int(own["d"]))
    return found


def read_moment(cell: str) -> Moment | None:
    if re.fullmatch(r"1\d{9}(\.\d*)?|1\d{12}", cell):  # seconds or milliseconds since 1970, in UTC
        days, time_s = divmod(float(cell) / (1000 if cell.isdigit() and len(cell) == 13 else 1), DAY_S)
        return Moment(time_s, {"ymd": datetime.date(1970, 1, 1) + datetime.timedelta(days)}, 0, True)
    if len(cell) > 60 or not (found := _MOMENT.fullmatch(cell.lower())):
        return None
    hour, before = int(found["hour"]), found["date"].strip(" t,-_") + (found["year"] or "")
    if found["half"]:
        hour = hour % 12 + 12 * (found["half"] == "p")
    time_s = HOUR_S * hour + 60 * int(found["minute"]) + float(re.sub("[,:]", ".", found["second"] or "0"))
    if days_in := re.fullmatch(r"(\d{1,2}) ?(?:days?|\+)", before):  # as pandas and Luna write elapsed time
        return Moment(time_s + DAY_S * int(days_in[1]), {}, None, False)
    dates, zone_s = read_dates(before), 0.0 if found["zone"] else None
    if offset := re.search(r"([+-])(\d\d?):?(\d\d)?$", found["zone"] or ""):
        zone_s = float(offset[1] + "1") * (HOUR_S * int(offset[2]) + 60 * int(offset[3] or 0))
    if before and not dates:
        return None
    of_day = found["half"] or any(map(real_date, dates.values()))
    return Moment(time_s, dates, zone_s, True if of_day else None)


@dataclass
class Clock:
    """A column of moments, as seconds from its earliest."""

    seconds: list[float]
    start: Start
    of_day: bool | None
    zoned: bool


def _without_dates(times_s: list[float]) -> list[float]:
    """Midnight is passed where the times fall back. Rows in no order start after their longest pause."""
    steps = [(b - a + 2 * HOUR_S) % DAY_S - 2 * HOUR_S for a, b in pairwise(times_s)]
    if any(12 * HOUR_S <= a < 13 * HOUR_S and HOUR_S <= b < 2 * HOUR_S for a, b in pairwise(times_s)):
        raise StudyError("its times go from 12 o'clock to 1. Give AM and PM, or a 24-hour clock.")
    if max(times_s) >= DAY_S:
        return times_s
    if max(steps, default=0) < 12 * HOUR_S:
        return list(accumulate(steps, initial=times_s[0]))
    ordered = np.unique(times_s)
    first_s = ordered[np.diff(ordered, prepend=ordered[-1] - DAY_S).argmax()]
    return [float(first_s + (time_s - first_s) % DAY_S) for time_s in times_s]


def nearest_date(dates: Dates, recorded: Start | None) -> datetime.date | None:
    """Day and month are told apart by the recording's date. Without that, a date is of no use."""
    known = recorded and recorded.date
    return real_date(min(dates.values(), key=lambda date: abs(date - known))) if dates and known else None


def read_clock(moments: list[Moment], recorded: Start | None) -> Clock:
    first = moments[0]
    # A change of zone within the night, as at the end of summer time, is no step in time.
    times_s = [moment.time_s - (moment.zone_s or 0) + (first.zone_s or 0) for moment in moments]
    orders = [order for order in first.dates if all(order in moment.dates for moment in moments)]
    days = {order: [(m.dates[order] - first.dates[order]).days for m in moments] for order in orders}
    least = min((np.ptp(own) for own in days.values()), default=0)
    orders = [order for order in orders if np.ptp(days[order]) == least]
    if least:
        times_s = [time_s + DAY_S * day for time_s, day in zip(times_s, days[orders[0]], strict=True)]
    elif first.of_day is not False:
        times_s = _without_dates(times_s)
    earliest_s = min(times_s)
    date = nearest_date({order: first.dates[order] for order in orders} or first.dates, recorded)
    start = Start(date, earliest_s + first.time_s - times_s[0])
    return Clock([time_s - earliest_s for time_s in times_s], start, first.of_day, first.zone_s is not None)
