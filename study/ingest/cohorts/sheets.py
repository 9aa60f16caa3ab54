"""Sheets with a row a person: the one that a card names, and BIDS's `participants.tsv`."""

import re
from dataclasses import dataclass
from fnmatch import fnmatch
from pathlib import Path

from study.common.errors import StudyError
from study.common.text import read_tables
from study.ingest.cohorts.card import People


def person_key(text: str) -> str:
    """`07`, `7` and `7.0` are one person."""
    return text.strip().casefold().removesuffix(".0").lstrip("0")


def _years(cell: str) -> float | None:
    try:
        age = float(cell.replace(",", "."))
    except ValueError:
        return None
    return age if 0 <= age < 130 else None


def read_people(sheet: People, files: list[Path]) -> dict[str, tuple[float | None, str | None]]:
    """By `person_key`. Empty if the sheet is not among the files."""
    people: dict[str, tuple[float | None, str | None]] = {}
    for path in (path for path in files if fnmatch(path.name.lower(), sheet.file.lower())):
        rows = read_tables(path)[0]
        headers = ([cell.casefold() for cell in row] for row in rows)
        at, names = next(((i, row) for i, row in enumerate(headers) if sheet.id.casefold() in row), (0, []))
        if missing := [name for name in (sheet.id, sheet.age, sheet.sex) if name and name.casefold() not in names]:
            raise StudyError(f"{path.name} has no column {missing[0]!r}")
        for row in rows[at + 1 :]:
            cells = dict(zip(names, row, strict=False))
            key, age, sex = (
                cells.get(name.casefold(), "") if name else "" for name in (sheet.id, sheet.age, sheet.sex)
            )
            sex = sheet.sex_codes.get(sex.removesuffix(".0"), sex)[:1].upper()
            if key:
                people.setdefault(person_key(key), (_years(age), sex if sex in ("F", "M") else None))
    return people


#: Columns that say who a participant is, where one person has taken part under several names.
_WHO = re.compile(
    r"(unique|original|orig|true|real|source)?(pid|uid|(person|patient|subject|individual|subj|sub)(id|code|number|no)?)|sameas"
)
_MISSING = ("", "n/a", "na", "nan", "none", "null", "unknown", "-", ".", "?")
_SEXES = {"f": "F", "female": "F", "w": "F", "woman": "F", "m": "M", "male": "M", "man": "M"}


@dataclass(frozen=True)
class Participant:
    age: float | None
    sex: str | None
    #: By column, the values that say who this is, and those of other columns that may.
    who: dict[str, str]
    maybe_who: dict[str, str]


def read_participants(path: Path) -> dict[str, Participant]:
    """By `participant_key`."""
    rows = [row for row in read_tables(path)[0] if any(row)]
    headers = [[re.sub(r"[\W_]+", "", cell.casefold()) for cell in row] for row in rows[:20]]
    at = next((index for index, names in enumerate(headers) if "participantid" in names), None)
    if at is None:
        raise StudyError(f"{path} has no column participant_id, so it cannot say who is who. Add it, or move the file.")
    found = {}
    for row in rows[at + 1 :]:
        cells = {name: cell for name, cell in zip(headers[at], row, strict=False) if cell.casefold() not in _MISSING}
        key = participant_key(cells.pop("participantid", ""))
        found[key] = Participant(
            _years(cells.get("age", "")),
            _SEXES.get(cells.get("sex", cells.get("gender", "")).casefold()),
            {name: participant_key(cell) for name, cell in cells.items() if _WHO.fullmatch(name)},
            {name: cell for name, cell in cells.items() if re.search("id$|code$", name) and not _WHO.fullmatch(name)},
        )
    return found


def participant_key(name: str) -> str:
    return name.strip().casefold().removeprefix("sub-").removesuffix(".0")
