"""Reads the cells of a target's column as numbers or as classes."""

import re
import statistics
from typing import Literal

from study.common.errors import StudyError, join_names
from study.ingest.cohorts.people_table import Row
from study.ingest.cohorts.subject_sheets import MISSING_VALUES, SEXES, without_bound

TargetKind = Literal["class", "number"]
#: Whole numbers with no more different values than this are taken for the codes of classes.
MAX_CODES = 5
#: Numbers that sheets use for "not known", "refused" and the like: −1 to −9, and such as 77, −888, 998 or 999.9.
_CODE = re.compile(r"-[1-9]|-?(([5-9])\2+|9+[5-8]|9+\.9+)|-9+0|9{2,}0")
#: Such a number is suspect if it lies so many standard deviations from the others' mean.
CODE_DEVIATIONS = 4.5
MAX_AGE = 125
AGE_COLUMN = r"age(_(in_)?(y|yr|yrs|years?))?"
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


def find_codes(numbers: dict[str, float], column: str) -> dict[str, bool]:
    """Returns the keys of numbers, such as −7 or 998, that may mean "not known", and whether each surely does."""
    others = [number for number in numbers.values() if not _CODE.fullmatch(f"{number:g}")]
    if not others:
        return {}
    largest = max(map(abs, others))
    is_age = bool(re.fullmatch(AGE_COLUMN, column)) and statistics.median(others) < MAX_AGE / 1.25
    has_negatives = min(others) < 0 or any(-7 < number < -1 for number in numbers.values())
    mean = statistics.fmean(others)
    deviation = statistics.pstdev(others)
    found = {}
    for key, number in numbers.items():
        if is_age and not 0 <= number <= MAX_AGE:
            found[key] = True
        elif _CODE.fullmatch(f"{number:g}"):
            is_lone_negative = number < 0 and not has_negatives
            is_huge = abs(number) > max(3 * largest, 100)
            is_far = abs(number - mean) > CODE_DEVIATIONS * deviation and not min(others) <= number <= max(others)
            if is_huge or is_lone_negative or (is_far and not is_age and not 0 <= number < 10):
                found[key] = is_huge or (is_lone_negative and number != -7)
    return found


def _check_no_missing_codes(numbers: dict[str, float], column: str) -> None:
    """Raises StudyError if some numbers must mean "not known"."""
    places = [place for place, is_sure in find_codes(numbers, column).items() if is_sure]
    if places:
        codes = " or ".join(dict.fromkeys(f"{numbers[place]:g}" for place in places))
        raise StudyError(
            f"{join_names(places, 3)}: {column} is {codes}, which looks like a code for not known. Empty it."
        )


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


def read_covariate(
    rows: dict[str, list[Row]], column: str, kind: TargetKind
) -> tuple[dict[str, float | str], list[str]]:
    """Returns each person's age or sex from their first row, and the places of the cells that are taken as empty.

    Those are codes for "not known", and words among ages. `89+` is read as 89.
    """
    first_rows = {person: of_person[0] for person, of_person in rows.items()}
    texts = {row.place: _clean(row.cells.get(column, "")) for row in first_rows.values()}
    texts = {place: text for place, text in texts.items() if text not in _MISSING_WORDS}
    if kind == "number":
        texts = {place: without_bound(text) for place, text in texts.items()}
    numbers = {place: number for place, text in texts.items() if (number := _as_number(text)) is not None}
    unread = list(find_codes({place: one for place, one in numbers.items() if kind == "number" or one != -1}, column))
    if kind == "number":
        unread += [place for place in texts if place not in numbers]
    for place in unread:
        del texts[place]
    by_place = {place: numbers[place] for place in texts} if kind == "number" else _read_classes(texts, column)
    return {person: by_place[row.place] for person, row in first_rows.items() if row.place in by_place}, unread


def suspect_codes_warning(values: dict[str, float | str], column: str) -> list[str]:
    """Returns a warning if some people's numbers may be true, or may be codes for "not known"."""
    numbers = {person: value for person, value in values.items() if not isinstance(value, str)}
    suspects = [f"{numbers[person]:g} for {person}" for person in find_codes(numbers, column)]
    if not suspects:
        return []
    return [
        f"{column} is {join_names(suspects, 5)}, far from everyone else's, and is scored so. If that is a code for "
        "not known, empty the cell."
    ]
