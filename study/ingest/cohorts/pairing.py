"""Pairs hypnograms with recordings by their paths. One whose path names another night or subject is left unpaired."""

import re
from collections import defaultdict
from pathlib import Path

from study.common.stages import letters_and_digits
from study.ingest.cohorts.names import (
    find_night_words,
    is_generic_name,
    recording_stem,
    remove_hypnogram_words,
    remove_night_words,
)
from study.ingest.hypnograms.choice import HYPNOGRAM_NAME
from study.ingest.hypnograms.scorers import is_person


def _mask_numbers(name: str) -> str:
    """Returns a name in lower case with `#` for each number, so that `P01` and `p2` become the same."""
    return re.sub(r"\d+", "#", name.casefold())


def _folders_agree(recording: Path, hypnogram: Path) -> bool:
    """Returns whether the hypnogram's folders name no other night or subject than the recording's path does."""
    recording_only = [part for part in recording.parent.parts if part not in hypnogram.parent.parts]
    hypnogram_only = [part for part in hypnogram.parent.parts if part not in recording.parent.parts]
    recording_nights = find_night_words(str(recording))
    if recording_nights and find_night_words(" ".join(hypnogram_only)) - recording_nights:
        return False
    if set(map(_mask_numbers, recording_only)) & set(map(_mask_numbers, hypnogram_only)):  # such as `p01` and `p02`
        return False
    # Where the files are called `psg.edf` or the like, the folders name the subjects.
    if is_generic_name(recording_stem(recording)) and recording_only:
        return not any(remove_hypnogram_words(part) and not is_generic_name(part) for part in hypnogram_only)
    return True


def _rank_match(recording: Path, hypnogram: Path, rest_of_name: str) -> int | None:
    """Rates how well a hypnogram fits a recording, given what its name says besides the recording's name.

    Returns:
        0 if the rest says only that it is a hypnogram, or repeats a folder's name; 1 if it says more, such as a
        scorer's initials; and None if it, or the hypnogram's folder, names another night or subject.
    """
    if not _folders_agree(recording, hypnogram):
        return None
    extra = remove_hypnogram_words(rest_of_name)
    if not extra or letters_and_digits(extra) in map(letters_and_digits, recording.parent.parts):
        return 0
    recording_nights = find_night_words(str(recording))
    # The 0 is there because short words such as `_n2` count only after a digit. Dates are checked on reading.
    other_nights = {word for word in find_night_words(f"0{rest_of_name}") - recording_nights if not word.isdigit()}
    # A recording whose name gives no night may be the first night.
    may_be_this_night = not recording_nights and all(re.fullmatch(r"[a-z]+1", word) for word in other_nights)
    if other_nights and not may_be_this_night:
        return None
    is_later_night = re.fullmatch(r"0?[2-9]|[b-d]", extra)
    return None if is_later_night else 1


def _splits_word_or_number(stem: str, text_after: str) -> bool:
    """Returns whether a recording's stem, found in a longer name, ends in the middle of a number or a word.

    That is so for `s1` in `s10`, `ann` in `anna` and `s1` in `s1b`, but not for `s1` in `s1hypnogram`.
    """
    if stem[-1].isdigit() and text_after[:1].isdigit():
        return True
    next_letters = re.split(r"[\W\d_]", text_after, maxsplit=1)[0]
    return bool(remove_hypnogram_words(next_letters)) and (stem[-1].isalpha() or len(next_letters) == 1)


def _find_recordings_in_name(name: str, by_stem: dict[str, list[Path]], anywhere: bool) -> tuple[list[Path], str]:
    """Returns the recordings with the longest stem that occurs in a hypnogram's name, and the rest of that name.

    The stem must begin the name or, with `anywhere`, any word of it. The list is empty if no stem occurs.
    """
    starts = [0]
    if anywhere:
        starts += [separator.end() for separator in re.finditer(r"[\W_]+", name)]
    for size in range(len(name), 0, -1):
        for start in starts:
            stem = name[start : start + size]
            text_after = name[start + size :]
            if len(stem) == size and stem in by_stem and not _splits_word_or_number(stem, text_after):
                rest_of_name = f"{name[:start]} {text_after}" if start else text_after
                return by_stem[stem], rest_of_name
    return [], ""


