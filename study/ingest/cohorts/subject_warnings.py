"""Looks for signs that one person has been counted as several subjects, or several people as one."""

import re
from collections import defaultdict
from collections.abc import Iterable
from pathlib import Path

from study.common.errors import join_names
from study.common.stages import fold_case_and_accents, letters_and_digits
from study.ingest.cohorts.discover import RecordingFiles
from study.ingest.cohorts.names import (
    MAX_NIGHTS_PER_SUBJECT,
    NIGHT_WORD,
    is_generic_name,
    is_subject_code,
    nearest_specific_folder,
    normalise_subject_name,
    remove_night_words,
    sleep_edf_person,
)
from study.ingest.recordings.edf import is_edf, read_patient_field

_ADVICE = "If they are, prepare with --subject-pattern, or give them one `pid` in a participants.tsv"
#: Matches the name of a group of subjects.
_STUDY_POPULATION_WORD = re.compile("control|patient|healthy|case|subject|young|old|male|female")
#: Matches what recorders and anonymisers write in place of a patient's code or name.
_PLACEHOLDER = re.compile(
    r"(x+|0+|anon\w*|unknown|unbekannt|none|na|no|name|patient|subject|test|id|deidentified|removed|"
    r"(fe)?male|[mf]|age\d*|\d+yrs?|firstname|lastname|surname)*"
)


def _same_person_warning(groups: Iterable[Iterable[str]], evidence: str) -> list[str]:
    """Returns one warning that the subjects within each group may be one person, or none if no group has two."""
    listings = sorted({" and ".join(sorted(set(group))[:4]) for group in groups if len(set(group)) > 1})
    if not listings:
        return []
    shown = "; ".join(listings[:3])
    if len(listings) > 3:
        shown += f"; and {len(listings) - 3} more such"
    return [f"These may be the same person, counted as several, as {evidence}: {shown}. {_ADVICE}."]


def check_shared_codes(recordings_with_code: dict[tuple[str, str], list[RecordingFiles]], sheet_name: str) -> list[str]:
    """Returns warnings about subjects that share a value in a column of a `participants.tsv` that may be an ID.

    The keys of `recordings_with_code` are a column's name and a value in it. A column is skipped if it is named for a
    site, a device or the like, or if it has no more distinct values than subjects who share one.
    """
    groups_by_column = defaultdict(list)
    for (column, _), recordings in recordings_with_code.items():
        groups_by_column[column].append({recording.subject for recording in recordings})
    warnings = []
    for column, groups in groups_by_column.items():
        if len(groups) > max(map(len, groups)) and not re.search("site|group|scorer|device|cent|lab|famil", column):
            warnings += _same_person_warning(groups, f"they share a `{column}` in {sheet_name}")
    return warnings


def _remove_night_or_suffix(name: str) -> str:
    """Returns a subject's name without its words for a night, or else without a last part such as `_2` or `b`."""
    if NIGHT_WORD.search(name):
        return remove_night_words(name)
    suffix = re.search(r"(?<=.)(?:[-_ .]+\(?(?:[a-z]{0,3}\d\d?|[a-z]+)\)?|(?<=\d)[a-z]\d?)$", name, re.IGNORECASE)
    return name[: suffix.start()] if suffix else name


def _may_name_patient(words: list[str], position: int) -> bool:
    """Returns whether one part of a name may be the patient's: a long number, or a surname before such a number."""
    word = words[position]
    if re.search(r"\d{3}", word):
        return not NIGHT_WORD.fullmatch(word)
    is_group = _STUDY_POPULATION_WORD.match(word.casefold()) or is_generic_name(word) or is_subject_code(f"{word}1")
    return position == 0 and word.isalpha() and not is_group and bool(re.fullmatch(r"[1-9]\d{2,}", words[1]))


def _groups_by_shared_part(names: list[str]) -> list[list[str]]:
    """Returns the groups of names that have one part in common and differ in another, as `PATIENT_STUDY` names do.

    The shared part may be a site's or a year, and so counts only if it has as many values as its largest group.
    """
    parts = [re.split(r"[-_ .]+", name) for name in names]
    suspect_groups: list[list[str]] = []
    for position in range(max(map(len, parts), default=0)):
        by_value = defaultdict(list)
        for name, words in zip(names, parts, strict=True):
            if 1 < len(words) > position and _may_name_patient(words, position):
                by_value[words[position]].append(name)
        largest = max(map(len, by_value.values()), default=0)
        # After the first part, numbers that all repeat are those that each site or group gives its own people.
        counts_within_groups = position > 0 and 2 * len(by_value) <= len(names)
        if largest <= min(MAX_NIGHTS_PER_SUBJECT, len(by_value)) and not counts_within_groups:
            suspect_groups += by_value.values()
    return suspect_groups


