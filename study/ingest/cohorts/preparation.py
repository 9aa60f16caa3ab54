"""Implements `prepare`: decides what to read, converts the recordings that have changed, and writes the manifest."""

import math
import os
import re
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

from study.cluster.machine import persistent_path
from study.common.errors import StudyError
from study.common.locations import Location, cache_folder
from study.common.stages import StageCodes, parse_stage_codes
from study.common.terminal import print_line, progress_bar
from study.ingest.cohorts.card import Card, card_names, load_card, recognise_card
from study.ingest.cohorts.convert import Converter, no_usable_recording_error
from study.ingest.cohorts.discover import (
    RecordingFiles,
    find_recordings_by_card,
    find_recordings_by_name,
    find_unused_files,
    list_files,
)
from study.ingest.cohorts.judging import judge_shards
from study.ingest.cohorts.montage import choose_kinds, choose_montage
from study.ingest.cohorts.review import IMAGE_FOLDER, image_location, write_review_page
from study.ingest.cohorts.selection import select_first_subjects, select_listed
from study.ingest.cohorts.subjects import assign_subjects
from study.ingest.cohorts.summary import print_summary
from study.ingest.hypnograms.formats.own import find_reader
from study.ingest.hypnograms.hypnogram import HypnogramOptions
from study.ingest.recordings.channels import check_unit
from study.shards.manifest import MANIFEST, READER_VERSION, SHARD_FOLDER, Cohort, Manifest, RecordingEntry, Skipped
from study.shards.night import find_copies
from study.shards.quality import mark_other_gains

MIN_ROW_S = 0.1
MAX_ROW_S = 300
#: A file of this name among the recordings says that they are simulated, so that every result is marked.
SIMULATED_MARKER = ".simulated"
#: Matches the name of a shard, of its image, or of a partly written file. No other file is ever deleted.
_GENERATED_FILE = re.compile(r"-[0-9a-f]{10}\.(parquet|png)$|^\.[0-9a-f]{32}\.part$")


def download_folder(card: Card) -> Path:
    """Returns the folder in the user's cache into which a public cohort is downloaded."""
    return cache_folder() / "downloads" / card.name


def _parse_channel_names(channels: Sequence[str] | str | None) -> list[str]:
    """Returns the channel names in a list or a comma-separated string, without spaces around them or empty ones."""
    names = channels.split(",") if isinstance(channels, str) else channels or []
    return [name.strip() for name in names if name.strip()]


def _resolve_source(source: str, card: Card | None, subject_count: int | None) -> tuple[Path, Card | None]:
    """Returns the folder of recordings for `source`, and the card (the description of a cohort's files) to use.

    If `source` is not a folder but names a card, the files of its first `subject_count` subjects are downloaded.
    """
    path = Path(source).expanduser().absolute()
    if path.is_dir():
        return path, card
    if source not in card_names() and path.suffix not in (".yaml", ".yml"):
        raise StudyError(f"{source} is not a folder. Give a folder of recordings, or one of {', '.join(card_names())}.")
    from study.ingest.cohorts.download import download_cohort

    card = card or load_card(source)
    folder = download_folder(card)
    download_cohort(card, folder, subject_count)
    return folder, card


def _find_recordings(
    folder: Path, files: list[Path], card: Card | None, notes: list[str], has_own_reader: bool
) -> tuple[list[RecordingFiles], bool]:
    """Finds the recordings among `files` by the patterns in the cohort's card, or else by their names and content.

    Returns:
        The recordings, and whether the card's patterns found them.

    Raises:
        StudyError: If there is no recording.
    """
    recordings = find_recordings_by_card(card, files, notes) if card else []
    if recordings:
        return recordings, True
    recordings = find_recordings_by_name(folder, files, notes, has_own_reader)
    if not recordings:
        message = f"{folder} holds no recordings. It should hold EDF, BDF, WFDB, .npz or .h5 files, at any depth."
        if not files:
            message += " If it was to hold shards, run `prepare` again."
        if folder / MANIFEST in files:
            message += " It holds shards: to have their signal judged, give the same folder as --out."
        if any(path.suffix.lower() in (".pt", ".pth", ".pkl", ".pickle") for path in files):
            message += " Its pickles are not opened, as they can run code: give the files that they were made from."
        raise StudyError(message)
    if card:
        notes.append(f"No file is named as the card {card.name} expects, so people are told by their names.")
    return recordings, False


