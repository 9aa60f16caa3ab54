"""Stages in time, and how they meet a recording."""

from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from study.common.errors import StudyError
from study.common.stages import EPOCH_S, UNSCORED
from study.ingest.recordings.source import DAY_S, MAX_SPAN_S, Source, Start

#: Headers give the start to the second, so smaller differences are rounding.
SLACK_S = 0.999


class NoStages(StudyError):
    """The file holds nothing like a hypnogram."""


class Bout(NamedTuple):
    """A duration of 0 lasts until the next bout."""

    onset_s: float
    duration_s: float
    stage: int


@dataclass
class Hypnogram:
    """Onsets count from `start`, or without one from the recording's."""

    bouts: list[Bout]
    start: Start | None = None
    notes: list[str] = field(default_factory=list)
    #: Whether a last bout without a duration lasts to the recording's end, or for one epoch.
    open_ended: bool = False


@dataclass
class Scoring:
    """`stages[i]` belongs to the epoch that starts `offset_s` + 30 (`first` + i) into the recording."""

    stages: np.ndarray
    first: int
    offset_s: float
    notes: list[str]

    @property
    def epochs(self) -> int:
        return int((self.stages != UNSCORED).sum())

    def stages_at(self, clock: np.ndarray) -> np.ndarray:
        index = clock - self.first
        inside = (index >= 0) & (index < len(self.stages))
        return np.where(inside, self.stages[index.clip(0, len(self.stages) - 1)], UNSCORED)


def _delay_s(hypnogram: Hypnogram, source: Source, notes: list[str]) -> float:
    """How long after the recording the hypnogram's clock starts."""
    own, other = hypnogram.start, source.start
    if own is None:
        return 0
    if other is None:
        notes.append("the recording has no start time, so the hypnogram is taken to start with it")
        return 0
    delay_s = own.time_s - other.time_s
    if own.date and other.date and own.date != other.date:
        return delay_s + DAY_S * (own.date - other.date).days
    # With no dates to go by, midnight may lie between the two. And a start at 00:00:00 may be no time at all.
    candidates = sorted([delay_s, delay_s + DAY_S, delay_s - DAY_S], key=abs) + [0.0] * (own.time_s == 0)
    first_s = min(bout.onset_s for bout in hypnogram.bouts)
    last_s = max(bout.onset_s + (bout.duration_s or EPOCH_S) for bout in hypnogram.bouts)
    best_s = max(candidates, key=lambda at: round(min(last_s + at, source.end_s) - max(first_s + at, 0)))
    if own.time_s == 0 and best_s == 0 and abs(delay_s) > SLACK_S:
        notes.append("the hypnogram starts at 00:00:00, which is taken as the recording's start")
    return best_s


def place(hypnogram: Hypnogram, source: Source) -> Scoring:
    """Epochs follow the scorer's grid. One that no single stage covers whole is unscored."""
    notes = list(hypnogram.notes)
    if not all(abs(bout.onset_s) < MAX_SPAN_S and 0 <= bout.duration_s < MAX_SPAN_S for bout in hypnogram.bouts):
        raise StudyError("its hypnogram has a negative duration, or a time beyond 14 days; are its times in seconds?")
    delay_s = _delay_s(hypnogram, source, notes)
    if abs(delay_s) > SLACK_S:
        notes.append(
            f"the hypnogram's clock starts {abs(delay_s):g} s {'after' if delay_s > 0 else 'before'} the signal"
        )
    else:
        delay_s = 0
    onset, duration, stage = np.array(sorted(hypnogram.bouts)).T
    onset += delay_s
    last_end = max(source.end_s, onset[-1]) if hypnogram.open_ended else onset[-1] + EPOCH_S
    end = np.where(duration > 0, onset + duration, np.append(onset[1:], last_end))

    phases, counts = np.unique(np.round(onset[stage != UNSCORED] % EPOCH_S, 2), return_counts=True)
    lead = np.round(onset[stage != UNSCORED][0] % EPOCH_S, 2)
    offset_s = float(lead if counts[phases == lead][0] * 2 >= counts.max() else phases[counts.argmax()])
    if min(offset_s, EPOCH_S - offset_s) <= SLACK_S:
        offset_s = 0.0
    else:
        notes.append(f"epochs start {offset_s:g} s into the recording, as the scoring does")

    # A second-by-second record of which stages claim the time, with a bit for each.
    first = int((onset[0] - offset_s + 0.5) // EPOCH_S)
    seconds = np.rint(np.stack([onset, end]) - offset_s - first * EPOCH_S).astype(int).clip(0)
    claims = np.zeros((seconds.max() // EPOCH_S + 1) * EPOCH_S, np.uint8)
    for begin, finish, code in zip(*seconds, stage.astype(int).tolist(), strict=True):
        claims[begin:finish] |= 1 << (code % 6)
    inner = claims.reshape(-1, EPOCH_S)[:, 1:-1]
    stages = np.full(len(inner), UNSCORED)
    for code in range(5):
        stages[(inner == 1 << code).all(1)] = code
    if torn := int(((stages == UNSCORED) & (inner != 0).any(1) & (inner != 32).any(1)).sum()):
        notes.append(f"{torn} epochs are not covered whole by one stage, and count as unscored")
    beyond_s = end[stage != UNSCORED].max() - source.end_s
    if abs(beyond_s) >= EPOCH_S:
        notes.append(f"the scoring ends {abs(beyond_s):.0f} s {'after' if beyond_s > 0 else 'before'} the signal")
    return Scoring(stages, first, offset_s, notes)
