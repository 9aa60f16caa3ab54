"""Describes what a folder of shards holds. A study is planned from this alone, without opening a shard."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from typing import Self

import numpy as np
from pydantic import BaseModel, ValidationError, model_validator

from study.common.channels import Kind, channel_kinds
from study.common.errors import StudyError, check_format_version, describe_validation_error
from study.common.locations import Location, digest
from study.common.stages import EPOCH_S, STAGES

FORMAT_VERSION = 1
#: Raised when the same files may give other labels or people, so that `prepare` converts them again.
READER_VERSION = 3
MANIFEST = "manifest.json"
SHARD_FOLDER = "epochs"
#: The characters of a hypnogram: for the stages from −1 (unscored) to 4 (REM), and for an epoch that is not stored.
_SYMBOLS = "?W123R"
_ABSENT = "."
#: The character of an epoch whose signal is not in doubt.
CLEAN = "."


def encode_hypnogram(epoch_numbers: np.ndarray, stages: np.ndarray) -> str:
    """Returns a character for each 30 s from the recording's start: the epoch's stage, or a dot if it is not stored."""
    symbols = np.full(epoch_numbers[-1] + 1, _ABSENT)
    symbols[epoch_numbers] = np.array(list(_SYMBOLS))[stages + 1]
    return "".join(symbols)


class RecordingEntry(BaseModel):
    """What the manifest says about one recording."""

    name: str
    subject: str
    age: float | None = None
    sex: str | None = None
    #: What the cohort's subject sheet calls the person, if its card says so.
    sheet_id: str = ""
    source: str
    #: A hash of the source file's channels, with their rates and filters, which recordings from one set-up share.
    recorder: str = ""
    shard: str = ""
    epochs: int
    #: The number of epochs in each stage.
    counts: dict[str, int]
    #: The number of epochs in which a channel is constant.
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
    #: A hash of the stored signal.
    content: str
    #: Hashes of some epochs, by which a cropped or rescaled copy of the recording is recognised.
    sketch: list[str]
    #: The same for the channels after the first. Shards of earlier releases have none.
    other_channels_sketch: list[str] | None = None
    #: For each channel with a doubtful epoch, a character for each stored epoch: `CLEAN`, or a key of `CAUSES`.
    #: It is None if the signal has not been judged.
    quality: dict[str, str] | None = None
    #: By channel of EEG or EOG, the median RMS from 4 to 30 Hz of its clean epochs.
    amplitude_uv: dict[str, float] = {}

    @property
    def stage_count(self) -> int:
        """The number of different stages that it has. It is 0 if the recording is not scored."""
        return sum(count > 0 for count in self.counts.values())

    def epoch_numbers(self) -> np.ndarray:
        """Returns each stored epoch's number, counted in steps of 30 s from the recording's start."""
        return np.flatnonzero(np.frombuffer(self.hypnogram.encode(), np.uint8) != ord(_ABSENT))

    def is_doubtful(self, channels: list[str]) -> np.ndarray:
        """Returns, for each stored epoch, whether the signal of any of these channels is in doubt."""
        doubtful = np.zeros(self.epochs, bool)
        for channel, marks in (self.quality or {}).items():
            if channel in channels:
                doubtful |= np.frombuffer(marks.encode(), np.uint8) != ord(CLEAN)
        return doubtful

    def stages(self) -> np.ndarray:
        """Returns each stored epoch's stage: 0 to 4 for W, N1, N2, N3 and REM, and −1 for unscored."""
        stage_by_character = np.zeros(128, np.int8)
        stage_by_character[list(_SYMBOLS.encode())] = np.arange(-1, len(STAGES))
        return stage_by_character[np.frombuffer(self.hypnogram.replace(_ABSENT, "").encode(), np.uint8)]


class Skipped(BaseModel):
    """A file that `prepare` left out, and why."""

    source: str
    reason: str