def _merge_hypnogram_options(
    card: Card | None, user_codes: StageCodes, row_s: float | None, reader: str | None
) -> HypnogramOptions:
    """Combines the user's `--stage-codes`, `--scored-every` and `--reader` with those in the cohort's card.

    The user's words add to the card's words, whereas any number from the user replaces all of the card's numbers.
    """
    card_codes = parse_stage_codes(card.stage_codes) if card and card.stage_codes else {}
    if any(isinstance(key, int) for key in user_codes):
        card_codes = {key: stage for key, stage in card_codes.items() if not isinstance(key, int)}
    if card and row_s is None:
        row_s = card.scored_every_s
    if row_s is not None and not MIN_ROW_S <= row_s <= MAX_ROW_S:
        raise StudyError(
            f"--scored-every {row_s:g}: give the seconds that a row of a hypnogram lasts, from 0.1 to 300."
        )
    reader = reader or (card.reader if card else None)
    if reader:
        find_reader(reader)
    return HypnogramOptions(card_codes | user_codes, row_s, reader)


def _convert_changed(
    converter: Converter, recordings: list[RecordingFiles]
) -> tuple[list[RecordingEntry], list[Skipped]]:
    """Converts the recordings that have no up-to-date shard, and shows a progress bar.

    Returns:
        The manifest entry of every recording that now has a shard, and the recordings that could not be converted.
    """
    entries = []
    pending = []
    for files in recordings:
        entry = converter.read_existing_entry(files)
        if entry:
            entries.append(entry)
        else:
            pending.append(files)
    if entries:
        print_line(f"{len(entries)} of {len(recordings)} recordings are up to date.")
    skipped = []
    with progress_bar("Preparing", len(pending)) as show_progress:
        for done_count, result in enumerate(converter.convert_all(pending), 1):
            if isinstance(result, Skipped):
                skipped.append(result)
            else:
                entries.append(result)
            show_progress(done_count)
    return entries, skipped


def _drop_duplicates(entries: list[RecordingEntry]) -> tuple[list[RecordingEntry], list[Skipped]]:
    """Returns the entries to keep, and those to skip because they hold the same signal as one that is kept.

    Of two copies, the one with more scored epochs is kept, or else that with fewer doubtful ones.
    """

    def rank(entry: RecordingEntry) -> tuple[int, int, int, int, str]:
        doubtful = int(entry.is_doubtful(list(entry.quality or ())).sum())
        return -sum(entry.counts.values()), -entry.epochs, doubtful, len(entry.name), entry.name

    entries = sorted(entries, key=rank)
    original_of = find_copies(entries)
    duplicates = []
    for copy, original in original_of.items():
        reason = f"it holds the same signal as {entries[original].source}, and would leak across the split."
        duplicates.append(Skipped(source=entries[copy].source, reason=reason))
    return [entry for index, entry in enumerate(entries) if index not in original_of], duplicates


def _make_shards(converter: Converter, recordings: list[RecordingFiles]) -> tuple[list[RecordingEntry], list[Skipped]]:
    """Brings every recording's shard up to date, and leaves out duplicates.

    Returns:
        The manifest entries, with age and sex, and the skipped recordings. Both are sorted by name.

    Raises:
        StudyError: If no recording can be used.
    """
    entries, failures = _convert_changed(converter, recordings)
    entries, duplicates = _drop_duplicates(entries)
    skipped = sorted(failures + duplicates, key=lambda item: item.source)
    if not entries:
        raise no_usable_recording_error(converter.folder, skipped)
    mark_other_gains(entries)
    by_name = {files.name: files for files in recordings}
    for entry in entries:
        entry.age = by_name[entry.name].age
        entry.sex = by_name[entry.name].sex
        entry.sheet_id = by_name[entry.name].sheet_id
    return sorted(entries, key=lambda entry: entry.name), skipped