def _find_candidate_recordings(
    hypnogram: Path, by_stem: dict[str, list[Path]], by_folder: dict[Path, list[Path]]
) -> tuple[list[Path], str]:
    """Returns the recordings that a hypnogram's name may refer to, and the rest of that name.

    Args:
        hypnogram: Its path within the cohort's folder.
        by_stem: The recordings with each lower-case file stem.
        by_folder: The recordings in each folder, at any depth.
    """
    is_named_as_hypnogram = bool(HYPNOGRAM_NAME.search(hypnogram.name))
    candidates, rest_of_name = _find_recordings_in_name(hypnogram.stem.casefold(), by_stem, is_named_as_hypnogram)
    nearby = next((by_folder[folder] for folder in hypnogram.parents[:2] if folder in by_folder), [])
    if len(candidates) > max(1, len(nearby)):  # many folders have a recording of this name, so prefer this folder's
        candidates = [recording for recording in nearby if recording in candidates] or candidates
    if not candidates and is_named_as_hypnogram and len(nearby) == 1:
        # A name such as `Sleep profile.txt`, which the recorder gave, belongs to the only recording in its folder.
        specific_words = remove_hypnogram_words(remove_night_words(hypnogram.stem))
        if is_generic_name(specific_words):
            return nearby, f" {hypnogram.stem}"
    return candidates, rest_of_name


def _folder_similarity(first: Path, second: Path) -> int:
    """Returns how many folder names two files' paths share, plus one if the files are in the same folder."""
    shared_count = len(set(first.parent.parts) & set(second.parent.parts))
    return shared_count + 1 if first.parent == second.parent else shared_count


def _preference_key(rank: int, hypnogram: Path) -> tuple[bool, bool, bool, int, Path]:
    """Returns a sort key that puts a consensus first, then a person's scoring, then what is named as a hypnogram."""
    is_consensus = re.search("consensus|corrected|final", hypnogram.name, re.IGNORECASE)
    return not is_consensus, not is_person(hypnogram.stem), not HYPNOGRAM_NAME.search(hypnogram.name), rank, hypnogram


def pair_hypnograms(
    folder: Path, recordings: list[Path], hypnograms: list[Path]
) -> tuple[dict[Path, list[Path]], list[str]]:
    """Assigns the files that may be hypnograms to the recordings in a cohort's `folder`, by their names and folders.

    Returns:
        Each recording's hypnograms, the likeliest first; and the relative paths of the files that are named like a
        hypnogram but fit no recording, or several in different folders.
    """
    by_stem: dict[str, list[Path]] = defaultdict(list)
    by_folder: dict[Path, list[Path]] = defaultdict(list)
    relative_recordings = [path.relative_to(folder) for path in recordings]
    for recording in relative_recordings:
        by_stem[recording_stem(recording).casefold()].append(recording)
        for parent in recording.parents:
            by_folder[parent].append(recording)
    recording_subfolders = {recording.parent for recording in relative_recordings} - {Path()}

    matches: dict[Path, list[tuple[int, Path]]] = defaultdict(list)
    unpaired = []
    for hypnogram in (path.relative_to(folder) for path in hypnograms):
        candidates, rest_of_name = _find_candidate_recordings(hypnogram, by_stem, by_folder)
        if hypnogram.parent in recording_subfolders:  # its own recording would be in the same folder
            candidates = [recording for recording in candidates if recording.parent == hypnogram.parent]
        ranks = {path: rank for path in candidates if (rank := _rank_match(path, hypnogram, rest_of_name)) is not None}
        best_similarity = max((_folder_similarity(recording, hypnogram) for recording in ranks), default=0)
        nearest = [recording for recording in ranks if _folder_similarity(recording, hypnogram) == best_similarity]
        if len({recording.parent for recording in nearest}) == 1:
            for recording in nearest:
                matches[recording].append((ranks[recording], hypnogram))
        elif HYPNOGRAM_NAME.search(hypnogram.name):
            unpaired.append(hypnogram.as_posix())

    hypnograms_of = {}
    for path, recording in zip(recordings, relative_recordings, strict=True):
        best_first = sorted(matches[recording], key=lambda match: _preference_key(*match))
        hypnograms_of[path] = [folder / hypnogram for _, hypnogram in best_first]
    return hypnograms_of, unpaired
