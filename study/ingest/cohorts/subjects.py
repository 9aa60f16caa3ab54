"""Decides which subject each recording belongs to.

One person who is counted as two subjects could be in both the training and the test set, so doubtful cases are
reported to the user. `subject_warnings` looks for them.
"""

import re
from collections import defaultdict
from pathlib import Path

from study.common.errors import StudyError
from study.ingest.cohorts.discover import RecordingFiles
from study.ingest.cohorts.names import (
    MAX_NIGHTS_PER_SUBJECT,
    is_generic_name,
    is_subject_code,
    nearest_specific_folder,
    normalise_subject_name,
    recording_stem,
    remove_night_words,
    sleep_edf_person,
)
from study.ingest.cohorts.subject_sheets import Participant, normalise_participant_id, read_participants
from study.ingest.cohorts.subject_warnings import (
    check_edf_patient_fields,
    check_shared_codes,
    check_shared_folders,
    check_similar_names,
)
from study.ingest.recordings.formats import ARRAY_SUFFIXES


def _assign_by_pattern(folder: Path, recordings: list[RecordingFiles], pattern: str) -> None:
    """Sets each recording's subject to what `--subject-pattern` finds in its file name, or else in its relative path.

    The subject is the pattern's group named `subject`, or else its first group, or else its whole match.
    """
    try:
        compiled = re.compile(pattern)
    except re.error as error:
        raise StudyError(f"--subject-pattern {pattern!r} is not a regular expression: {error}.") from error
    group = compiled.groupindex.get("subject", min(1, compiled.groups))
    for recording in recordings:
        relative_path = recording.path.relative_to(folder).as_posix()
        match = compiled.search(recording.path.name) or compiled.search(relative_path)
        if not (match and match[group]):
            raise StudyError(f"--subject-pattern {pattern!r} finds no subject in {relative_path}.")
        recording.subject = match[group]


def _file_repeats_folder_name(file_name: str, folder_name: str) -> bool:
    """Returns whether a file's name is its folder's name plus a suffix that does not number another subject.

    That is so for `smith/smith_eeg` and `p01/p01_2`, but not for `control/control_07`.
    """
    if not re.match(rf"{re.escape(folder_name)}(?!\d)", file_name, re.IGNORECASE):
        return False
    suffix_has_number = re.search(r"\d", file_name[len(folder_name) :])
    return is_subject_code(folder_name) or not suffix_has_number or folder_name[-1].isdigit()


def _subject_from_path(
    path: Path, folders_with_name: dict[str, set[Path]], names_in_folder: dict[Path, set[str]]
) -> str:
    """Returns the subject that a recording's path names, which is taken either from its file or from its folder.

    Args:
        path: The recording's path within the cohort's folder.
        folders_with_name: For each lower-case file name in the cohort, without its night, the folders that have it.
        names_in_folder: For each folder, the distinct such names in it.
    """
    stem = recording_stem(path)
    bids_subject = re.match(r"sub-[A-Za-z0-9]+(?=_|$)", stem)
    if bids_subject:
        return bids_subject[0]
    if sleep_edf_person(stem):
        return sleep_edf_person(stem)
    file_name = remove_night_words(stem)
    folder = nearest_specific_folder(path)
    if folder is None:
        return stem if is_generic_name(stem) else file_name
    folder_name = remove_night_words(folder.name)
    folder_path = (folder.parent / folder_name).as_posix()
    if is_generic_name(stem):
        return folder_path
    if _file_repeats_folder_name(file_name, folder_name):
        is_subject_folder = len(names_in_folder[folder]) <= MAX_NIGHTS_PER_SUBJECT or is_subject_code(folder_name)
        return folder_name if is_subject_folder else file_name
    if is_subject_code(file_name):
        return file_name
    # A name that occurs in more folders than this folder has names says what was recorded, and not who.
    name_is_widespread = len(folders_with_name[file_name.casefold()]) > len(names_in_folder[folder])
    return folder_path if is_subject_code(folder_name) or name_is_widespread else file_name