def _remove_stale_files(out: Location, entries: list[RecordingEntry]) -> None:
    """Deletes the shards, images and partly written files in the output folder that belong to none of `entries`."""
    current = {name for entry in entries for name in (entry.shard, image_location(out, entry.shard).name)}
    for file in (*(out / SHARD_FOLDER).children(), *(out / IMAGE_FOLDER).children()):
        if file.name not in current and _GENERATED_FILE.search(file.name):
            file.delete()


def _holds_recordings(out: Location, manifest: Manifest) -> bool:
    """Returns whether shards were prepared into the folder of their own recordings, and those are still there."""
    return any((out / entry.source).exists() for entry in manifest.recordings[:10])


def _finish(manifest: Manifest, out: Location, previous: Manifest | None) -> Manifest:
    """Saves the manifest of shards that are all written, writes the page of nights, and prints the summary."""
    manifest.save(out)
    _remove_stale_files(out, manifest.recordings)
    write_review_page(manifest, out)
    print_summary(manifest, out, previous)
    return manifest


def _as_flags(arguments: dict[str, Any]) -> dict[str, str]:
    """Returns the arguments that were given, each as the text of its flag."""
    flags = {}
    for name, value in arguments.items():
        if isinstance(value, Mapping):
            flags[name] = ",".join(f"{key}={item}" for key, item in value.items())
        elif value is not None:
            flags[name] = str(value)
    return flags


