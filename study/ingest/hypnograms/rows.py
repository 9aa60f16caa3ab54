"""Stages without times: how long a row is, and where the rows lie in the recording."""

import math
from collections.abc import Sequence

import numpy as np

from study.common.errors import StudyError
from study.common.stages import EPOCH_S
from study.ingest.hypnograms.reading import ROW_LENGTHS_S, SLACK_S, Bout, Reading

#: Rows of 30 s that cover this share of a recording leave no room for rows of a minute.
MIN_COVERAGE = 0.6
#: Scorers' programs pad or crop a night's end by a few minutes.
PADDING_S, PADDING_SHARE = 300, 0.05


def fits(count: int, row_s: float, length_s: float) -> bool:
    """Whether that many rows end with the signal, but for a part of a row."""
    return abs(count * row_s - length_s) < row_s - 1e-6


def _rival(count: int, row_s: float, length_s: float) -> float | None:
    """Another usual length of a row that fits, where this one does not."""
    if fits(count, row_s, length_s):
        return None
    close = [s for s in ROW_LENGTHS_S if fits(count, s, length_s) or abs(count * s / length_s - 1) < 0.02]
    return None if row_s in close else min(close, key=lambda s: abs(count * s - length_s), default=None)


def _misfit(count: int, row_s: float, length_s: float, remedy: str) -> StudyError:
    rival = _rival(count, row_s, length_s)
    return StudyError(
        f"its {count:,} rows have no times, and at {row_s:g} s each they make {count * row_s / 60:,.0f} min, where the "
        f"recording has {length_s / 60:,.0f} min" + (f"; rows of {rival:g} s would fit. " if rival else ". ") + remedy
    )


def _row_length(count: int, stated_s: float | None, lengths_s: list[float], reading: Reading) -> tuple[float, str]:
    """The length, and how it is known. `lengths_s` are the recording's with its gaps and without."""
    given = [(stated_s, "as the file states"), (reading.told.row_s, "as told")]
    offers = [(seconds, why) for seconds, why in given if seconds] or [(EPOCH_S, "as that fits the recording")]
    for row_s, why in offers:
        if any(fits(count, row_s, length_s) for length_s in lengths_s):
            return row_s, why
    if len({row_s for row_s, _ in offers}) > 1:
        raise StudyError(f"it states rows of {stated_s:g} s, --scored-every says otherwise, and neither fits.")
    (row_s, why), length_s = offers[0], lengths_s[0]
    rival, over_s = _rival(count, row_s, length_s), count * row_s - length_s
    if stated_s or reading.told.row_s:
        if rival and rival <= EPOCH_S and not stated_s:  # half a night of 30 s rows is common; this is not
            raise _misfit(count, row_s, length_s, "Correct --scored-every, or prepare such nights apart.")
        return row_s, why
    padded = abs(over_s) <= max(PADDING_S, PADDING_SHARE * length_s)
    if rival or not (padded or MIN_COVERAGE * length_s <= count * row_s <= length_s):
        gap = f", {(length_s - lengths_s[1]) / 60:,.0f} of them in gaps" if length_s > lengths_s[1] + SLACK_S else ""
        remedy = (
            "Give a row's length with --scored-every SECONDS; give 30 if the scoring starts with the recording and "
            f"really ends elsewhere{gap and '. Rows that skip a gap need a column of onsets'}."
        )
        raise _misfit(count, row_s, length_s, remedy)
    return row_s, "as no other usual length fits the recording"


def _onsets(places: np.ndarray, row_s: float, reading: Reading) -> np.ndarray:
    """By the clock, unless there are rows only where there is signal."""
    source, count = reading.source, int(places.max()) + 1
    first_s, length_s = source.stretches[0]
    before_gap_s = length_s if first_s <= SLACK_S else 0
    if count * row_s < before_gap_s + row_s or fits(count, row_s, source.end_s):
        return places * row_s
    if source.end_s - source.signal_s <= SLACK_S or count * row_s >= source.signal_s + row_s * len(source.stretches):
        return places * row_s
    starts = [at + row_s * np.arange(math.floor(s / row_s + 1e-6)) for at, s in source.stretches]
    whole = all(abs(s / row_s - round(s / row_s)) * row_s <= SLACK_S for _, s in source.stretches[:-1])
    if not whole or sum(map(len, starts)) != count:
        raise StudyError(
            f"the recording has a gap at {before_gap_s:g} s, and its {count:,} rows have no times, so they may run "
            "through the gap or skip it. Add a column of onsets."
        )
    reading.inferred["times"] = "rows only where there is signal, skipping the gaps"
    return np.concatenate(starts)[places]


def place_rows(
    stages: Sequence[int], places: Sequence[int], reading: Reading, stated_s: float | None = None, delay_s: float = 0
) -> list[Bout]:
    """`places` count the rows from 0, and the first is `delay_s` into the recording."""
    source, index = reading.source, np.array(places)
    lengths_s = [max(1, length_s - delay_s) for length_s in (source.end_s, source.signal_s)]
    row_s, why = _row_length(int(index.max()) + 1, stated_s, lengths_s, reading)
    reading.inferred["rows"] = f"{row_s:g} s each, {why}"
    onsets = index * row_s if delay_s else _onsets(index, row_s, reading)
    return [Bout(float(onset_s), row_s, stage) for onset_s, stage in zip(onsets, stages, strict=True)]
