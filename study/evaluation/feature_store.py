"""Keeps one network's features in a folder, with a file for each recording. Any of it may be deleted."""

import io
from collections.abc import Iterable, Iterator
from dataclasses import dataclass

import numpy as np

from study.common.background import map_in_threads
from study.common.locations import Location, digest
from study.evaluation.embedding import Features, collect
from study.plans.other_cohorts import OtherCohort
from study.shards.manifest import RecordingEntry

#: So many files are read or written at a time, since an object store answers slowly.
FILES_AT_A_TIME = 8


class MissingFeaturesError(Exception):
    """Raised when stored features are gone or damaged, so that they must be embedded again."""


@dataclass(frozen=True)
class FeatureStore:
    """The features of one network, in this folder."""

    folder: Location

    def of(self, other: OtherCohort | None) -> "FeatureStore":
        """Returns the part that has another cohort's features, or for None the study's own cohort's."""
        return FeatureStore(self.folder / digest(other.channels)) if other else self

    def _file(self, entry: RecordingEntry) -> Location:
        """Returns the file with a recording's features. It is named by the signal, and by the times of its epochs."""
        return self.folder / f"{digest(entry.content, entry.epoch_numbers().tolist(), length=32)}.npz"

    def missing(self, entries: list[RecordingEntry]) -> list[RecordingEntry]:
        """Returns those of the recordings that have no file."""
        present = set(self.folder.children())
        return [entry for entry in entries if self._file(entry) not in present]

    def _write(self, entry: RecordingEntry, features: np.ndarray) -> None:
        """Writes a recording's features, in an archive that has a checksum."""
        content = io.BytesIO()
        np.savez(content, features=features)
        self._file(entry).write(content.getbuffer())

    def store(self, entries: list[RecordingEntry], nights: Iterable[np.ndarray]) -> None:
        """Writes each recording's features in a thread, while the next are computed."""
        list(map_in_threads(lambda night: self._write(*night), zip(entries, nights, strict=True), FILES_AT_A_TIME))

    def _read(self, entry: RecordingEntry) -> np.ndarray | None:
        """Returns a recording's features, or None if its file is gone or damaged. A damaged one is deleted."""
        try:
            content = self._file(entry).read()
        except FileNotFoundError:
            return None
        try:
            return np.load(io.BytesIO(content))["features"]
        except Exception:  # a damaged archive fails in many ways
            self._file(entry).delete()
            return None

    def _nights(self, entries: list[RecordingEntry]) -> Iterator[np.ndarray]:
        """Yields each recording's features. If any is missing it raises, but only once it has checked them all."""
        is_whole = True
        for features in map_in_threads(self._read, entries, FILES_AT_A_TIME if self.folder.remote else 1):
            if features is None:
                is_whole = False
            elif is_whole:
                yield features
        if not is_whole:
            raise MissingFeaturesError(f"features in {self.folder} are gone or damaged")

    def load(self, entries: list[RecordingEntry]) -> Features:
        """Returns these recordings' features. Raises MissingFeaturesError if any are gone or damaged."""
        return collect(entries, self._nights(entries))
