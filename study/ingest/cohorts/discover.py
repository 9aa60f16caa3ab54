"""Finds the recordings in a folder, and the hypnograms that belong to each."""

import os
import re
from collections import Counter, defaultdict
from dataclasses import dataclass, field
from pathlib import Path

from study.common.errors import StudyError, join_names
from study.ingest.cohorts.card import Card
from study.ingest.cohorts.names import recording_stem
from study.ingest.cohorts.pairing import pair_hypnograms
from study.ingest.cohorts.subject_sheets import normalise_subject_id, read_age_and_sex
from study.ingest.hypnograms.choice import HYPNOGRAM_NAME
from study.ingest.hypnograms.embedded import STAGE_CHANNEL
from study.ingest.hypnograms.formats import HYPNOGRAM_SUFFIXES
from study.ingest.hypnograms.scorers import is_program
from study.ingest.recordings.dreem import DREEM_SUFFIXES, holds_signals
from study.ingest.recordings.edf import is_edf, read_edf
from study.ingest.recordings.formats import ARRAY_SUFFIXES, EDF_SUFFIXES
from study.ingest.recordings.mne_formats import MNE_SUFFIXES, OTHER_FIF, later_parts
from study.ingest.recordings.npz import holds_epochs

MAX_FILES = 500_000
_BIDS_SIDECARS = ("_channels.tsv", "_electrodes.tsv", "_scans.tsv", "_sessions.tsv", "_eeg.json", "_events.json")


@dataclass
class RecordingFiles:
    """Describes a recording that was found on disk and has not been opened yet.

    Attributes:
        path: The recording's file.
        name: A name that is unique in the cohort.
        subject: The person who was recorded.
        hypnograms: The files that may be its hypnogram, the likeliest first.
        age: The subject's age in years, if known.
        sex: `F` or `M`, if known.
        parts: The later files of a recording that was split.
        sheet_id: What the cohort's subject sheet calls the person, if its card says so.
    """

    path: Path
    name: str
    subject: str
    hypnograms: list[Path] = field(default_factory=list)
    age: float | None = None
    sex: str | None = None
    parts: list[Path] = field(default_factory=list)
    sheet_id: str = ""

    def signal_paths(self) -> list[Path]:
        """Returns the recording's file and, for WFDB, BrainVision and EEGLAB, any companion files or parts."""
        if self.path.suffix.lower() not in (".hea", ".vhdr", ".set"):
            return [self.path, *self.parts]
        return [self.path, *(self.path.with_suffix(suffix) for suffix in (".dat", ".mat", ".eeg", ".fdt", ".vmrk"))]


def list_files(folder: Path) -> list[Path]:
    """Returns the files in a folder at any depth, sorted, without hidden files and Office's lock files.

    Symbolic links are followed. A broken link is kept, so that it is reported when it is read.
    """
    files: list[Path] = []
    visited = set()
    for parent, subfolders, names in os.walk(folder, followlinks=True):
        visited.add(os.path.realpath(parent))
        subfolders[:] = [
            name for name in subfolders if name[0] != "." and os.path.realpath(Path(parent, name)) not in visited
        ]
        files += [Path(parent, name) for name in names if not name.startswith((".", "~$"))]
        if len(files) > MAX_FILES:
            raise StudyError(f"{folder} holds over {MAX_FILES:,} files. Give the folder of the recordings.")
    return sorted(path for path in files if path.is_file() or not path.exists())


def _find_card_hypnograms(card: Card, files: list[Path]) -> dict[str, list[Path]]:
    """Returns the files that match the card's hypnogram patterns, in the patterns' order, by lower-case recording."""
    hypnograms = defaultdict(list)
    for pattern in card.hypnograms:
        for path in files:
            groups = card.match([pattern], path.as_posix())
            if groups is not None:
                hypnograms[card.recording.format(**groups).casefold()].append(path)
    return hypnograms


def _check_unique_names(card: Card, recordings: list[RecordingFiles]) -> None:
    """Raises StudyError if the card's patterns give two recordings the same name."""
    for name, count in Counter(recording.name.casefold() for recording in recordings).items():
        if count > 1:
            paths = join_names(recording.path for recording in recordings if recording.name.casefold() == name)
            raise StudyError(f"the card {card.name} takes {paths} for the same night. Keep one, or prepare them apart.")


def find_recordings_by_card(card: Card, files: list[Path], notes: list[str]) -> list[RecordingFiles]:
    """Returns the recordings among `files` that match the patterns in a cohort's card.

    Each has its name, subject, hypnogram, age and sex as the card describes them. Messages about EDF files that do
    not match, and about a sheet of subjects that cannot be read, are appended to `notes`.
    """
    hypnograms = _find_card_hypnograms(card, files)
    age_and_sex = {}
    if card.people:
        try:
            age_and_sex = read_age_and_sex(card.people, files)
        except StudyError as error:
            notes.append(f"Age and sex are left out: {error}")
    recordings = []
    unmatched = []
    for path in files:
        groups = card.match(card.recordings, path.as_posix())
        if groups is not None:
            name = card.recording.format(**groups)
            sheet_id = card.people.key.format(**groups) if card.people else ""
            age, sex = age_and_sex.get(normalise_subject_id(sheet_id), (None, None))
            preferred = sorted(hypnograms.get(name.casefold(), []), key=lambda file: is_program(file.name))
            subject = card.subject.format(**groups)
            recordings.append(RecordingFiles(path, name, subject, preferred[:1], age, sex, sheet_id=sheet_id))
        elif (
            path.suffix.lower() in EDF_SUFFIXES
            and "hypno" not in path.name.lower()
            and card.match(card.hypnograms, path.as_posix()) is None
        ):
            unmatched.append(path.name)
    _check_unique_names(card, recordings)
    if recordings and unmatched:
        notes.append(f"The card {card.name} does not name these, so they are left out: {join_names(unmatched)}")
    return recordings


