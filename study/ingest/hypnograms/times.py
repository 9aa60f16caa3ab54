"""Parses the table cells that give a time: a number of seconds, a time of day, or a date with a time."""

import datetime
import functools
import re
from dataclasses import dataclass
from itertools import accumulate, pairwise
from typing import NamedTuple

import numpy as np

from study.common.errors import StudyError
from study.common.stages import fold_case_and_accents
from study.ingest.recordings.recording import DAY_S, StartTime, date_unless_placeholder

HOUR_S = 3600
_NUMBER = re.compile(r"[+-]?(?:\d+[.,]?\d*|[.,]\d+)(?:e[+-]?\d{1,2})?")
_NUMBER_WITH_THOUSANDS = re.compile(r"[1-9]\d{0,2}([.,]\d{3})+")
_TIMESTAMP = re.compile(
    r"(?P<date>.*?)(?<![\d:])(?P<hour>\d{1,3})(?::|h ?|\.(?=\d\d\.\d\d))(?P<minute>[0-5]\d)"
    r"(?:(?:[:.]|m(?:in)? ?)(?P<second>[0-5]\d(?:[.,:]\d+)?)s?)? ?(?:(?P<am_pm>[ap])\.? ?m\.?)? ?"
    r"(?P<zone>z|(?:utc|gmt)? ?[+-]\d\d?(?::?\d\d)?|utc|gmt|[a-z]{1,3}[sde]t)?(?P<year> \d{4})?"
)
_MONTH_PREFIXES = (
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
#: The dates that a text may stand for, keyed by the order of day, month and year that gives each, such as `dmy`.
DateCandidates = dict[str, datetime.date]


class Timestamp(NamedTuple):
    """Holds a parsed time such as `23:10:30` or `04/11/2023 11:10:30 PM +01:00`.

    Attributes:
        time_s: The hours, minutes and seconds, in seconds.
        dates: The dates that it may have. It is empty for a time without a date.
        utc_offset_s: Its offset east of Greenwich; 0 for a zone given by name alone; None without a zone.
        is_time_of_day: True for a time of day, False for elapsed time, and None if it may be either.
    """

    time_s: float
    dates: DateCandidates
    utc_offset_s: float | None = None
    is_time_of_day: bool | None = None


@dataclass
class TimestampColumn:
    """Holds a column of timestamps as seconds from the earliest of them.

    Attributes:
        seconds: The time of each row, counted from `start`.
        start: The date and time of the earliest row.
        is_time_of_day: True for times of day, False for elapsed time, and None if they may be either.
        has_time_zone: Whether the timestamps name a time zone.
    """

    seconds: list[float]
    start: StartTime
    is_time_of_day: bool | None
    has_time_zone: bool


def parse_number(cell: str, thousands: bool = False) -> float | None:
    """Returns the number in a cell, which may have a decimal comma or end in `s` or `sec`, or None if it has none.

    With `thousands`, the separator in `1,050` or `1.050` is read as a thousands separator and not as a decimal one.
    """
    text = re.sub(r"[\s']|(?<=\d) ?s(ec)?$", "", cell.lower()).replace("−", "-")
    if "," in text and "." in text:  # whichever comes first separates the thousands
        text = text.replace(min(",.", key=text.index), "")
    elif _NUMBER_WITH_THOUSANDS.fullmatch(text) and (thousands or not _NUMBER.fullmatch(text)):
        text = re.sub("[.,]", "", text)
    return float(text.replace(",", ".")) if _NUMBER.fullmatch(text) else None


def may_have_thousands_separator(cell: str) -> bool:
    """Returns whether a cell is a number such as `1,050` or `1.050`, whose separator may mark thousands."""
    return bool(_NUMBER_WITH_THOUSANDS.fullmatch(cell))


def _make_date(year: str, month: str, day: str) -> datetime.date | None:
    """Returns the date with these digits, or None if there is no such date. Two-digit years are 1970 to 2069."""
    if len(year) not in (2, 4) or len(month) > 2 or len(day) > 2:
        return None
    full_year = int(year)
    if len(year) == 2:
        full_year += 1900 if full_year >= 70 else 2000
    try:
        return datetime.date(full_year, int(month), int(day))
    except ValueError:
        return None


@functools.lru_cache(256)
def parse_dates(text: str) -> DateCandidates:
    """Returns every date that a text may stand for: `04/11/2023` is 4 November (`dmy`) or 11 April (`mdy`).

    The month may be a name in one of several languages. Other words, such as a weekday, are skipped.
    """
    separated = re.sub(r"\b(\d{4})(\d\d)(\d\d)(?!\d)", r"\1-\2-\3", fold_case_and_accents(text))
    parts = re.findall(r"\d+|[^\W\d]{3,}", separated)
    numbers = [part for part in parts if part.isdecimal()]
    named_month = ""
    for part in parts:
        for month, prefixes in enumerate(_MONTH_PREFIXES, 1):
            if part.startswith(tuple(prefixes.split())):
                named_month = str(month)
    if named_month and len(numbers) == 2:
        orders = ["dy", "yd"]
    elif len(numbers) == 3:
        orders = ["dmy", "mdy", "ymd"]
    else:
        return {}
    dates = {}
    for order in orders:
        digits = dict(zip(order, numbers, strict=True))
        date = _make_date(digits["y"], digits.get("m", named_month), digits["d"])
        if date:
            dates[order] = date
    return dates


def _parse_unix_time(cell: str) -> Timestamp | None:
    """Parses a cell of seconds or milliseconds since 1970 in UTC, or returns None if it holds something else."""
    if not re.fullmatch(r"1\d{9}(\.\d*)?|1\d{12}", cell):
        return None
    units_per_second = 1000 if cell.isdigit() and len(cell) == 13 else 1
    days, time_s = divmod(float(cell) / units_per_second, DAY_S)
    date = datetime.date(1970, 1, 1) + datetime.timedelta(days)
    return Timestamp(time_s, {"ymd": date}, utc_offset_s=0, is_time_of_day=True)


def _parse_utc_offset_s(zone: str | None) -> float | None:
    """Returns the seconds in a time zone offset such as `+01:00`, 0 for a name such as `cet`, or None for no zone."""
    if not zone:
        return None
    match = re.search(r"([+-])(\d\d?):?(\d\d)?$", zone)
    if not match:
        return 0.0
    sign = 1.0 if match[1] == "+" else -1.0
    return sign * (HOUR_S * int(match[2]) + 60 * int(match[3] or 0))


def parse_timestamp(cell: str) -> Timestamp | None:
    """Parses a time such as `23:10:30`, perhaps with a date, AM or PM and a zone, or a Unix time; else returns None."""
    unix_time = _parse_unix_time(cell)
    if unix_time:
        return unix_time
    match = _TIMESTAMP.fullmatch(cell.lower()) if len(cell) <= 60 else None
    if not match:
        return None
    hour = int(match["hour"])
    if match["am_pm"]:
        hour = hour % 12 + (12 if match["am_pm"] == "p" else 0)
    time_s = HOUR_S * hour + 60 * int(match["minute"]) + float(re.sub("[,:]", ".", match["second"] or "0"))
    date_text = match["date"].strip(" t,-_") + (match["year"] or "")
    elapsed_days = re.fullmatch(r"(\d{1,2}) ?(?:days?|\+)", date_text)  # as pandas and Luna write elapsed time
    if elapsed_days:
        return Timestamp(time_s + DAY_S * int(elapsed_days[1]), {}, is_time_of_day=False)
    dates = parse_dates(date_text)
    if date_text and not dates:
        return None
    is_time_of_day = True if match["am_pm"] or any(map(date_unless_placeholder, dates.values())) else None
    return Timestamp(time_s, dates, _parse_utc_offset_s(match["zone"]), is_time_of_day)


def is_number_or_time(cell: str) -> bool:
    """Returns whether a cell holds a number or a timestamp."""
    return parse_number(cell) is not None or parse_timestamp(cell) is not None


def _unwrap_midnight(times_s: list[float]) -> list[float]:
    """Returns times of day, in seconds, with 24 hours added to those that come after midnight.

    If the times are in no order, the night is taken to start after the longest interval between them.

    Raises:
        StudyError: If they go from 12 o'clock to 1, as on a 12-hour clock without AM and PM.
    """
    if any(
        12 * HOUR_S <= time_s < 13 * HOUR_S and HOUR_S <= next_s < 2 * HOUR_S for time_s, next_s in pairwise(times_s)
    ):
        raise StudyError("its times go from 12 o'clock to 1. Give AM and PM, or a 24-hour clock.")
    if max(times_s) >= DAY_S:
        return times_s
    # A step back of up to two hours stays a step back. A larger one has passed midnight.
    steps_s = [(next_s - time_s + 2 * HOUR_S) % DAY_S - 2 * HOUR_S for time_s, next_s in pairwise(times_s)]
    if max(steps_s, default=0) < 12 * HOUR_S:
        return list(accumulate(steps_s, initial=times_s[0]))
    sorted_s = np.unique(times_s)
    first_s = sorted_s[np.diff(sorted_s, prepend=sorted_s[-1] - DAY_S).argmax()]
    return [float(first_s + (time_s - first_s) % DAY_S) for time_s in times_s]


def nearest_date(dates: DateCandidates, recording_start: StartTime | None) -> datetime.date | None:
    """Returns the candidate date nearest to the recording's, which settles whether the day or the month comes first.

    The result is None if the recording has no date to compare with, or the nearest is an anonymiser's placeholder.
    """
    recording_date = recording_start.date if recording_start else None
    if not dates or not recording_date:
        return None
    return date_unless_placeholder(min(dates.values(), key=lambda date: abs(date - recording_date)))


def make_timestamp_column(timestamps: list[Timestamp], recording_start: StartTime | None) -> TimestampColumn:
    """Converts a column's timestamps to seconds from the earliest, allowing for dates, midnight and time zones."""
    first = timestamps[0]
    # A change of zone within the night, as at the end of summer time, is not a step in time.
    times_s = [stamp.time_s - (stamp.utc_offset_s or 0) + (first.utc_offset_s or 0) for stamp in timestamps]

    # Of the orders of day, month and year that fit every row, keep those under which the rows span the fewest days.
    orders = [order for order in first.dates if all(order in stamp.dates for stamp in timestamps)]
    days = {order: [(stamp.dates[order] - first.dates[order]).days for stamp in timestamps] for order in orders}
    fewest_days = min((np.ptp(days[order]) for order in orders), default=0)
    orders = [order for order in orders if np.ptp(days[order]) == fewest_days]
    if fewest_days:
        times_s = [time_s + DAY_S * day for time_s, day in zip(times_s, days[orders[0]], strict=True)]
    elif first.is_time_of_day is not False:
        times_s = _unwrap_midnight(times_s)

    earliest_s = min(times_s)
    date = nearest_date({order: first.dates[order] for order in orders} or first.dates, recording_start)
    return TimestampColumn(
        seconds=[time_s - earliest_s for time_s in times_s],
        start=StartTime(date, earliest_s + first.time_s - times_s[0]),
        is_time_of_day=first.is_time_of_day,
        has_time_zone=first.utc_offset_s is not None,
    )