def prepare_cohort(
    source: str | os.PathLike[str],
    out: str | os.PathLike[str],
    *,
    card: str | None = None,
    channels: Sequence[str] | str | None = None,
    rate: float | None = None,
    trim_wake: float | None = None,
    stage_codes: str | Mapping[Any, str] | None = None,
    subject_pattern: str | None = None,
    unit: str | None = None,
    subjects: int | None = None,
    scored_every: float | None = None,
    only: str | os.PathLike[str] | None = None,
    reader: str | None = None,
) -> Manifest:
    """Converts a folder of recordings, or a public cohort, to shards: a Parquet file of 30 s epochs per recording.

    Shards that are up to date are kept, so an interrupted call can be repeated. A summary is printed, and a page on
    which to check each night is written beside the shards.

    Args:
        source: A folder of recordings, or the name or file of a card, whose cohort is then downloaded.
            A card is a YAML file that describes a cohort's files; see docs/data.md. If it is `out` itself, and that
            holds shards but no recordings, their signal is judged.
        out: The folder, or the `s3://` or `gs://` address, to write to.
        card: The name or file of the card to use. By default, a built-in card is used if it fits the file names.
        channels: The channels to keep, as a list or separated by commas. The default is the card's, or else the EEG
            channels that most recordings have.
        rate: The sampling rate in Hz to resample to. The default is the card's, or else the most common rate.
        trim_wake: The minutes of wake to keep before the first sleep and after the last; `math.inf` keeps all.
            The default is the card's, or else all.
        stage_codes: What the hypnograms' numbers and unknown words mean, as in `0=W,1=N1,Drowsy=N1`.
        subject_pattern: A regular expression whose first group is the subject in a recording's name or path.
        unit: `uV`, `mV` or `V`, for channels whose header has no unit or a wrong one.
        subjects: How many subjects to take, starting with those who have a hypnogram. The default is all.
        scored_every: The seconds that one row of a hypnogram lasts.
        only: A text file that lists the subjects or recordings to take, one per line.
        reader: Your own function that reads a hypnogram, as `my_pkg.mod:read`; see docs/data.md.

    Returns:
        The manifest, which lists the shards and the skipped recordings. It is also saved in `out`.

    Raises:
        StudyError: If an argument is not valid, `out` holds another cohort, or no recording can be used.
    """
    out_folder = Location.of(persistent_path(os.fspath(out)))
    channel_names = _parse_channel_names(channels)
    user_codes = parse_stage_codes(stage_codes) if stage_codes else {}
    if trim_wake is not None and not trim_wake >= 0:  # written this way to refuse NaN too
        raise StudyError(f"--trim-wake {trim_wake:g}: give the minutes of wake to keep, 0 or more.")
    if subjects is not None and subjects < 1:
        raise StudyError(f"--subjects {subjects}: give 1 or more.")
    check_unit(unit)
    given: dict[str, Any] = {
        "card": card,
        "trim_wake": trim_wake,
        "stage_codes": stage_codes,
        "subject_pattern": subject_pattern,
    }
    given |= {"unit": unit, "subjects": subjects, "scored_every": scored_every, "only": only, "reader": reader}
    previous = Cohort.open(out_folder).manifest if (out_folder / MANIFEST).exists() else None
    if previous and Location.of(source) == out_folder and not _holds_recordings(out_folder, previous):
        if channel_names or rate or any(value is not None for value in given.values()):
            raise StudyError(f"{source} holds shards, which other flags cannot change. Give the recordings' folder.")
        return _finish(judge_shards(Cohort(out_folder, previous)), out_folder, None)

    notes: list[str] = []
    folder, cohort_card = _resolve_source(os.fspath(source), load_card(card) if card else None, subjects)
    files = list_files(folder)
    cohort_card = cohort_card or recognise_card(files)
    options = _merge_hypnogram_options(cohort_card, user_codes, scored_every, reader)
    recordings, found_by_card = _find_recordings(folder, files, cohort_card, notes, options.reader is not None)
    subject_sheets = [path for path in files if path.name.lower() in ("participants.tsv", "participants.csv")]
    warnings = assign_subjects(folder, recordings, subject_sheets, found_by_card, subject_pattern)
    if cohort_card and cohort_card.people:
        subject_sheets += [path for path in files if path.match(cohort_card.people.file)]
    unused_files = find_unused_files(folder, files, recordings, subject_sheets)

    if only:
        recordings = select_listed(recordings, os.fspath(only), folder, notes)
    recordings = select_first_subjects(recordings, subjects)
    if previous and not {entry.name for entry in previous.recordings} & {recording.name for recording in recordings}:
        raise StudyError(f"{out_folder} holds the shards of another cohort, {previous.cohort}. Choose another --out.")

    if cohort_card:
        rate = cohort_card.rate_hz if rate is None else rate
        unit = unit or cohort_card.unit
        trim_wake = cohort_card.trim_wake_minutes if trim_wake is None else trim_wake
    if trim_wake == math.inf:
        trim_wake = None
    montage = choose_montage(recordings, cohort_card, channel_names, rate, unit)
    kinds = choose_kinds(montage, cohort_card)
    entries, skipped = _make_shards(Converter(folder, out_folder, montage, options, trim_wake, kinds), recordings)

    manifest = Manifest(
        cohort=(cohort_card.title or cohort_card.name) if cohort_card else folder.resolve().name,
        card=cohort_card.name if cohort_card else None,
        citation=cohort_card.citation if cohort_card else "",
        simulated=(folder / SIMULATED_MARKER).is_file(),
        channels=montage.channels,
        kinds=kinds,
        aliases=montage.aliases,
        rate_hz=montage.rate_hz,
        unit=unit,
        trim_wake_minutes=trim_wake,
        recordings=entries,
        skipped=skipped,
        notes=notes,
        reader=READER_VERSION,
        warnings=warnings,
        unused_files=unused_files,
        subject_sheets=[str(path) for path in subject_sheets],
        prepared_with=_as_flags({"source": folder} | given),
    )
    return _finish(manifest, out_folder, previous)
