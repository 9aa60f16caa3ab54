"""Splits a sheet of text cells into a hypnogram table's title lines, header and data rows."""

import re
from collections import Counter
from dataclasses import dataclass, field
from itertools import zip_longest
from typing import NamedTuple

from study.common.stages import StageCodes, has_stage_prefix
from study.common.text import Sheet
from study.ingest.hypnograms.headers import is_units_row, match_column_name
from study.ingest.hypnograms.hypnogram import NoStagesError
from study.ingest.hypnograms.labels import MAX_STAGE_CODES, may_be_stage, parse_integer_label, stage_of_word
from study.ingest.hypnograms.times import is_number_or_time

MAX_COLUMNS = 500
MAX_TITLE_ROWS = 200
#: A line with this many stages on it is a list of stages, and not a row of a table.
MIN_STAGES_IN_LIST = 8
#: The line number given to a stage that shared its line with others.
NO_LINE = 0
NO_STAGES_MESSAGE = "it holds no sleep stages. Give a column named stage, with W, N1, N2, N3 and REM."
#: Matches the start of a comment line, but neither a column named `#` nor a spreadsheet error such as `#N/A`.
_COMMENT = re.compile(r"[%*]|#(?!$|N/A|[A-Z/0]+[!?])")
_TIME = r"(?:\d[\d./-]{5,9} )?\d{1,2}[:.]\d\d[\d:.,]*(?:\s[AaPp][Mm]\b)?"


class Row(NamedTuple):
    """Holds a row's line number in the file, counted from 1, and its cells."""

    line: int
    cells: list[str]


class Column(NamedTuple):
    """Holds a column's position in the table, counted from 0, and the seconds in its unit if it gives times."""

    position: int
    unit_s: float = 1


@dataclass
class Table:
    """Holds a hypnogram table.

    Attributes:
        title_lines: The text of every line above the data rows, including the header.
        header: The column names, or an empty list if the table has none.
        rows: The data rows, without blank ones.
        first_line: The number of the first line after the header, even if that line is blank.
        last_line: The number of the sheet's last line, even if that line is blank.
        columns: The column for each role, that is, for each kind of content such as `stage`, `onset` or `duration`.
        has_only_stages: Whether the `stage` column is known to hold stages alone, and no events.
    """

    title_lines: list[str]
    header: list[str]
    rows: list[Row]
    first_line: int
    last_line: int
    columns: dict[str, Column] = field(default_factory=dict)
    has_only_stages: bool = False

    @property
    def column_count(self) -> int:
        """The number of cells in each data row."""
        return len(self.rows[0].cells)

    def cells(self, column: int | str) -> list[str]:
        """Returns the cells of a column, given by its position or by its role, such as `stage` or `onset`."""
        position = self.columns[column].position if isinstance(column, str) else column
        return [row.cells[position] for row in self.rows]

    def column_name(self, position: int) -> str:
        """Returns what to call a column in a message: its quoted header, or `column 3` if it has none."""
        if self.header and self.header[position]:
            return repr(self.header[position][:30])
        return f"column {position + 1}"


def _split_list_items(cells: list[str], codes: StageCodes) -> list[str]:
    """Splits a line such as `['W', 'W', 'N1']` or `W W N1` into its items, without brackets and quotes."""
    items = [item.strip(" []()'\"") for cell in cells for item in re.split(r"[,;\t]", cell)]
    if len(items) == 1 and not may_be_stage(items[0], codes):
        items = [item.strip("'\"") for item in items[0].split()]
    return [item for item in items if item]


def _is_wide_header(text: str) -> bool:
    """Returns whether a line has many words and starts with a known column name, as a wide table's header does."""
    words = text.split()
    return len(words) >= MIN_STAGES_IN_LIST and match_column_name(words[0]) is not None


