"""Defines `Recording`, which the reader of every signal format returns, and its parts."""

import datetime
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np

from study.common.errors import StudyError
from study.common.stages import StageCodes

DAY_S = 86400
#: No recording or hypnogram may reach further than this from its start.
MAX_SPAN_S = 14 * DAY_S

_PLACEHOLDER_DATES = {datetime.date(year, 1, 1) for year in (1900, 1970, 1985, 2000)} | {datetime.date(1899, 12, 30)}


@contextmanager
def wrap_reader_errors(format_name: str) -> Iterator[None]:
    """Turns any exception from a library's file reader into a StudyError that says the file cannot be read."""
    try:
        yield
    except (StudyError, MemoryError):
        raise
    except Exception as error:
        raise StudyError(f"it cannot be read as {format_name}: {str(error) or type(error).__name__}") from error


def date_unless_placeholder(date: datetime.date | None) -> datetime.date | None:
    """Returns the date, or None if it is one that programs write for a missing or anonymised date."""
    return None if date in _PLACEHOLDER_DATES else date


class StartTime(NamedTuple):
    """Says when a recording or a hypnogram starts.

    Attributes:
        date: The date, or None if the file gives none or has been anonymised.
        time_s: The time of day, in seconds after midnight.
    """

    date: datetime.date | None
    time_s: float

    @classmethod
    def of(cls, moment: datetime.datetime, after_s: float = 0) -> "StartTime":
        """Returns the start that lies so many seconds after a date and time. A time zone is ignored."""
        time_s = 3600 * moment.hour + 60 * moment.minute + moment.second + moment.microsecond / 1e6
        return cls(date_unless_placeholder(moment.date()), time_s + after_s)


class Annotation(NamedTuple):
    """Holds a text label with its onset and duration. The duration is 0 if the file gives none."""

    onset_s: float
    duration_s: float
    text: str


@dataclass(frozen=True)
class Channel:
    """Describes one signal of a recording, whose samples are read on demand.

    Attributes:
        label: The channel's name in the file.
        unit: The physical unit that the file states.
        rate_hz: The sampling rate.
        read: Returns all samples in `unit`, with any gaps in the recording closed up.
        resolution: The size of one digital step in `unit`, or 0 if it is unknown.
        filters: What the file says of the recorder's filters, such as `HP:0.3Hz LP:35Hz`.
    """

    label: str
    unit: str
    rate_hz: float
    read: Callable[[], np.ndarray]
    resolution: float = 0
    filters: str = ""

    def without_samples(self) -> "Channel":
        """Returns a copy that reads no samples, and so does not keep the file open."""
        return replace(self, read=lambda: np.empty(0))


@dataclass
class Recording:
    """Holds an opened recording, whatever its file format.

    Attributes:
        channels: Its signals.
        segments: The onset and duration in seconds of each continuous part. A recording without gaps has one.
        start: When it began, if the file says so.
        annotations: The annotations that the file itself contains.
        notes: Messages for the user about how it was read.
        hides_gaps: Whether its format stores the signal without its pauses, so that programs count seconds so too.
        unmeasured_pauses_s: When it was paused or cut for a time that the file does not give.
        stage_channel: The stages, in a format that stores them as an array beside the signals.
        stage_codes: What that array's numbers mean, if the format prescribes it.
    """

    channels: list[Channel]
    segments: list[tuple[float, float]]
    start: StartTime | None = None
    annotations: list[Annotation] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)
    hides_gaps: bool = False
    unmeasured_pauses_s: list[float] = field(default_factory=list)
    stage_channel: Channel | None = None
    stage_codes: StageCodes | None = None

    @property
    def end_s(self) -> float:
        """The seconds from the start of the recording to its end, including any gaps."""
        return sum(self.segments[-1]) if self.segments else 0

    @property
    def signal_s(self) -> float:
        """The seconds of recorded signal, not counting any gaps."""
        return sum(duration_s for _, duration_s in self.segments)
