"""A staged night as the usual sleep statistics, and as EDF+ annotations."""

import datetime
import math

import edfio
import numpy as np

from reports.metrics import STAGES
from study.common.stages import EPOCH_S, PREDICTOR, REM, W

MINUTES = EPOCH_S / 60
#: As Sleep-EDF and the EDF+ standard word them.
ANNOTATIONS = ("Sleep stage W", "Sleep stage N1", "Sleep stage N2", "Sleep stage N3", "Sleep stage R")


def sleep_statistics(clock: np.ndarray, stage: np.ndarray) -> dict[str, float]:
    """In minutes and per cent; NaN for what did not happen. The recording stands in for the time in bed.

    Amounts count the epochs that have signal, and latencies go by the clock. Wake after onset ends with the last sleep.
    """
    asleep, dreaming = clock[stage != W], clock[stage == REM]
    onset, end = (asleep[0], asleep[-1]) if len(asleep) else (math.nan, math.nan)
    found = {
        "recorded_min": len(clock) * MINUTES,
        "sleep_min": len(asleep) * MINUTES,
        "efficiency_percent": 100 * len(asleep) / len(clock),
        "sleep_latency_min": (onset - clock[0]) * MINUTES,
        "rem_latency_min": (dreaming[0] - onset) * MINUTES if len(dreaming) else math.nan,
        "waso_min": ((stage == W) & (clock > onset) & (clock < end)).sum() * MINUTES if len(asleep) else math.nan,
    }
    for code, name in list(enumerate(STAGES))[1:]:
        found[f"{name}_percent"] = 100 * (stage == code).sum() / len(asleep) if len(asleep) else math.nan
    return {name: float(value) for name, value in found.items()}


def as_edf(clock: np.ndarray, stage: np.ndarray, start: datetime.time | None) -> bytes:
    """An annotation for each run of one stage. It has the recording's time of day, and no date or name."""
    firsts = np.flatnonzero((np.diff(stage, prepend=-1) != 0) | (np.diff(clock, prepend=-2) != 1))
    annotations = [
        edfio.EdfAnnotation(int(clock[first]) * EPOCH_S, int(length) * EPOCH_S, ANNOTATIONS[stage[first]])
        for first, length in zip(firsts, np.diff(firsts, append=len(clock)), strict=True)
    ]
    maker = edfio.Recording(equipment_code=PREDICTOR)
    return edfio.Edf([], recording=maker, annotations=annotations, starttime=start).to_bytes()
