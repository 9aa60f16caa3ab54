"""Summarises a staged night as the usual sleep statistics, and as EDF+ annotations."""

import datetime
import math

import edfio
import numpy as np

from reports.metrics import STAGES
from study.common.stages import EPOCH_S, PREDICTION_EQUIPMENT, REM, W

EPOCH_MINUTES = EPOCH_S / 60
#: As Sleep-EDF and the EDF+ standard word them.
ANNOTATIONS = ("Sleep stage W", "Sleep stage N1", "Sleep stage N2", "Sleep stage N3", "Sleep stage R")


def sleep_statistics(epoch_numbers: np.ndarray, stage: np.ndarray) -> dict[str, float]:
    """Returns a night's sleep time, efficiency, latencies, wake after sleep onset and share of each stage.

    They are in minutes and per cent, and NaN for what did not happen. The recording stands in for the time in bed.
    Amounts count the epochs that have signal, and latencies go by the clock. Wake after onset ends with the last sleep.
    """
    asleep = epoch_numbers[stage != W]
    rem = epoch_numbers[stage == REM]
    onset, end = (asleep[0], asleep[-1]) if len(asleep) else (math.nan, math.nan)
    statistics = {
        "recorded_min": len(epoch_numbers) * EPOCH_MINUTES,
        "sleep_min": len(asleep) * EPOCH_MINUTES,
        "efficiency_percent": 100 * len(asleep) / len(epoch_numbers),
        "sleep_latency_min": (onset - epoch_numbers[0]) * EPOCH_MINUTES,
        "rem_latency_min": (rem[0] - onset) * EPOCH_MINUTES if len(rem) else math.nan,
        "waso_min": ((stage == W) & (epoch_numbers > onset) & (epoch_numbers < end)).sum() * EPOCH_MINUTES
        if len(asleep)
        else math.nan,
    }
    for code, name in list(enumerate(STAGES))[1:]:
        statistics[f"{name}_percent"] = 100 * (stage == code).sum() / len(asleep) if len(asleep) else math.nan
    return {name: float(value) for name, value in statistics.items()}


def to_edf_annotations(epoch_numbers: np.ndarray, stage: np.ndarray, start: datetime.time | None) -> bytes:
    """Returns an EDF+ file with an annotation for each unbroken bout of a stage. It has no date and no name."""
    bout_starts = np.flatnonzero((np.diff(stage, prepend=-1) != 0) | (np.diff(epoch_numbers, prepend=-2) != 1))
    annotations = [
        edfio.EdfAnnotation(int(epoch_numbers[first]) * EPOCH_S, int(length) * EPOCH_S, ANNOTATIONS[stage[first]])
        for first, length in zip(bout_starts, np.diff(bout_starts, append=len(epoch_numbers)), strict=True)
    ]
    recording = edfio.Recording(equipment_code=PREDICTION_EQUIPMENT)
    return edfio.Edf([], recording=recording, annotations=annotations, starttime=start).to_bytes()