def _assign_by_path(folder: Path, recordings: list[RecordingFiles]) -> None:
    """Gives the same subject to recordings in one person's folder, or whose names differ only in the night.

    If that groups the recordings just as their current subjects do, those are kept, except for BIDS's `sub-` names.
    """
    paths = [recording.path.relative_to(folder) for recording in recordings]
    folders_with_name = defaultdict(set)
    names_in_folder = defaultdict(set)
    for path in paths:
        parent = nearest_specific_folder(path) or Path()
        name = remove_night_words(recording_stem(path)).casefold()
        folders_with_name[name].add(parent)
        names_in_folder[parent].add(name)
    subjects = [_subject_from_path(path, folders_with_name, names_in_folder) for path in paths]
    # Of several spellings of one subject, the first in sorted order is used.
    spelling = {normalise_subject_name(subject): subject for subject in sorted(subjects, reverse=True)}
    subjects = [spelling[normalise_subject_name(subject)] for subject in subjects]
    old_subjects = [recording.subject for recording in recordings]
    old_and_new = set(zip(old_subjects, subjects, strict=True))
    same_grouping = len(old_and_new) == len(set(subjects)) == len(set(old_subjects))
    for recording, subject in zip(recordings, subjects, strict=True):
        if not same_grouping or subject.startswith("sub-"):
            recording.subject = subject


def _check_arrays_name_people(recordings: list[RecordingFiles], participant_sheets: list[Path]) -> None:
    """Raises StudyError if the people of `.npz` or `.h5` files, whose content names nobody, are not evident."""
    for recording in recordings:
        name = recording.subject.rpartition("/")[2]
        is_evident = is_subject_code(name) or name.startswith("sub-") or participant_sheets
        if recording.path.suffix.lower() in ARRAY_SUFFIXES and not is_evident:
            raise StudyError(
                f"{recording.path.name} does not say whose night it is, and one person's nights must stay together. "
                "Give --subject-pattern, whose first group is the person: '(.+)[.]' if every file is another person."
            )


def _find_participant_id(recording: RecordingFiles, participants: dict[str, Participant]) -> str | None:
    """Returns the ID in a `participants.tsv` that equals a recording's stem, its subject, or its stem up to a `_`."""
    stem = recording_stem(recording.path)
    candidates = [normalise_participant_id(name) for name in (stem, recording.subject, stem.split("_")[0])]
    return next((candidate for candidate in candidates if candidate in participants), None)


def _apply_participants_sheet(recordings: list[RecordingFiles], sheet: Path) -> list[str]:
    """Takes age and sex from a `participants.tsv`, and merges the subjects that it identifies as the same person.

    It applies to the recordings in the sheet's folder and below. Merged subjects take the first of their names.

    Returns:
        Warnings about subjects that share a value in another column that may identify a person.
    """
    participants = read_participants(sheet)
    same_person: dict[str, set[str]] = {}
    # The keys of these two are a column's name and a value in it.
    first_subject_with: dict[tuple[str, str], str] = {}
    recordings_with_code = defaultdict(list)
    for recording in recordings:
        if not recording.path.is_relative_to(sheet.parent):
            continue
        participant_id = _find_participant_id(recording, participants)
        if not participant_id:
            continue
        participant = participants[participant_id]
        recording.age = recording.age or participant.age
        recording.sex = recording.sex or participant.sex
        # A `same_as` column refers to another row's own ID, so each ID counts as a value of that column.
        for identifier in [("sameas", participant_id), *participant.identifiers.items()]:
            other = first_subject_with.setdefault(identifier, recording.subject)
            merged = same_person.get(other, {other}) | same_person.get(recording.subject, {recording.subject})
            same_person |= dict.fromkeys(merged, merged)
        for column_and_code in participant.possible_identifiers.items():
            recordings_with_code[column_and_code].append(recording)
    for recording in recordings:
        recording.subject = min(same_person.get(recording.subject, {recording.subject}))
    return check_shared_codes(recordings_with_code, sheet.name)


def assign_subjects(
    folder: Path,
    recordings: list[RecordingFiles],
    participant_sheets: list[Path],
    found_by_card: bool,
    pattern: str | None,
) -> list[str]:
    """Sets each recording's subject, and returns warnings about subjects that may be the same person.

    Args:
        folder: The cohort's folder.
        recordings: Its recordings, which are changed in place.
        participant_sheets: The `participants.tsv` files in it.
        found_by_card: Whether the cohort's card has already named the subjects.
        pattern: The value of `--subject-pattern`, if given. Names from it, or from a card, are trusted.
    """
    if pattern:
        _assign_by_pattern(folder, recordings, pattern)
    elif not found_by_card:
        _assign_by_path(folder, recordings)
        _check_arrays_name_people(recordings, participant_sheets)
    warnings = []
    for sheet in participant_sheets:
        warnings += _apply_participants_sheet(recordings, sheet)
    if not (pattern or found_by_card):
        subjects = [recording.subject for recording in recordings]
        warnings += check_similar_names(subjects) or check_shared_folders(folder, recordings)
    return warnings + check_edf_patient_fields(recordings)
