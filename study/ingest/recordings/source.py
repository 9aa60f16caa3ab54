"""What every signal format is reduced to."""

import datetime
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np

DAY_S = 86400
#: No recording or hypnogram may reach further than this from its start.
MAX_SPAN_S = 14 * DAY_S


_ANONYMOUS = {datetime.date(year, 1, 1) for year in (1900, 1970, 1985, 2000)} | {datetime.date(1899, 12, 30)}


def real_date(date: datetime.date | None) -> datetime.date | None:
    """None for the dates that programs put where there is none, or where it was taken out."""
    return None if date in _ANONYMOUS else date


class Start(NamedTuple):
    """`date` is None where the file does not tell, or has been anonymised."""

    date: datetime.date | None
    time_s: float


class Annotation(NamedTuple):
    onset_s: float
    duration_s: float
    text: str


@dataclass(frozen=True)
class Channel:
    """`read` gives all stretches end to end, in `unit`. `step` is the recorder's resolution, or 0."""

    label: str
    unit: str
    rate_hz: float
    read: Callable[[], np.ndarray]
    step: float = 0

    def without_samples(self) -> "Channel":
        """A copy that does not keep the file open."""
        return replace(self, read=lambda: np.empty(0))


@dataclass
class Source:
    """`stretches` are the onset and duration in seconds of each part without a gap."""

    channels: list[Channel]
    stretches: list[tuple[float, float]]
    start: Start | None = None
    annotations: list[Annotation] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)

    @property
    def end_s(self) -> float:
        return sum(self.stretches[-1]) if self.stretches else 0

    @property
    def signal_s(self) -> float:
        return sum(length_s for _, length_s in self.stretches)
