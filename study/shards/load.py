"""Shards back into arrays."""

import os
from dataclasses import dataclass

import numpy as np

from study.common.errors import StudyError, some
from study.common.locations import Location
from study.shards.codec import Packed, read_table
from study.shards.manifest import Cohort


@dataclass(frozen=True)
class Epochs:
    """`signal` is n × channels × samples, float32, µV. `stage` is 0–4 for W, N1, N2, N3, REM and −1 unscored.

    `epoch` counts by the clock from the recording's start, so gaps stay gaps.
    """

    signal: np.ndarray
    stage: np.ndarray
    subject: np.ndarray
    recording: np.ndarray
    epoch: np.ndarray
    channels: list[str]
    rate_hz: float


def load_epochs(folder: str | os.PathLike[str], *, subjects: list[str] | None = None) -> Epochs:
    """Reads prepared shards into memory, at 4 bytes a sample: all of them, or those of some `subjects`."""
    cohort = Cohort.open(Location.of(folder))
    manifest = cohort.manifest
    if unknown := set(subjects or []) - set(cohort.subjects):
        raise StudyError(f"{folder} has no subject {some(sorted(unknown))}.")
    entries = cohort.recordings_of(subjects) if subjects else manifest.recordings
    sizes = [entry.epochs for entry in entries]
    signal = np.empty((sum(sizes), len(manifest.channels), manifest.samples), np.float32)
    for entry, part in zip(entries, np.split(signal, np.cumsum(sizes)[:-1]), strict=True):
        part[:] = Packed.from_table(read_table(cohort.shard(entry))).microvolts()
    clocks, stages = zip(*(entry.timeline() for entry in entries), strict=True)
    return Epochs(
        signal=signal,
        stage=np.concatenate(stages).astype(np.int64),
        subject=np.repeat([entry.subject for entry in entries], sizes),
        recording=np.repeat([entry.name for entry in entries], sizes),
        epoch=np.concatenate(clocks),
        channels=manifest.channels,
        rate_hz=manifest.rate_hz,
    )
