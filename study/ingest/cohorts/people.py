"""Age and sex, from the sheet that a card names."""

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
