"""Summarises a staged night: by the usual sleep statistics, and by how far its probabilities can be trusted."""

import math

import numpy as np

from reports.metrics import STAGES
from reports.nights import CONFIDENCE_BINS, NIGHT_MEASURES, NightSummaries
from study.common.stages import EPOCH_S, REM, W
from study.shards.manifest import RecordingEntry

EPOCH_MINUTES = EPOCH_S / 60
#: A recording, and the probability of each stage in each of its epochs.
StagedRecording = tuple[RecordingEntry, np.ndarray]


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


def _measures(epoch_numbers: np.ndarray, stage: np.ndarray) -> list[float | None]:
    """Returns a night's `NIGHT_MEASURES`, with None for what did not happen."""
    minutes = {f"{name}_min": (stage == code).sum() * EPOCH_MINUTES for code, name in enumerate(STAGES)}
    statistics = sleep_statistics(epoch_numbers, stage) | minutes
    return [None if math.isnan(statistics[name]) else float(statistics[name]) for name in NIGHT_MEASURES]


def summarise_nights(staged: list[StagedRecording]) -> NightSummaries:
    """Returns what a report needs of the test nights besides their confusion matrices. Only scored epochs count."""
    nights = NightSummaries()
    reliability = np.zeros((CONFIDENCE_BINS, 3))
    for entry, all_probabilities in staged:
        is_scored = entry.stages() >= 0
        epoch_numbers, true, probabilities = (
            array[is_scored] for array in (entry.epoch_numbers(), entry.stages(), all_probabilities)
        )
        confidence = probabilities.max(1).astype(float)
        is_right = probabilities.argmax(1) == true
        bins = np.minimum((confidence * CONFIDENCE_BINS).astype(int), CONFIDENCE_BINS - 1)
        np.add.at(reliability, bins, np.stack([np.ones(len(true)), confidence, is_right], 1))
        nights.subjects.append(entry.subject)
        nights.scored.append(_measures(epoch_numbers, true))
        nights.predicted.append(_measures(epoch_numbers, probabilities.argmax(1)))
        nights.epochs.append(len(true))
        nights.overconfidence.append(round(float(np.mean(confidence - is_right)), 6))
    nights.reliability = reliability.round(4).tolist()
    return nights
