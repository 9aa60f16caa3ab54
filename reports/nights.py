"""Defines what a run stores of each test night, besides its confusion matrices."""

import numpy as np
from pydantic import BaseModel

from reports.metrics import STAGES

#: By name, what pages call each measure of a night. All are in minutes.
NIGHT_MEASURES = {
    "sleep_min": "total sleep time",
    "sleep_latency_min": "sleep latency",
    "rem_latency_min": "REM latency",
    "waso_min": "wake after sleep onset",
    **{f"{stage}_min": f"time in {stage}" for stage in STAGES},
}
CONFIDENCE_BINS = 10


def calibration_error(reliability: np.ndarray) -> float:
    """Returns the expected calibration error (Guo et al. 2017): how far, over its bins, confidence is from accuracy."""
    epochs, confidence, right = reliability.T
    return float(np.abs(confidence - right).sum() / epochs.sum())


class NightSummaries(BaseModel):
    """The test nights of one run. *Confidence* is the probability of the stage that was predicted."""

    #: For each night: its person, and its `NIGHT_MEASURES` as scored and as predicted.
    subjects: list[str] = []
    scored: list[list[float | None]] = []
    predicted: list[list[float | None]] = []
    #: For each night: its scored epochs, and its mean confidence minus its accuracy.
    epochs: list[int] = []
    overconfidence: list[float] = []
    #: For each tenth of confidence: the number of epochs, the sum of their confidence, and the number that are right.
    reliability: list[list[float]] = []