def _classify_file(path: Path) -> str | None:
    """Returns "recording", "hypnogram" or None for a file, judging EDF by its channels and others by their suffix."""
    try:
        if is_edf(path):
            channels = read_edf(path, header_only=True).channels
            has_signal = any(not STAGE_CHANNEL.search(channel.label.lower()) for channel in channels)
            return "recording" if has_signal else "hypnogram"
    except (OSError, StudyError):
        pass  # its name decides, and the error is reported when it is read
    name = path.name.lower()
    if name.endswith(EDF_SUFFIXES):
        return "hypnogram" if "hypno" in name else "recording"
    if name.endswith((".hea", *MNE_SUFFIXES)) and not OTHER_FIF.search(name):
        return "recording"
    if (name.endswith(".npz") and holds_epochs(path)) or (name.endswith(DREEM_SUFFIXES) and holds_signals(path)):
        return "recording"
    if name.endswith(HYPNOGRAM_SUFFIXES) and not name.endswith(_BIDS_SIDECARS):
        return "hypnogram"
    return None


def _find_later_parts(recordings: list[Path]) -> dict[Path, list[Path]]:
    """Returns the later files of each FIF recording. Files are opened only in a folder with one named like a part."""
    part_name = re.compile(r"(-\d+|split-\d+\w*)\.fif(\.gz)?$", re.IGNORECASE)
    folders = {path.parent for path in recordings if part_name.search(path.name)}
    return {path: later_parts(path) for path in recordings if path.parent in folders and ".fif" in path.name.lower()}


def _is_sidecar(path: Path, files: set[Path]) -> bool:
    """Returns whether a file is JSON that describes a table of the same name, as in BIDS."""
    return path.suffix.lower() == ".json" and any(path.with_suffix(suffix) in files for suffix in (".tsv", ".csv"))


def find_recordings_by_name(
    folder: Path, files: list[Path], notes: list[str], has_own_reader: bool = False
) -> list[RecordingFiles]:
    """Returns the recordings among the `files` in `folder`, each with the hypnograms whose names fit its own.

    `X-PSG.edf` or `X.edf` pairs with a hypnogram whose name starts with `X`, and `X` is taken as the subject.
    A message about hypnograms that fit no recording is appended to `notes`. If the user `has_own_reader`, a file of any
    kind may be a hypnogram.
    """
    kinds = {path: _classify_file(path) for path in files}
    recording_paths = [path for path in files if kinds[path] == "recording"]
    # Arrays beside other recordings were most likely made from those.
    recording_paths = [path for path in recording_paths if path.suffix.lower() not in ARRAY_SUFFIXES] or recording_paths
    parts = _find_later_parts(recording_paths)
    all_parts = {part for later in parts.values() for part in later}
    recording_paths = [path for path in recording_paths if path not in all_parts]
    companions = {file for path in recording_paths for file in RecordingFiles(path, "", "").signal_paths()}
    wanted_kinds = ("hypnogram", None) if has_own_reader else ("hypnogram",)
    present = set(files)
    hypnogram_paths = [
        path
        for path in files
        if kinds[path] in wanted_kinds and path not in companions and not _is_sidecar(path, present)
    ]
    hypnograms_of, unpaired = pair_hypnograms(folder, recording_paths, hypnogram_paths)
    if unpaired:
        notes.append(
            "These look like hypnograms, but their names fit no recording's, so they are not used: "
            f"{join_names(unpaired)}"
        )
    stem_counts = Counter(recording_stem(path).casefold() for path in recording_paths)
    recordings = []
    for path in recording_paths:
        stem = recording_stem(path)
        name = path.relative_to(folder).as_posix() if stem_counts[stem.casefold()] > 1 else stem
        recordings.append(RecordingFiles(path, name, stem, hypnograms_of[path], parts=parts.get(path, [])))
    return recordings


def find_unused_files(
    folder: Path, files: list[Path], recordings: list[RecordingFiles], subject_sheets: list[Path]
) -> list[str]:
    """Returns the relative paths of the files that are not used although they share a folder with one that is.

    Those that are named like a recording or a hypnogram come first, as they are the likeliest to matter.
    """
    used = {path for recording in recordings for path in (*recording.signal_paths(), *recording.hypnograms)}
    used.update(subject_sheets)
    used_folders = {path.parent for path in used}
    stems = {recording_stem(recording.path) for recording in recordings}
    unused = [
        path
        for path in files
        if path.parent in used_folders and path not in used and not path.name.endswith(_BIDS_SIDECARS)
    ]
    unused.sort(key=lambda path: path.stem not in stems and not HYPNOGRAM_NAME.search(path.name))
    return [path.relative_to(folder).as_posix() for path in unused]
