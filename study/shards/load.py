"""Loads prepared shards into arrays."""

import os
from dataclasses import dataclass

import numpy as np

from study.common.errors import StudyError, join_names
from study.common.locations import Location
from study.shards.codec import read_epochs
from study.shards.manifest import Cohort


@dataclass(frozen=True)
class Epochs:
    """Epochs of 30 s from one or more recordings.

    Attributes:
        signal: The signal in µV, as float32 of shape (epochs, channels, samples).
        stage: Each epoch's stage: 0 to 4 for W, N1, N2, N3 and REM, and −1 for unscored.
        subject: Each epoch's person.
        recording: Each epoch's recording.
        epoch: Each epoch's number, counted in steps of 30 s from its recording's start, so that gaps stay gaps.
        channels: The channels' names.
        rate_hz: The sampling rate.
    """

    signal: np.ndarray
    stage: np.ndarray
    subject: np.ndarray
    recording: np.ndarray
    epoch: np.ndarray
    channels: list[str]
    rate_hz: float


def load_epochs(folder: str | os.PathLike[str], *, subjects: list[str] | None = None) -> Epochs:
    """Reads prepared shards into memory, at 4 bytes a sample.

    Args:
        folder: The folder that `prepare` wrote: a path, or an `s3://` or `gs://` address.
        subjects: The people to read. By default it reads everyone.

    Returns:
        The epochs of all those recordings, in the manifest's order.

    Raises:
        StudyError: If the folder holds no shards, a shard is damaged, or a person is not in it.
    """
    cohort = Cohort.open(Location.of(folder))
    manifest = cohort.manifest
    unknown = set(subjects or []) - set(cohort.subjects)
    if unknown:
        raise StudyError(f"{folder} has no subject {join_names(sorted(unknown))}.")
    entries = cohort.recordings_of(subjects) if subjects else manifest.recordings
    sizes = [entry.epochs for entry in entries]
    signal = np.empty((sum(sizes), len(manifest.channels), manifest.samples), np.float32)
    for entry, part in zip(entries, np.split(signal, np.cumsum(sizes)[:-1]), strict=True):
        part[:] = read_epochs(cohort.shard(entry)).microvolts()
    return Epochs(
        signal=signal,
        stage=np.concatenate([entry.stages() for entry in entries]).astype(np.int64),
        subject=np.repeat([entry.subject for entry in entries], sizes),
        recording=np.repeat([entry.name for entry in entries], sizes),
        epoch=np.concatenate([entry.epoch_numbers() for entry in entries]),
        channels=manifest.channels,
        rate_hz=manifest.rate_hz,
    )