def check_similar_names(subjects: Iterable[str]) -> list[str]:
    """Returns a warning if some subjects' names differ only as the nights of one person do, like `p01_1` and `p01_2`.

    Names such as `subject_1` to `subject_12` are too many for one person's nights, and give no warning.
    """
    names = sorted(set(subjects))
    by_prefix = defaultdict(list)
    for name in names:
        by_prefix[fold_case_and_accents(_remove_night_or_suffix(name))].append(name)
    small_groups = {prefix: group for prefix, group in by_prefix.items() if 1 < len(group) <= MAX_NIGHTS_PER_SUBJECT}
    suspect_groups = [
        group
        for prefix, group in small_groups.items()
        if is_generic_name(prefix)
        or re.search(r"\d", prefix)
        or (len(small_groups) > 1 and not _STUDY_POPULATION_WORD.match(prefix))
    ]
    by_subject_code = defaultdict(list)  # such as the `p01` of `A01_p01` and `A02_p01`
    for name in names:
        for code in filter(is_subject_code, re.split("[_ /]", name)):
            by_subject_code[normalise_subject_name(code)].append(name)
    for code, group in by_subject_code.items():
        may_number_sessions = re.match(r"s\d|part", code)
        if len(group) <= MAX_NIGHTS_PER_SUBJECT and not may_number_sessions:
            suspect_groups.append(group)
    warnings = _same_person_warning(suspect_groups, "their names differ only as those of nights do")
    return warnings or _same_person_warning(_groups_by_shared_part(names), "their names have a part in common")


def check_sleep_edf_nights(subjects: Iterable[str]) -> list[str]:
    """Returns a warning if two nights of one Sleep-EDF person are two subjects, as in some older shards."""
    by_person = defaultdict(list)
    for name in subjects:
        by_person[sleep_edf_person(name) or name].append(name)
    return _same_person_warning(by_person.values(), "Sleep-EDF names one person's nights so")


def check_shared_folders(folder: Path, recordings: list[RecordingFiles]) -> list[str]:
    """Returns warnings if the subfolders of a cohort's `folder` may each be one person, but were not taken as such.

    The signs are several folders that each hold a few subjects, or one subject's name in several folders.
    """
    subjects_in_folder = defaultdict(set)
    folders_of_subject = defaultdict(set)
    for recording in recordings:
        parent = nearest_specific_folder(recording.path.relative_to(folder))
        if parent:
            subjects_in_folder[parent].add(recording.subject)
            folders_of_subject[recording.subject].add(parent)
    small_groups = [
        subjects
        for subjects in subjects_in_folder.values()
        if 1 < len(subjects) <= MAX_NIGHTS_PER_SUBJECT
        and not all(map(is_subject_code, subjects))
        and not any(subject.startswith("sub-") for subject in subjects)
    ]
    warnings = _same_person_warning(small_groups, "they share a folder") if len(small_groups) > 1 else []
    repeated = [
        name for name, folders in folders_of_subject.items() if len(folders) > 1 and not name.startswith("sub-")
    ]
    if repeated:
        advice = "If they are not, give --subject-pattern '(.+/.+)[.]', or '(.+)/' if each folder is a person."
        warnings.append(
            f"Recordings of one name in several folders were taken for one person: {join_names(repeated, 3)}. {advice}"
        )
    return warnings


def _is_placeholder(text: str) -> bool:
    """Returns whether a patient's code or name is empty, or only a stand-in such as `X` or `Anonymous`."""
    return bool(_PLACEHOLDER.fullmatch(letters_and_digits(text)[:40]))


def _parse_patient_identifiers(patient_field: str) -> set[str]:
    """Returns the strings in an EDF header's patient field that tell one person from another.

    EDF+ gives a code, the sex, the birth date and the name. The identifiers are the code, and the birth date with the
    name; failing both, the sex with the birth date. In plain EDF the whole field is one identifier.
    """
    parts = fold_case_and_accents(patient_field).split()
    if len(parts) < 4 or parts[1] not in ("m", "f", "x"):
        return set() if _is_placeholder(patient_field) else {letters_and_digits(patient_field)}
    code, sex, birth_date, name = parts[:4]
    identifiers = set()
    if not _is_placeholder(code):
        identifiers.add(f"code {letters_and_digits(code)}")
    if not _is_placeholder(name):
        identifiers.add(f"{birth_date} {letters_and_digits(name)}")
    # Anonymisers set birth dates to 1 January.
    if not identifiers and re.fullmatch(r"\d\d-\w{3}-\d{4}", birth_date) and not birth_date.startswith("01-jan"):
        identifiers.add(f"{sex} {birth_date}")
    return identifiers


def _read_patient_identifiers(path: Path) -> set[str]:
    """Returns the strings that identify the patient in a file's EDF header, or none if it is not a readable EDF."""
    try:
        return _parse_patient_identifiers(read_patient_field(path)) if is_edf(path) else set()
    except OSError:
        return set()  # the error is reported when the recording is converted


def check_edf_patient_fields(recordings: list[RecordingFiles]) -> list[str]:
    """Returns warnings if one subject's EDF headers name several patients, or several subjects' name the same one.

    A value that most of a cohort shares comes from the recorder or the anonymiser, and is ignored.
    """
    subjects_with_identifier = defaultdict(set)
    patients_of_subject: dict[str, set[str]] = {}
    for recording in recordings:
        for identifier in _read_patient_identifiers(recording.path):
            subjects_with_identifier[identifier].add(recording.subject)
            patients = patients_of_subject.setdefault(recording.subject, set())
            is_birth_date_and_name = identifier[:1].isdigit() and " " in identifier
            if is_birth_date_and_name:
                patients.add(identifier)
    warnings = []
    mixed = [subject for subject, patients in patients_of_subject.items() if len(patients) > 1]
    if mixed:
        warnings.append(
            f"The EDF headers of {join_names(mixed, 3)} name several patients each. "
            "If so, part them with --subject-pattern."
        )
    max_group_size = max(3, len({recording.subject for recording in recordings}) / 2)
    groups = [subjects for subjects in subjects_with_identifier.values() if len(subjects) <= max_group_size]
    return warnings + _same_person_warning(groups, "their EDF headers name the same patient")
