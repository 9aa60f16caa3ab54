"""Finds a column of a table of people, and matches the table's rows to the people of a cohort."""

import re
from collections import defaultdict
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from pathlib import Path, PurePosixPath
from typing import NamedTuple

from study.common.errors import StudyError, join_names
from study.common.text import Sheet, read_named_sheets
from study.ingest.cohorts.subject_sheets import normalise_participant_id
from study.shards.manifest import RecordingEntry

#: A header may follow a title and some remarks.
MAX_HEADER_ROW = 20
_ID_HEADER = re.compile(
    r"(\w*_)?(id|pid|uid)|nsrrid|mesaid|"
    r"(person|patient|subject|participant|individual|subj|sub|record|recording|study|file|name|code)"
    r"_?(id|code|number|no|nr|name)?"
)


def column_key(name: str) -> str:
    """Returns a column's name in lower case, with `_` for anything but letters and digits. Metrics begin with it."""
    return re.sub(r"[\W_]+", "_", name.casefold()).strip("_")


def _without_padding(identifier: str) -> str:
    """Returns an id without its numbers' leading zeros, which spreadsheets drop."""
    return re.sub(r"(?<!\d)0+(?=\d)", "", identifier)


def _number_alone(identifier: str) -> str:
    """Returns the number of an id that is letters and then a number, such as `7` for `s007`, and else nothing."""
    match = re.fullmatch(r"\D+0*(\d+)", identifier)
    return match[1] if match else ""


class PeopleIndex:
    """Looks up a cohort's people by the ids that a table may give them: their own names, or their recordings'.

    Args:
        entries: The cohort's recordings.
        exact: Whether an id must be a name as it stands. Otherwise it may have lost its zeros, or its letters.
    """

    def __init__(self, entries: list[RecordingEntry], exact: bool = False) -> None:
        forms: list[Callable[[str], str]] = [str] if exact else [str, _without_padding, _number_alone]
        self._people_by_form: list[dict[str, set[str]]] = [defaultdict(set) for _ in forms]
        for entry in entries:
            source = PurePosixPath(entry.source)
            names = [entry.subject, entry.subject.rpartition("/")[2], entry.name, entry.sheet_id]
            names += [source.name, source.stem] if source.suffix else []
            for form, people in zip(forms, self._people_by_form, strict=True):
                for name in names:
                    people[form(normalise_participant_id(name))].add(entry.subject)
        self._own_names = {entry.subject: {entry.subject} for entry in entries}

    def find(self, cell: str) -> set[str]:
        """Returns the people whom a cell may name, under the strictest form that anyone's name matches."""
        identifier = normalise_participant_id(cell)
        if not identifier:
            return set()
        forms = [identifier, _without_padding(identifier), _without_padding(identifier)]
        found = (people.get(form) for form, people in zip(forms, self._people_by_form, strict=False))
        return self._own_names.get(cell) or next(filter(None, found), set())


class Row(NamedTuple):
    """One row of a table of people: where it is, and its cells by `column_key`."""

    place: str
    cells: dict[str, str]


@dataclass
class PeopleTable:
    """The rows of a table that belong to a cohort's people."""

    #: By person. Someone may have several, such as one for each night.
    rows: dict[str, list[Row]]
    #: A sentence on how the rows were matched to the people.
    matching: str


def _find_header(sheet: Sheet, column: str) -> int | None:
    """Returns the index of the first row that names this column beside another, or None if there is none."""
    for index, row in enumerate(sheet[:MAX_HEADER_ROW]):
        if column in map(column_key, row) and sum(map(bool, row)) > 1:
            return index
    return None