class Manifest(BaseModel):
    """The content of `manifest.json`."""

    format_version: int = FORMAT_VERSION
    cohort: str
    card: str | None = None
    citation: str = ""
    simulated: bool = False
    channels: list[str]
    #: What each channel records. For shards that were made without it, it is filled in from the channels' names.
    kinds: list[Kind] = []
    aliases: dict[str, list[str]] = {}
    rate_hz: float
    unit: str | None = None
    trim_wake_minutes: float | None = None
    recordings: list[RecordingEntry]
    skipped: list[Skipped] = []
    notes: list[str] = []
    #: The `READER_VERSION` that made it.
    reader: int = 1
    #: About people who may be the same. Every study on these shards repeats them.
    warnings: list[str] = []
    unused_files: list[str] = []
    #: The paths of the tables with a row for each person. They are not copied, as they may hold names.
    subject_sheets: list[str] = []
    #: The `source` and the other arguments that `prepare` was given, so that a message can say how to repeat it.
    prepared_with: dict[str, str] = {}

    @model_validator(mode="after")
    def _fill_kinds(self) -> Self:
        """Gives each channel a kind by its name, unless the manifest states one for each."""
        if len(self.kinds) != len(self.channels):
            self.kinds = channel_kinds(self.channels, self.aliases)
        return self

    def with_channels(self, indices: list[int]) -> Manifest:
        """Returns a copy that describes only the channels at these positions."""
        channels = [self.channels[index] for index in indices]
        return self.model_copy(update={"channels": channels, "kinds": [self.kinds[index] for index in indices]})

    @property
    def is_judged(self) -> bool:
        """Whether every recording says which of its epochs have a doubtful signal."""
        return all(entry.quality is not None for entry in self.recordings)

    @property
    def samples(self) -> int:
        """The number of samples in one epoch of one channel."""
        return round(self.rate_hz * EPOCH_S)

    def save(self, folder: Location) -> None:
        """Writes the manifest into a folder of shards."""
        (folder / MANIFEST).write(self.model_dump_json(indent=1), durable=True)


@dataclass(frozen=True)
class Cohort:
    """A manifest and the place of its shards."""

    folder: Location
    manifest: Manifest

    @classmethod
    def open(cls, folder: Location) -> Cohort:
        """Reads the manifest in a folder of shards. Raises StudyError if it is missing, damaged or too new."""
        file = folder / MANIFEST
        if not file.exists():
            raise StudyError(f"{folder} holds no {MANIFEST}. Run `prepare` into it, or let it finish.")
        try:
            content = file.read_json()
        except StudyError as error:
            raise StudyError(f"{error} Run `prepare` again.") from error
        check_format_version(content, FORMAT_VERSION, str(file))
        try:
            return cls(folder, Manifest.model_validate(content))
        except ValidationError as error:
            raise StudyError(f"{file} is damaged: {describe_validation_error(error)}. Run `prepare` again.") from error

    @cached_property
    def subjects(self) -> dict[str, np.ndarray]:
        """By person, in the order of their names, the number of epochs in each stage."""
        counts: dict[str, np.ndarray] = {}
        for entry in self.manifest.recordings:
            counts[entry.subject] = counts.get(entry.subject, 0) + np.array([entry.counts[name] for name in STAGES])
        return dict(sorted(counts.items()))

    @cached_property
    def fingerprint(self) -> str:
        """A hash of the cohort's channels, rate, people, signals and stages."""
        entries = sorted((e.name, e.subject, e.content, e.hypnogram) for e in self.manifest.recordings)
        return digest(self.manifest.channels, self.manifest.rate_hz, entries)

    @cached_property
    def _positions(self) -> dict[str, list[int]]:
        """By person, where their recordings are in the manifest."""
        positions: dict[str, list[int]] = {}
        for position, entry in enumerate(self.manifest.recordings):
            positions.setdefault(entry.subject, []).append(position)
        return positions

    def recordings_of(self, subjects: list[str]) -> list[RecordingEntry]:
        """Returns these people's recordings, in the manifest's order."""
        positions = sorted(position for subject in set(subjects) for position in self._positions.get(subject, ()))
        return [self.manifest.recordings[position] for position in positions]

    @property
    def shard_folder(self) -> Location:
        """The folder that holds the Parquet files."""
        return self.folder / SHARD_FOLDER

    def shard(self, entry: RecordingEntry) -> Location:
        """Returns the location of a recording's Parquet file."""
        return self.shard_folder / entry.shard

    def size_bytes(self, entries: list[RecordingEntry]) -> int:
        """Returns the size of these recordings' signals, at two bytes a sample."""
        return 2 * len(self.manifest.channels) * self.manifest.samples * sum(entry.epochs for entry in entries)
