"""Reads the tables that have a row for each subject: the one that a card names, and BIDS's `participants.tsv`."""

import re
from dataclasses import dataclass
from fnmatch import fnmatch
from pathlib import Path

from study.common.errors import StudyError
from study.common.text import read_sheets
from study.ingest.cohorts.card import People

#: Matches the name of a column that identifies the person, where one person has taken part under several names.
_IDENTITY_COLUMN = re.compile(
    r"(unique|original|orig|true|real|source)?"
    r"(pid|uid|(person|patient|subject|individual|subj|sub)(id|code|number|no)?)|sameas"
)
MISSING_VALUES = ("", "n/a", "na", "nan", "none", "null", "unknown", "-", ".", "?")
SEXES = {"f": "F", "female": "F", "w": "F", "woman": "F", "m": "M", "male": "M", "man": "M"}


@dataclass(frozen=True)
class Participant:
    """Holds one row of a `participants.tsv`.

    Attributes:
        age: The age in years, if given.
        sex: `F` or `M`, if given.
        identifiers: By column name, the values that identify the person, such as a `patient_id`.
        possible_identifiers: By column name, the values of other columns that end in `id` or `code`.
    """

    age: float | None
    sex: str | None
    identifiers: dict[str, str]
    possible_identifiers: dict[str, str]


def normalise_subject_id(text: str) -> str:
    """Returns a subject's ID in lower case and without padding, so that `07`, `7` and `7.0` are the same."""
    return text.strip().casefold().removesuffix(".0").lstrip("0")


def normalise_participant_id(text: str) -> str:
    """Returns a BIDS participant ID in lower case, without the prefix `sub-` or a spreadsheet's trailing `.0`."""
    return text.strip().casefold().removeprefix("sub-").removesuffix(".0")


def without_bound(age: str) -> str:
    """Returns the number of an age as anonymised tables give the oldest, such as `89+`, `>89` or `90 or older`."""
    match = re.fullmatch(r"(?:>=?|≥|over|above)? ?(\d+) ?(?:\+|(?:or|and) (?:older|over|above|more))?", age.casefold())
    return match[1] if match else age


def _parse_age(cell: str) -> float | None:
    """Returns the age in years that a cell gives, or None if it is not a number from 0 to under 130."""
    try:
        age = float(without_bound(cell).replace(",", "."))
    except ValueError:
        return None
    return age if 0 <= age < 130 else None


def _cell_in_column(cells: dict[str, str], column: str | None) -> str:
    """Returns a row's cell in the named column, or an empty string if there is none. The keys are in lower case."""
    return cells.get(column.casefold(), "") if column else ""


def read_age_and_sex(sheet: People, files: list[Path]) -> dict[str, tuple[float | None, str | None]]:
    """Reads each subject's age and sex from the table that a cohort's card describes.

    Returns:
        The age and sex by `normalise_subject_id`. It is empty if the table is not among `files`.

    Raises:
        StudyError: If the table lacks a column that the card names.
    """
    age_and_sex: dict[str, tuple[float | None, str | None]] = {}
    for path in files:
        if not fnmatch(path.name.lower(), sheet.file.lower()):
            continue
        rows = read_sheets(path)[0]
        lower_rows = ([cell.casefold() for cell in row] for row in rows)
        header_rows = ((index, row) for index, row in enumerate(lower_rows) if sheet.id.casefold() in row)
        header_index, header = next(header_rows, (0, []))
        for column in (sheet.id, sheet.age, sheet.sex):
            if column and column.casefold() not in header:
                raise StudyError(f"{path.name} has no column {column!r}")
        for row in rows[header_index + 1 :]:
            cells = dict(zip(header, row, strict=False))
            subject_id = _cell_in_column(cells, sheet.id)
            age = _parse_age(_cell_in_column(cells, sheet.age))
            sex_code = _cell_in_column(cells, sheet.sex)
            sex = sheet.sex_codes.get(sex_code.removesuffix(".0"), sex_code)[:1].upper()
            if subject_id:
                age_and_sex.setdefault(normalise_subject_id(subject_id), (age, sex if sex in ("F", "M") else None))
    return age_and_sex


def _parse_participant(cells: dict[str, str]) -> Participant:
    """Returns the age, sex and identifiers in a row of a `participants.tsv`, given its cells by column name."""
    identifiers = {}
    possible_identifiers = {}
    for column, cell in cells.items():
        if _IDENTITY_COLUMN.fullmatch(column):
            identifiers[column] = normalise_participant_id(cell)
        elif re.search("id$|code$", column):
            possible_identifiers[column] = cell
    sex = SEXES.get(cells.get("sex", cells.get("gender", "")).casefold())
    return Participant(_parse_age(cells.get("age", "")), sex, identifiers, possible_identifiers)


def read_participants(path: Path) -> dict[str, Participant]:
    """Reads a BIDS `participants.tsv`, and returns its rows by `normalise_participant_id`.

    Raises:
        StudyError: If it has no column `participant_id`.
    """
    rows = [row for row in read_sheets(path)[0] if any(row)]
    top_rows = [[re.sub(r"[\W_]+", "", cell.casefold()) for cell in row] for row in rows[:20]]
    header_index = next((index for index, row in enumerate(top_rows) if "participantid" in row), None)
    if header_index is None:
        raise StudyError(f"{path} has no column participant_id, so it cannot say who is who. Add it, or move the file.")
    header = top_rows[header_index]
    participants = {}
    for row in rows[header_index + 1 :]:
        cells = {name: cell for name, cell in zip(header, row, strict=False) if cell.casefold() not in MISSING_VALUES}
        participant_id = normalise_participant_id(cells.pop("participantid", ""))
        participants[participant_id] = _parse_participant(cells)
    return participants