def _expand_stage_lists(rows: list[Row], codes: StageCodes) -> list[Row]:
    """Returns a row for each stage if a file lists its stages along one or more lines, and otherwise `rows` as given.

    Title lines above such a list are kept, each as one cell.
    """
    title_rows: list[Row] = []
    labels: list[str] = []
    for row in rows:
        items = _split_list_items(row.cells, codes)
        mostly_stages = 2 * sum(may_be_stage(item, codes) for item in items) > len(items)
        is_long = len(items) >= MIN_STAGES_IN_LIST
        if labels:
            is_list = mostly_stages or is_long
        else:
            is_list = mostly_stages and (is_long or (len(items) > 3 and row.line == rows[-1].line))
        if is_list:
            labels += items
        elif mostly_stages or labels or row.line > MAX_TITLE_ROWS:
            return rows
        else:
            title_rows.append(Row(row.line, [" ".join(row.cells).strip()]))
    if not 0 < len(set(labels)) <= MAX_STAGE_CODES or any(_is_wide_header(row.cells[0]) for row in title_rows):
        return rows
    return title_rows + [Row(NO_LINE, [label]) for label in labels]


def _continues_label(cell: str, word: str, codes: StageCodes) -> bool:
    """Returns whether `word` is part of the same label as the `cell` before it, as `2` is after `Sleep stage`."""
    if may_be_stage(cell, codes):
        return False
    joined = f"{cell} {word}"
    if has_stage_prefix(joined) and may_be_stage(joined, codes):
        return True
    return not any(is_number_or_time(text) or text == "." for text in (cell, word))


def _split_line_on_spaces(text: str, codes: StageCodes) -> list[str]:
    """Splits a line into cells at spaces, but keeps a timestamp, a label or a column name of several words whole."""
    words = re.findall(rf"{_TIME}(?!\S)|\S+(?: [(\[]\w+[)\]])?", text)
    is_header = not any(map(is_number_or_time, words))
    cells = words[:1]
    for word in words[1:]:
        joined = f"{cells[-1]} {word}"
        continues_cell = match_column_name(joined) if is_header else _continues_label(cells[-1], word, codes)
        if continues_cell:
            cells[-1] = joined
        else:
            cells.append(word)
    return cells


def _has_space_separated_columns(rows: list[Row], codes: StageCodes) -> bool:
    """Returns whether every row is one cell, and most hold a number or a time beside something else."""
    if any(len(row.cells) != 1 for row in rows):
        return False
    lines = [row.cells[0] for row in rows]
    count = sum(any(map(is_number_or_time, line.split())) and not may_be_stage(line, codes) for line in lines)
    return 2 * count > len(rows)


def _numeric_pattern(cells: list[str]) -> tuple[bool, ...]:
    """Returns, for each cell of a row, whether it holds a number or a time."""
    return tuple(map(is_number_or_time, cells))


def _is_pandas_default_header(cells: list[str]) -> bool:
    """Returns whether a row is `,0,1,2`, the header that pandas writes for columns without names."""
    return len(cells) > 1 and not cells[0] and all(cell == str(number) for number, cell in enumerate(cells[1:]))


def _looks_like_header(cells: list[str]) -> bool:
    """Returns whether a row has a known column name, starts with an asterisk, or is a row of units."""
    return any(map(match_column_name, cells)) or cells[0].startswith("*") or (len(cells) > 1 and is_units_row(cells))


def _names_columns(cells: list[str]) -> bool:
    """Returns whether a row is surely a header: it has a known column name, and a name in every other cell."""
    return any(map(match_column_name, cells)) and all(cells) and not any(map(is_number_or_time, cells))


