"""Finds the recordings in a folder, and for each its person and hypnogram."""

import os
import re
from collections import Counter, defaultdict
from dataclasses import dataclass, field
from pathlib import Path

from study.common.errors import StudyError, some
from study.ingest.cohorts.card import Card
from study.ingest.cohorts.names import stem_of
from study.ingest.cohorts.pairing import pair
from study.ingest.cohorts.sheets import person_key, read_people
from study.ingest.hypnograms import formats as hypnogram_formats
from study.ingest.hypnograms.choice import NAMED_AS_ONE
from study.ingest.recordings.edf import is_edf, read_edf
from study.ingest.recordings.formats import EDF_SUFFIXES, MNE_SUFFIXES

MAX_FILES = 500_000
_BIDS_SIDECARS = ("_channels.tsv", "_electrodes.tsv", "_scans.tsv", "_sessions.tsv", "_eeg.json", "_events.json")


@dataclass
class Found:
    path: Path
    name: str
    subject: str
    hypnograms: list[Path] = field(default_factory=list)
    age: float | None = None
    sex: str | None = None

    def files(self) -> list[Path]:
        """The recording, and for some formats the files beside it that hold its samples."""
        split = self.path.suffix.lower() in (".hea", ".vhdr", ".set")
        return [self.path, *(self.path.with_suffix(end) for end in (".dat", ".mat", ".eeg", ".fdt", ".vmrk") if split)]


def list_files(folder: Path) -> list[Path]:
    """Hidden files are left out, and with them the shadows that macOS and Office leave."""
    files: list[Path] = []
    seen = set()
    for parent, folders, names in os.walk(folder, followlinks=True):
        seen.add(os.path.realpath(parent))
        folders[:] = [n for n in folders if n[0] != "." and os.path.realpath(Path(parent, n)) not in seen]
        files += [Path(parent, name) for name in names if not name.startswith((".", "~$"))]
        if len(files) > MAX_FILES:
            raise StudyError(f"{folder} holds over {MAX_FILES:,} files. Give the folder of the recordings.")
    return sorted(path for path in files if path.is_file() or not path.exists())


def by_card(card: Card, files: list[Path], notes: list[str]) -> list[Found]:
    hypnograms: dict[str, list[Path]] = defaultdict(list)
    for pattern in card.hypnograms:
        for path in files:
            if (groups := card.match([pattern], path.as_posix())) is not None:
                hypnograms[card.recording.format(**groups).casefold()].append(path)
    people = {}
    if card.people:
        try:
            people = read_people(card.people, files)
        except StudyError as error:
            notes.append(f"Age and sex are left out: {error}")
    found, strays = [], []
    for path in files:
        groups = card.match(card.recordings, path.as_posix())
        if groups is not None:
            name = card.recording.format(**groups)
            key = person_key(card.people.key.format(**groups)) if card.people else ""
            age, sex = people.get(key, (None, None))
            found.append(Found(path, name, card.subject.format(**groups), hypnograms[name.casefold()][:1], age, sex))
        elif path.suffix.lower() in EDF_SUFFIXES and "hypno" not in path.name.lower():
            strays.append(path.name)
    if twice := [name for name, count in Counter(one.name.casefold() for one in found).items() if count > 1]:
        paths = some(one.path for one in found if one.name.casefold() == twice[0])
        raise StudyError(f"the card {card.name} takes {paths} for the same night. Keep one, or prepare them apart.")
    if found and strays:
        notes.append(f"The card {card.name} does not name these, so they are left out: {some(strays)}")
    return found


def _kind(path: Path) -> str | None:
    name = path.name.lower()
    try:
        if is_edf(path):
            labels = [channel.label.lower() for channel in read_edf(path, header_only=True).channels]
            return (
                "recording"
                if any(not hypnogram_formats.STAGE_CHANNEL.search(label) for label in labels)
                else "hypnogram"
            )
    except (OSError, StudyError):
        pass  # its name decides, and reading it later gives the reason
    if name.endswith(EDF_SUFFIXES):
        return "hypnogram" if "hypno" in name else "recording"
    if name.endswith((".hea", *MNE_SUFFIXES)):
        return "recording"
    return "hypnogram" if name.endswith(hypnogram_formats.SUFFIXES) and not name.endswith(_BIDS_SIDECARS) else None


def by_name(folder: Path, files: list[Path], notes: list[str]) -> list[Found]:
    """`X-PSG.edf` or `X.edf` pairs with a hypnogram whose name starts with `X`, and `X` is the subject."""
    kinds = {path: _kind(path) for path in files}
    recordings = [path for path in files if kinds[path] == "recording"]
    namesakes = Counter(stem_of(path).casefold() for path in recordings)
    hypnograms, strays = pair(folder, recordings, [path for path in files if kinds[path] == "hypnogram"])
    if strays:
        notes.append(
            f"These look like hypnograms, but their names fit no recording's, so they are not used: {some(strays)}"
        )
    found = []
    for path in recordings:
        stem = stem_of(path)
        name = path.relative_to(folder).as_posix() if namesakes[stem.casefold()] > 1 else stem
        found.append(Found(path, name, stem, hypnograms[path]))
    return found


def unused_files(folder: Path, files: list[Path], found: list[Found], sheets: list[Path]) -> list[str]:
    """Those that lie beside a recording or a hypnogram and are neither, the likeliest to matter first."""
    used = {path for one in found for path in (*one.files(), *one.hypnograms)} | {*sheets}
    stems, folders = {stem_of(one.path) for one in found}, {path.parent for path in used}
    left = [
        path for path in files if path.parent in folders and path not in used and not path.name.endswith(_BIDS_SIDECARS)
    ]
    left.sort(key=lambda path: path.stem not in stems and not NAMED_AS_ONE.search(path.name))
    return [path.relative_to(folder).as_posix() for path in left]


def rename_subjects(found: list[Found], folder: Path, pattern: str) -> None:
    """The subject is the pattern's first group, or its whole match, in the file's name or else its path."""
    try:
        compiled = re.compile(pattern)
    except re.error as error:
        raise StudyError(f"--subject-pattern {pattern!r} is not a regular expression: {error}.") from error
    for one in found:
        relative = one.path.relative_to(folder).as_posix()
        match = compiled.search(one.path.name) or compiled.search(relative)
        subject = match and match[compiled.groupindex.get("subject", min(1, compiled.groups))]
        if not subject:
            raise StudyError(f"--subject-pattern {pattern!r} finds no subject in {relative}.")
        one.subject = subject