def _id_column(header: list[str], body: Sheet, column: str, index: PeopleIndex, name: str) -> int | None:
    """Returns the position of the column that says who each row is, or None if none names anyone.

    Any column of numbers may match numbered people by chance. So it counts only if it is headed as an id, or else if
    it is the first and no column is.

    Raises:
        StudyError: If two columns fit equally well, and disagree.
    """
    ranks = {}
    matches = {}
    has_id_header = any(_ID_HEADER.fullmatch(key) for key in header)
    for position, key in enumerate(header):
        cells = [row[position] if position < len(row) else "" for row in body]
        matches[position] = [index.find(cell) for cell in cells]
        matched = [cell for cell, people in zip(cells, matches[position], strict=True) if people]
        is_text = any(not normalise_participant_id(cell).isdigit() or cell.startswith("sub-") for cell in matched)
        is_headed = bool(_ID_HEADER.fullmatch(key))
        if matched and key != column and (is_text or is_headed or (position == 0 and key and not has_id_header)):
            ranks[position] = (is_text, len(set().union(*matches[position])), is_headed)
    best = [position for position, rank in ranks.items() if rank == max(ranks.values())]
    if any(matches[position] != matches[best[0]] for position in best):
        names = " and ".join(header[position] for position in best)
        raise StudyError(f"{name}: the columns {names} could each say who a row is, and they disagree. Delete one.")
    return best[0] if best else None


def _read_rows(sheet: Sheet, column: str, index: PeopleIndex, name: str) -> PeopleTable | None:
    """Matches the rows of one sheet to people. Returns None if it lacks the column, and no rows if it names nobody."""
    start = _find_header(sheet, column)
    if start is None:
        return None
    header = [column_key(cell) for cell in sheet[start]]
    if header.count(column) > 1:
        raise StudyError(f"{name} has two columns called {column}. Rename one.")
    body = sheet[start + 1 :]
    position = _id_column(header, body, column, index, name)
    if position is None:
        return PeopleTable({}, "")
    rows: dict[str, list[Row]] = defaultdict(list)
    example = ""
    for line, cells in enumerate(body, start + 2):
        people = index.find(cells[position]) if position < len(cells) else set()
        place = f"{name}, line {line}"
        if len(people) > 1:
            raise StudyError(f"{place}: {cells[position]} could be {' or '.join(sorted(people))}. Write it in full.")
        for person in people:
            if any(cells[len(header) :]):
                raise StudyError(f"{place} has more cells than the header. Put quotes around a cell that has a comma.")
            rows[person].append(Row(place, dict(zip(header, cells, strict=False))))
            if cells[position].casefold() != person.casefold():
                example = example or f", so that {cells[position]} is {person}"
    return PeopleTable(dict(rows), f"by the column {sheet[start][position]} of {name}{example}")


def _named_sheets(paths: list[Path]) -> Iterator[tuple[str, Sheet]]:
    """Yields each sheet of these files, with the name that messages give it."""
    for path in paths:
        sheets = read_named_sheets(path)
        for title, sheet in sheets.items():
            yield (f"{path.name}, sheet {title}" if len(sheets) > 1 else path.name), sheet


def read_people_table(paths: list[Path], column: str, index: PeopleIndex) -> PeopleTable | None:
    """Returns the rows of every sheet in these files that has a column, by person, or None if no sheet has it.

    Args:
        paths: CSV or TSV files, or workbooks.
        column: The column, as `column_key` gives it.
        index: The cohort's people.

    Raises:
        StudyError: If a file cannot be read, or does not say plainly who a row is.
    """
    tables = [table for name, sheet in _named_sheets(paths) if (table := _read_rows(sheet, column, index, name))]
    if not tables:
        return None
    rows: dict[str, list[Row]] = defaultdict(list)
    for table in tables:
        for person, of_person in table.rows.items():
            rows[person] += of_person
    return PeopleTable(dict(rows), next((table.matching for table in tables if table.rows), ""))


def describe_columns(paths: list[Path]) -> str:
    """Returns the names of these files' columns for a message, going by the first of each sheet's widest top rows."""
    names: list[str] = []
    for _, sheet in _named_sheets(paths):
        names += filter(None, max(sheet[:MAX_HEADER_ROW], key=lambda row: sum(map(bool, row)), default=[]))
    return join_names(dict.fromkeys(names), 20)
