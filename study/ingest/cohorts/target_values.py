"""Reads the cells of a target's column as numbers or as classes."""

import re
from typing import Literal

from study.common.errors import StudyError, join_names
from study.ingest.cohorts.people_table import Row
from study.ingest.cohorts.subject_sheets import MISSING_VALUES, SEXES

TargetKind = Literal["class", "number"]
#: Whole numbers with no more different values than this are taken for the codes of classes.
MAX_CODES = 5
#: Numbers that sheets use for "not known".
_MISSING_CODES = (-9999, -999, -99, -9, -8, -1, 999, 9999)
_MISSING_WORDS = {*MISSING_VALUES, "#n/a", "#value!", "#div/0!", "#null!", "<na>", "n.a.", "missing", "–", "—"}
_NUMBER = re.compile(r"[+-]?(\d+[.,]?\d*|[.,]\d+)(e[+-]?\d{1,2})?")
_YES_OR_NO = {"yes": "yes", "y": "yes", "true": "yes", "no": "no", "n": "no", "false": "no"}


def _clean(cell: str) -> str:
    """Returns a cell in lower case, with single spaces and a plain minus sign."""
    return " ".join(cell.casefold().replace("−", "-").split())


def _as_number(text: str) -> float | None:
    """Returns the number that a cleaned cell holds, with a decimal point or comma, or None if it holds none."""
    return float(text.replace(",", ".")) if _NUMBER.fullmatch(text) else None


def _guess_kind(texts: list[str]) -> TargetKind:
    """Returns `number` if most cells are numbers, unless those are so few different ones that they must be codes."""
    numbers = [number for text in texts if (number := _as_number(text)) is not None]
    are_codes = len(set(numbers)) <= MAX_CODES and all(number.is_integer() for number in numbers)
    return "number" if 2 * len(numbers) > len(texts) and not are_codes and len(set(numbers)) > 2 else "class"


def _check_no_missing_codes(numbers: dict[str, float], column: str) -> None:
    """Raises StudyError if a number such as −999 lies so far from the rest that it must mean "not known"."""
    others = [number for number in numbers.values() if number not in _MISSING_CODES]
    for place, number in numbers.items():
        if number in _MISSING_CODES and others:
            is_only_negative = number < 0 <= min(others)
            if is_only_negative or abs(number) > 3 * max(map(abs, others)):
                raise StudyError(f"{place}: {column} is {number:g}, which looks like a code for not known. Empty it.")


def _read_numbers(texts: dict[str, str], column: str) -> dict[str, float]:
    """Returns each cell's number, by its place. Raises StudyError for one that is no number, or is ambiguous."""
    numbers = {}
    for place, text in texts.items():
        number = _as_number(text)
        if number is not None:
            numbers[place] = number
        elif text != "none":
            raise StudyError(f"{place}: {column} is {text!r}, among numbers. Give a number, or leave the cell empty.")
    with_comma = [place for place in numbers if "," in texts[place]]
    if with_comma and all(re.fullmatch(r"-?[1-9]\d{0,2},\d{3}", texts[place]) for place in with_comma):
        raise StudyError(f"{with_comma[0]}: the comma in {column} may mark thousands or decimals. Save it without.")
    _check_no_missing_codes(numbers, column)
    return numbers


def _read_classes(texts: dict[str, str], column: str) -> dict[str, str]:
    """Returns each cell's class, by its place. `1.0` is `1`, `Male` is `M`, `y` is `yes`, and `OSA.` is `OSA`."""
    texts = {place: text.rstrip(".") for place, text in texts.items()}
    numbers = {place: number for place, text in texts.items() if (number := _as_number(text)) is not None}
    _check_no_missing_codes({place: number for place, number in numbers.items() if number != -1}, column)
    for synonyms in (SEXES, _YES_OR_NO):
        if set(texts.values()) <= synonyms.keys():
            return {place: synonyms[text] for place, text in texts.items()}
    return {place: f"{numbers[place]:g}" if place in numbers else text for place, text in texts.items()}


def read_values(rows: dict[str, list[Row]], column: str, kind: TargetKind | None = None) -> dict[str, float | str]:
    """Returns each person's value in a column: all numbers, or all classes as text. Those without one are left out.

    Args:
        rows: By person, their rows.
        column: The column, as `column_key` gives it.
        kind: How to read it. By default its cells decide.

    Raises:
        StudyError: If a cell cannot be read, or one person's rows disagree.
    """
    cleaned = {row.place: _clean(row.cells.get(column, "")) for of_person in rows.values() for row in of_person}
    # "None" is a common diagnosis, and is taken for missing only among numbers.
    texts = {place: text for place, text in cleaned.items() if text == "none" or text not in _MISSING_WORDS}
    kind = kind or _guess_kind(list(texts.values()))
    by_place = _read_numbers(texts, column) if kind == "number" else _read_classes(texts, column)
    values: dict[str, float | str] = {}
    for person, of_person in rows.items():
        places = [row.place for row in of_person if row.place in by_place]
        if len({by_place[place] for place in places}) > 1:
            raise StudyError(
                f"the rows of {person} disagree on {column}: {join_names(places, 4)}. "
                "A target has one value for each person, so keep one."
            )
        if places:
            values[person] = by_place[places[0]]
    return values
