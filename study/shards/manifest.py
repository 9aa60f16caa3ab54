"""What a folder of shards holds. A study is planned from this alone, without opening a shard."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from pydantic import BaseModel, ValidationError

from study.common.errors import StudyError, check_format, explain
from study.common.locations import Location, digest
from study.common.stages import EPOCH_S, STAGES

FORMAT_VERSION = 1
#: Raised when the same files may give other labels or people, so that `prepare` converts them again.
READER = 2
MANIFEST, SHARD_FOLDER = "manifest.json", "epochs"
_SYMBOLS, _ABSENT = "?W123R", "."


def spell_hypnogram(clock: np.ndarray, stage: np.ndarray) -> str:
    symbols = np.full(clock[-1] + 1, _ABSENT)
    symbols[clock] = np.array(list(_SYMBOLS))[stage + 1]
    return "".join(symbols)


class RecordingEntry(BaseModel):
    name: str
    subject: str
    age: float | None = None
    sex: str | None = None
    source: str
    shard: str = ""
    epochs: int
    counts: dict[str, int]
    flat: int
    #: A character an epoch from the recording's start: W, 1, 2, 3, R, ? for unscored, . for not stored.
    hypnogram: str
    #: Epoch i starts at `offset_s` + 30 i. It is 0 unless the scoring began off the 30 s grid.
    offset_s: float = 0
    dropped: dict[str, int] = {}
    notes: list[str] = []
    #: Reasons to look at this night before trusting its labels.
    doubts: list[str] = []
    #: How its hypnogram was read: `file`, `columns`, `rows` and `times`; and the stage of each label.
    inferred: dict[str, str] = {}
    words: dict[str, str] = {}
    length_s: float | None = None
    content: str
    sketch: list[str]

    def timeline(self) -> tuple[np.ndarray, np.ndarray]:
        """The clock index and stage of each stored epoch."""
        symbols = np.frombuffer(self.hypnogram.encode(), np.uint8)
        clock = np.flatnonzero(symbols != ord(_ABSENT))
        stages = np.zeros(128, np.int8)
        stages[list(_SYMBOLS.encode())] = np.arange(-1, len(STAGES))
        return clock, stages[symbols[clock]]


class Skipped(BaseModel):
    source: str
    reason: str


class Manifest(BaseModel):
    format_version: int = FORMAT_VERSION
    cohort: str
    card: str | None = None
    citation: str = ""
    simulated: bool = False
    channels: list[str]
    aliases: dict[str, list[str]] = {}
    rate_hz: float
    unit: str | None = None
    trim_wake_minutes: float | None = None
    recordings: list[RecordingEntry]
    skipped: list[Skipped] = []
    notes: list[str] = []
    #: The `READER` that made it.
    reader: int = 1
    #: About people who may be the same. Every study on these shards repeats them.
    warnings: list[str] = []
    unused_files: list[str] = []

    @property
    def samples(self) -> int:
        return round(self.rate_hz * EPOCH_S)

    def save(self, folder: Location) -> None:
        (folder / MANIFEST).write(self.model_dump_json(indent=1), durable=True)


@dataclass(frozen=True)
class Cohort:
    """A manifest and the place of its shards."""

    folder: Location
    manifest: Manifest

    @classmethod
    def open(cls, folder: Location) -> Cohort:
        file = folder / MANIFEST
        if not file.exists():
            raise StudyError(f"{folder} holds no {MANIFEST}. Run `prepare` into it, or let it finish.")
        try:
            content = file.read_json()
        except StudyError as error:
            raise StudyError(f"{error} Run `prepare` again.") from error
        check_format(content.get("format_version") if isinstance(content, dict) else None, FORMAT_VERSION, str(file))
        try:
            return cls(folder, Manifest.model_validate(content))
        except ValidationError as error:
            raise StudyError(f"{file} is damaged: {explain(error)}. Run `prepare` again.") from error

    @cached_property
    def subjects(self) -> dict[str, np.ndarray]:
        """Each person's scored epochs by stage."""
        counts: dict[str, np.ndarray] = {}
        for entry in self.manifest.recordings:
            counts[entry.subject] = counts.get(entry.subject, 0) + np.array([entry.counts[name] for name in STAGES])
        return dict(sorted(counts.items()))

    @cached_property
    def fingerprint(self) -> str:
        entries = sorted((e.name, e.subject, e.content, e.hypnogram) for e in self.manifest.recordings)
        return digest(self.manifest.channels, self.manifest.rate_hz, entries)

    def recordings_of(self, subjects: list[str]) -> list[RecordingEntry]:
        wanted = set(subjects)
        return [entry for entry in self.manifest.recordings if entry.subject in wanted]

    @property
    def shard_folder(self) -> Location:
        return self.folder / SHARD_FOLDER

    def shard(self, entry: RecordingEntry) -> Location:
        return self.shard_folder / entry.shard

    def size_bytes(self, entries: list[RecordingEntry]) -> int:
        return 2 * len(self.manifest.channels) * self.manifest.samples * sum(entry.epochs for entry in entries)
