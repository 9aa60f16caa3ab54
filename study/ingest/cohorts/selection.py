"""Selects the part of a cohort that `--only` or `--subjects` asks for."""

import re
from pathlib import Path

from study.common.errors import StudyError, join_names
from study.common.text import decode_text, read_small_file
from study.ingest.cohorts.discover import RecordingFiles


def _accepted_names(recording: RecordingFiles) -> set[str]:
    """Returns the lower-case names by which a list may refer to a recording: its subject's, its own and its file's."""
    return {name.casefold() for name in (recording.subject, recording.name, recording.path.name, recording.path.stem)}


def select_listed(
    recordings: list[RecordingFiles], list_path: str, folder: Path, notes: list[str]
) -> list[RecordingFiles]:
    """Returns the recordings that the file given to `--only` lists.

    Args:
        recordings: All recordings of the cohort.
        list_path: A text file with the name of a subject, a recording or a recording's file on each line.
        folder: The cohort's folder, where the list is looked for if it is not at `list_path` itself.
        notes: A message is appended here if some of the names match nothing.

    Raises:
        StudyError: If the list does not exist, or names none of the recordings.
    """
    file = Path(list_path).expanduser()
    if not file.is_file():
        file = folder / list_path
    if not file.is_file():
        raise StudyError(f"--only: there is no {list_path}, here or in {folder}. It lists what to take, a name a line.")
    lines = [re.sub(r"^[\s\"']+|[\s\"',;]+$", "", line) for line in decode_text(read_small_file(file)).split("\n")]
    listed = {line.casefold(): line for line in lines if line and not line.startswith("#")}
    selected = [recording for recording in recordings if _accepted_names(recording) & listed.keys()]
    if not selected:
        examples = join_names((recording.name for recording in recordings), 3)
        raise StudyError(f"--only: {file.name} names none of these recordings. Give a name a line, such as {examples}.")
    matched = {name for recording in selected for name in _accepted_names(recording)}
    absent = [listed[name] for name in sorted(listed.keys() - matched)]
    if absent:
        notes.append(f"Of the {len(listed)} names in {file.name}, {len(absent)} are not here: {join_names(absent, 4)}.")
    return selected


def select_first_subjects(recordings: list[RecordingFiles], count: int | None) -> list[RecordingFiles]:
    """Returns the recordings of the first `count` subjects by name, or of all. Those with a hypnogram come first."""
    scored = {recording.subject for recording in recordings if recording.hypnograms}
    subjects = sorted({recording.subject for recording in recordings}, key=lambda name: (name not in scored, name))
    selected = set(subjects[:count])
    return [recording for recording in recordings if recording.subject in selected]