def _find_first_data_row(rows: list[list[str]], codes: StageCodes) -> int:
    """Returns the index of the first row below a table's title and header.

    That is the first row with numbers in the same columns as most rows, with a stage word, or that occurs again.

    Raises:
        NoStagesError: If there is no such row near the top.
    """
    top_rows = rows[: 2 * MAX_TITLE_ROWS]
    usual_pattern = Counter(map(_numeric_pattern, top_rows[len(top_rows) // 2 :])).most_common(1)[0][0]
    is_single_column = len(usual_pattern) == 1
    occurrences = Counter(map(tuple, rows))
    for index, cells in enumerate(top_rows):
        if index == 0 and _is_pandas_default_header(cells):
            continue
        pattern = _numeric_pattern(cells)
        if any(usual_pattern) and pattern == usual_pattern:
            return index
        has_stage_word = any(stage_of_word(cell, codes) is not None and not match_column_name(cell) for cell in cells)
        looks_like_data = has_stage_word or occurrences[tuple(cells)] > 1
        lacks_usual_numbers = any(usual_pattern) and not any(pattern) and not is_single_column
        if has_stage_word and index and _names_columns(top_rows[index - 1]):  # a first row with a damaged number
            lacks_usual_numbers = False
        if looks_like_data and not lacks_usual_numbers and not _looks_like_header(cells):
            return index
        if is_single_column and parse_integer_label(cells[0]) is not None:
            return index
    raise NoStagesError(NO_STAGES_MESSAGE)


def _parse_header(rows_above: list[list[str]], width: int, used_positions: list[int]) -> list[str]:
    """Returns the name of each column in use, followed by its unit if a row of units is given; or [] for no header.

    Args:
        rows_above: The rows above the data. The last is the header, or its row of units.
        width: The number of columns in the sheet.
        used_positions: The positions of the columns that hold data.
    """
    has_several_columns = len(used_positions) > 1
    units: list[str] = []
    if len(rows_above) > 1 and has_several_columns and is_units_row(rows_above[-1]):
        *rows_above, units = rows_above
    cells = rows_above[-1] if rows_above else []
    if has_several_columns and len(cells) == 1:  # a comment line, whose separator may differ from the table's
        cells = re.split(r"[,;\t]|\s+", cells[0].lstrip("#% "))
    names = [cell.lstrip("#% ") for cell in (cells + [""] * width)[:width]]
    named_count = sum(bool(names[position]) for position in used_positions)
    if named_count < max(1, len(used_positions) - 1) or names[0].startswith("*"):
        return []
    if units:
        names = [
            f"{name} {unit.strip('[]()-')}".strip() for name, unit in zip_longest(names, units[:width], fillvalue="")
        ]
    return [names[position] for position in used_positions]


def find_table(sheet: Sheet, codes: StageCodes) -> Table:
    """Splits a sheet into title lines, header and data rows, and drops blank rows, comments and empty columns.

    Args:
        sheet: The file's cells.
        codes: The user's stage codes, whose words help to recognise the data rows.

    Raises:
        NoStagesError: If the sheet is empty, too wide, or has no data rows.
    """
    non_blank = [Row(line, cells) for line, cells in enumerate(sheet, 1) if any(cells)]
    comments = [row for row in non_blank if _COMMENT.match(row.cells[0])]
    rows = [row for row in non_blank if not _COMMENT.match(row.cells[0])]
    if not rows:
        raise NoStagesError("it is empty.")
    rows = _expand_stage_lists(rows, codes)
    if _has_space_separated_columns(rows, codes):
        rows = [Row(row.line, _split_line_on_spaces(row.cells[0], codes)) for row in rows]
    width = max(len(row.cells) for row in rows)
    if width > MAX_COLUMNS:
        raise NoStagesError("it has too many columns for a hypnogram; give a stage a row.")
    rows = [Row(row.line, row.cells + [""] * (width - len(row.cells))) for row in rows]

    # The first rows may be a title, so only the later ones show which columns hold data.
    later_rows = rows[min(len(rows) // 2, 30) :]
    used_positions = [position for position in range(width) if any(row.cells[position] for row in later_rows)]
    used_cells = [[row.cells[position] for position in used_positions] for row in rows]
    start = _find_first_data_row(used_cells, codes)
    if start:  # a column of events may be empty in all the later rows
        named = [match_column_name(cell) for cell in rows[start - 1].cells]
        events = [position for position, match in enumerate(named) if match and match.role == "label"]
        used_positions = sorted(
            {*used_positions, *(one for one in events if any(row.cells[one] for row in rows[start:]))}
        )
        used_cells = [[row.cells[position] for position in used_positions] for row in rows]
    first_data_line = rows[start].line
    above = sorted(rows[:start] + [row for row in comments if row.line < first_data_line])
    # Some programs repeat the header on every page.
    header_cells = rows[start - 1].cells if start else None
    data_rows = [Row(rows[i].line, used_cells[i]) for i in range(start, len(rows)) if rows[i].cells != header_cells]
    if not data_rows:
        raise NoStagesError(NO_STAGES_MESSAGE)
    return Table(
        title_lines=[" ".join(row.cells).strip() for row in above],
        header=_parse_header([row.cells for row in above], width, used_positions),
        rows=data_rows,
        first_line=max((row.line for row in above if row.line < first_data_line), default=0) + 1,
        last_line=len(sheet) if sheet[-1] else len(sheet) - 1,  # a final newline does not begin another line
    )
