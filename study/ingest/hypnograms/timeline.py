"""Gives each epoch its stage, once the scoring has been checked against the recording."""

from dataclasses import dataclass

import numpy as np

from study.common.errors import StudyError
from study.common.stages import EPOCH_S, STAGES, UNSCORED
from study.ingest.hypnograms.clocks import FAR_S, delay_s
from study.ingest.hypnograms.reading import SLACK_S, Hypnogram, Reading
from study.ingest.hypnograms.rows import MIN_COVERAGE
from study.ingest.recordings.source import MAX_SPAN_S

#: Fewer epochs than this say too little about whether they are a night's scoring.
ENOUGH_EPOCHS = 30
_UNITS = "Are its times in seconds? Name their unit in the header, as in `onset (min)` or `onset (ms)`."


@dataclass
class Scoring:
    """`stages[i]` belongs to the epoch that starts `offset_s` + 30 (`first` + i) into the recording."""

    stages: np.ndarray
    first: int
    offset_s: float
    reading: Reading

    @property
    def epochs(self) -> int:
        return int((self.stages != UNSCORED).sum())

    def stages_at(self, clock: np.ndarray) -> np.ndarray:
        index = clock - self.first
        inside = (index >= 0) & (index < len(self.stages))
        return np.where(inside, self.stages[index.clip(0, len(self.stages) - 1)], UNSCORED)


def _check_span(onset: np.ndarray, end: np.ndarray, reading: Reading) -> None:
    """Times in minutes, epochs or samples look like any others, until they are held against the recording."""
    length_s, steps = reading.source.end_s, np.diff(np.unique(onset))
    span = f"its stages span {end.max() - onset[0]:,.0f} s, where the recording has {length_s:,.0f} s"
    given = "as told" in (rows := reading.inferred.get("rows", "")) or "as the file states" in rows
    if len(steps) >= 3 and not given:
        finer = np.mean(np.minimum(steps % 10, -steps % 10) > 0.5) > 0.3 or np.median(steps) < 5
        if finer and end.max() - onset[0] < MIN_COVERAGE * length_s and (onset[0] < FAR_S or steps.max() < 1):
            raise StudyError(f"{span}, and lie on no grid of epochs. {_UNITS}")
        if end.max() > 2 * length_s and steps.min() > 4 * EPOCH_S:
            raise StudyError(f"{span}, and none is shorter than {steps.min():,.0f} s. {_UNITS}")
    source = reading.source
    if len(source.stretches) > 1 and abs(end.max() - source.signal_s) < 1 < source.end_s - end.max() - EPOCH_S:
        raise StudyError("its times end with the signal only if the recording's gaps are left out. Count the gaps in.")
    beyond_s = end.max() - reading.source.end_s
    if abs(beyond_s) >= EPOCH_S:
        reading.notes.append(
            f"the scoring ends {abs(beyond_s):.0f} s {'after' if beyond_s > 0 else 'before'} the signal"
        )


def _grid_offset_s(onset: np.ndarray, reading: Reading) -> float:
    phases, counts = np.unique(np.round(onset % EPOCH_S, 2), return_counts=True)
    lead = np.round(onset[0] % EPOCH_S, 2)
    offset_s = float(lead if counts[phases == lead][0] * 2 >= counts.max() else phases[counts.argmax()])
    if min(offset_s, EPOCH_S - offset_s) <= SLACK_S:
        return 0.0
    reading.notes.append(f"epochs start {offset_s:g} s into the recording, as the scoring does")
    return offset_s


def _epoch_stages(seconds: np.ndarray, stage: np.ndarray, reading: Reading) -> np.ndarray:
    """`seconds` are where each bout begins and ends. An epoch's first and last second may be rounding."""
    claims = np.zeros((len(STAGES) + 1, (seconds.max() // EPOCH_S + 1) * EPOCH_S), bool)
    for begin, finish, code in zip(*seconds, stage.astype(int).tolist(), strict=True):
        claims[code, begin:finish] = True
    if (claims[:-1].sum(0) > 1).sum() > claims[:-1].any(0).sum() / 5:
        raise StudyError(
            "its stages overlap for much of the night. Are its durations end times, or has it two scorers' rows?"
        )
    held = claims.reshape(len(claims), -1, EPOCH_S)[..., 1:-1].mean(-1)
    kinds, most = (held[:-1] > 0).sum(0), held[:-1].max(0)
    clean = (kinds == 1) & (most > 0.5) & (held[UNSCORED] < 0.5)
    if torn := int((kinds > 1).sum()):
        said = f"{torn} epochs span two stages, and count as unscored"
        (reading.doubts if torn > max(5, clean.sum() / 4) else reading.notes).append(said)
    return np.where(clean, held[:-1].argmax(0), UNSCORED)


def _check_night(scoring: Scoring, reading: Reading) -> None:
    scored = scoring.stages[scoring.stages != UNSCORED]
    if len(scored) < ENOUGH_EPOCHS:
        return
    if (changes := np.mean(np.diff(scored) != 0)) > 0.5:
        reading.doubts.append(f"the stage changes at {changes:.0%} of its epochs, which no night's scoring does")
    elif not changes and len(scored) > 4 * ENOUGH_EPOCHS:
        reading.doubts.append(f"every scored epoch is {STAGES[scored[0]]}")


def place(hypnogram: Hypnogram, reading: Reading) -> Scoring:
    """Epochs follow the scorer's grid. One has a stage if that covers most of it, and no other any of it."""
    hypnogram.extent_s()
    if not all(abs(bout.onset_s) < MAX_SPAN_S and 0 <= bout.duration_s < MAX_SPAN_S for bout in hypnogram.bouts):
        raise StudyError(f"it has a negative duration, or a time beyond 14 days. {_UNITS}")
    onset, duration, stage = np.array(sorted(hypnogram.bouts), float).T
    onset += delay_s(hypnogram, reading)
    scored = stage != UNSCORED
    _check_span(onset[scored], (onset + duration)[scored], reading)
    offset_s = _grid_offset_s(onset[scored], reading)
    first = int((onset[0] - offset_s + 0.5) // EPOCH_S)
    seconds = np.rint(np.stack([onset, onset + duration]) - offset_s - first * EPOCH_S).astype(int).clip(0)
    scoring = Scoring(_epoch_stages(seconds, stage, reading), first, offset_s, reading)
    _check_night(scoring, reading)
    return scoring
