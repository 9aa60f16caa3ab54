"""Finds a table's rows, and what each column is: by its name, or else by what it holds, if only one reading fits."""

import re
from collections import Counter
from collections.abc import Callable
from dataclasses import dataclass, field
from itertools import pairwise

from study.common.errors import StudyError
from study.common.stages import UNSCORED, Codes, called_a_stage
from study.ingest.hypnograms.headings import is_units, role_of, unit_of
from study.ingest.hypnograms.labels import MAX_CODES, integer_code, not_understood, word_stage
from study.ingest.hypnograms.reading import NoStages
from study.ingest.hypnograms.times import read_dates, read_moment, read_number
from study.ingest.recordings.source import DAY_S

#: A line's number, and its cells.
Row = tuple[int, list[str]]
MAX_COLUMNS, MAX_TITLE_ROWS, WIDE = 500, 200, 8
ADD_HEADER = "Add a header row that names them: stage, and epoch, onset, duration or end."
#: Not a column headed `#`, nor a spreadsheet's error in place of a value.
_REMARK = re.compile(r"[%*]|#(?!$|N/A|[A-Z/0]+[!?])")
_TIME = r"(?:\d[\d./-]{5,9} )?\d{1,2}[:.]\d\d[\d:.,]*(?:\s[AaPp][Mm]\b)?"


@dataclass
class Table:
    title: list[str]
    header: list[str]
    rows: list[Row]
    #: The first line after the header, and the sheet's last, blank or not.
    lines: tuple[int, int] = (1, 0)
    #: Each role's column, and the seconds in its unit.
    roles: dict[str, tuple[int, float]] = field(default_factory=dict)
    #: Whether the column of stages is headed as such, and so holds no events.
    trusted: bool = False

    def cells(self, column: int | str) -> list[str]:
        index = self.roles[column][0] if isinstance(column, str) else column
        return [cells[index] for _, cells in self.rows]

    def name(self, index: int) -> str:
        return repr(self.header[index][:30]) if self.header and self.header[index] else f"column {index + 1}"


def _is_label(cell: str, codes: Codes) -> bool:
    return integer_code(cell) is not None or word_stage(cell, codes) is not None


def _is_figure(cell: str) -> bool:
    return read_number(cell) is not None or read_moment(cell) is not None


def _unwrapped(rows: list[Row], codes: Codes) -> list[Row]:
    """Stages written along a line, or along several, become one a row."""
    found: list[Row] = []
    for line, cells in rows:
        parts = [part.strip(" []()'\"") for cell in cells for part in re.split(r"[,;\t]", cell)]
        if len(parts) == 1 and not _is_label(parts[0], codes):
            parts = [part.strip("'\"") for part in parts[0].split()]
        parts = [part for part in parts if part]
        listed = 2 * sum(_is_label(part, codes) for part in parts) > len(parts)
        begun, wide = bool(found) and found[-1][0] == 0, len(parts) >= WIDE
        if (listed or wide) if begun else listed and (wide or (len(parts) > 3 and line == rows[-1][0])):
            found += [(0, [part]) for part in parts]
        elif listed or begun or line > MAX_TITLE_ROWS:
            return rows
        else:
            found.append((line, [" ".join(cells).strip()]))
    labels = {cells[0] for line, cells in found if line == 0}
    headed = any(line and len(cells[0].split()) >= WIDE and role_of(cells[0].split()[0]) for line, cells in found)
    return found if 0 < len(labels) <= MAX_CODES and not headed else rows


def _split_on_spaces(rows: list[Row], codes: Codes) -> list[Row]:
    """Columns that only spaces separate. A label of several words, such as `Sleep stage W`, stays whole."""
    if 2 * sum(any(map(_is_figure, cells[0].split())) and not _is_label(cells[0], codes) for _, cells in rows) <= len(
        rows
    ):
        return rows

    def split(text: str) -> list[str]:
        words = re.findall(rf"{_TIME}(?!\S)|\S+(?: [(\[]\w+[)\]])?", text)
        cells: list[str] = []
        heading = not any(map(_is_figure, words))
        for word in words:
            joined = f"{cells[-1]} {word}" if cells else ""
            numbered = called_a_stage(joined) and not _is_label(cells[-1], codes) and _is_label(joined, codes)
            wordy = cells and not any(_is_figure(one) or one == "." for one in (cells[-1], word))
            if role_of(joined) if heading else numbered or (wordy and not _is_label(cells[-1], codes)):
                cells[-1] = joined
            else:
                cells.append(word)
        return cells

    return [(line, split(cells[0])) for line, cells in rows]


def _body_start(rows: list[Row], codes: Codes) -> int:
    """The first row that is shaped like most, or that has a label which is used again."""
    head = rows[: 2 * MAX_TITLE_ROWS]

    def shape(cells: list[str]) -> tuple[bool, ...]:
        return tuple(map(_is_figure, cells))

    usual = Counter(shape(cells) for _, cells in head[len(head) // 2 :]).most_common(1)[0][0]
    again = Counter(tuple(cells) for _, cells in rows)
    for index, (_, cells) in enumerate(head):
        worded = any(word_stage(cell, codes) is not None and not role_of(cell) for cell in cells)
        if index == 0 and len(cells) > 1 and not cells[0] and all(c == str(n) for n, c in enumerate(cells[1:])):
            continue  # the header that pandas gives columns without names
        if any(usual) and shape(cells) == usual:
            return index
        heading = any(map(role_of, cells)) or cells[0].startswith("*") or (len(cells) > 1 and is_units(cells))
        if (
            not heading
            and (worded or again[tuple(cells)] > 1)
            and (any(shape(cells)) or sum(usual) <= (len(usual) == 1))
        ):
            return index
        if len(usual) == 1 and integer_code(cells[0]) is not None:
            return index
    raise NoStages("it holds no sleep stages. Give a column named stage, with W, N1, N2, N3 and REM.")


def find_table(sheet: list[list[str]], codes: Codes) -> Table:
    """Parts the title and the header from the rows."""
    rows = [(line, cells) for line, cells in enumerate(sheet, 1) if any(cells)]
    remarks = [row for row in rows if _REMARK.match(row[1][0])]
    rows = [row for row in rows if not _REMARK.match(row[1][0])]
    if not rows:
        raise NoStages("it is empty.")
    rows = _unwrapped(rows, codes)
    if all(len(cells) == 1 for _, cells in rows):
        rows = _split_on_spaces(rows, codes)
    if (width := max(len(cells) for _, cells in rows)) > MAX_COLUMNS:
        raise NoStages("it has too many columns for a hypnogram; give a stage a row.")
    rows = [(line, cells + [""] * (width - len(cells))) for line, cells in rows]
    used = [index for index in range(width) if any(cells[index] for _, cells in rows[min(len(rows) // 2, 30) :])]
    start = _body_start([(line, [cells[index] for index in used]) for line, cells in rows], codes)
    above = [cells for _, cells in sorted(rows[:start] + [row for row in remarks if row[0] < rows[start][0]])]
    title = [" ".join(cells).strip() for cells in above]
    units = above.pop() if len(above) > 1 and len(used) > 1 and is_units(above[-1]) else []
    last = above[-1] if above else []
    if len(used) > 1 and len(last) == 1:  # a remark, whose separator may be another
        last = re.split(r"[,;\t]|\s+", last[0].lstrip("#% "))
    header = [cell.lstrip("#% ") for cell in (last + [""] * width)[:width]]
    if sum(bool(header[index]) for index in used) < max(1, len(used) - 1) or header[0].startswith("*"):
        header = []
    repeated = rows[start - 1][1] if start else None
    body = [(line, [cells[index] for index in used]) for line, cells in rows[start:] if cells != repeated]
    if header:
        named = [f"{name} {unit.strip('[]()-')}".strip() for name, unit in zip(header, units, strict=False)]
        header = [(named or header)[index] for index in used]
    top = max((line for line, _ in rows[:start] + remarks if line < rows[start][0]), default=0) + 1
    return Table(title, header, body, (top, len(sheet) - (sheet[-1] == [])))


def _values(cells: list[str]) -> list[float] | None:
    """Of a column that is nearly all numbers, or nearly all times."""
    grouped = all((read_number(cell) or 0) <= MAX_CODES for cell in cells)
    numbers = [read_number(cell, grouped) for cell in cells]
    found = [value for value in numbers if value is not None]
    if len(found) < 0.8 * len(cells):
        times_s = [moment.time_s for moment in map(read_moment, cells) if moment]
        found = [(time_s - times_s[0]) % DAY_S + DAY_S for time_s in times_s]
    return found if len(found) >= 0.8 * len(cells) else None


def _mostly(truths: list[bool]) -> bool:
    return 2 * sum(truths) > len(truths)


def _link(table: Table, time: int, columns: dict[int, list[float]]) -> dict[str, int]:
    """The roles of a column of times, and of another that leads from each time to the next."""
    times, steps = table.cells(time), [b - a for a, b in pairwise(columns[time])]

    def spans(values: list[float]) -> bool:
        return _mostly([min(abs(a - b), abs(1000 * a - b)) < 0.01 for a, b in zip(values, steps, strict=False)])

    for index, values in columns.items():
        cells = table.cells(index)
        if index == time or len(values) != len(columns[time]):
            continue
        if len(cells) > 2 and _mostly([a == b for a, b in zip(cells, times[1:], strict=False)]):
            return {"onset": time, "end": index}
        if len(cells) > 2 and _mostly([a == b for a, b in zip(cells[1:], times, strict=False)]):
            return {"end": time, "onset": index}
        if len(set(values)) > 1 and (spans(values) or spans(values[1:])):
            return {"onset" if spans(values) else "end": time, "duration": index}
    lengths = [index for index, values in columns.items() if index != time and spans(values)]
    if not (lengths or table.header) and any(20 <= min(v) <= max(v) < DAY_S for i, v in columns.items() if i != time):
        raise StudyError(f"its columns cannot be told apart. {ADD_HEADER}")
    return {"time": time} | ({"duration": lengths[0]} if lengths else {})


def _infer_times(table: Table, free: list[int], length_s: float) -> None:
    """Of unnamed columns, one that counts is the epoch, one that rises a time, and one that adds up the duration."""
    columns = {index: values for index in free if (values := _values(table.cells(index)))}

    def steadily(values: list[float], share: float, step: Callable[[float], bool]) -> bool:
        return len(values) > 1 and sum(step(b - a) for a, b in pairwise(values)) >= share * (len(values) - 1)

    counting = [index for index, values in columns.items() if steadily(values, 0.9, lambda step: step == 1)]
    columns = {index: values for index, values in columns.items() if index not in counting}
    rising = [i for i, values in columns.items() if max(values) > MAX_CODES and steadily(values, 0.7, lambda s: s > 0)]
    adding = [i for i, values in columns.items() if "stage" in table.roles and abs(sum(values) - length_s) < 30]
    found = dict(zip(["epoch"], counting, strict=False)) | dict(zip(["duration"], adding, strict=False))
    if rising:
        found = _link(table, rising[0], columns)
    for role, index in found.items():
        table.roles.setdefault(role, (index, (table.header and unit_of(table.header[index])) or 1))


def _infer_numbered_stage(table: Table, free: list[int], codes: Codes) -> int:
    coded = [i for i in free if _mostly([_is_label(cell, codes) for cell in table.cells(i)])]
    few = [index for index in coded if len(set(table.cells(index))) <= MAX_CODES]
    varied = [index for index in few if len(set(table.cells(index))) > 1] or few
    if len(varied) > 1:
        raise StudyError(f"any of {len(varied)} columns of numbers may be the stages. {ADD_HEADER}")
    if varied:
        return varied[0]
    for cells in map(table.cells, free):
        if len(set(cells)) <= min(MAX_CODES, len(cells) / 1.5) and not any(map(_is_figure, cells)):
            raise NoStages(not_understood(cells))
    raise NoStages("it holds no sleep stages. Give a column named stage, with W, N1, N2, N3 and REM.")


def assign_roles(table: Table, codes: Codes, length_s: float) -> list[str]:
    """Fills in `table.roles`. Returns the names of other columns that hold stages too."""
    columns = range(len(table.rows[0][1]))
    named = sorted((found[1], index, found) for index, cell in enumerate(table.header) if (found := role_of(cell)))
    for _, index, (role, _, unit) in named:
        if any(map(_is_figure, table.cells(index))) or role in ("stage", "label", "date"):
            table.roles.setdefault(role, (index, unit))
    words = {i: sum(word_stage(cell, codes) not in (None, UNSCORED) for cell in table.cells(i)) for i in columns}
    headed, label = table.roles.pop("stage", None), table.roles.pop("label", None)
    if headed and not any(_is_label(cell, codes) for cell in table.cells(headed[0])) and max(words.values()):
        headed = None
    worded = [index for index in columns if 2 * words[index] > max(words.values())]
    if stage := headed or (worded and (worded[0], 1)) or label:
        table.roles["stage"], table.trusted = stage, bool(headed) or (len(columns) <= 2 and not label)

    def free() -> list[int]:
        return [index for index in columns if index not in {column for column, _ in table.roles.values()}]

    for index in free() if "date" not in table.roles else []:
        if all(read_dates(cell) and not _is_figure(cell) for cell in table.cells(index)[:50]):
            table.roles["date"] = (index, 1)
    if not table.roles.keys() & {"onset", "elapsed", "time", "end", "epoch"}:
        _infer_times(table, free(), length_s)
    if "stage" not in table.roles:
        table.roles["stage"] = (_infer_numbered_stage(table, free(), codes), 1)
        table.trusted = len(columns) <= 2
    return [table.name(index) for index in worded if index != table.roles["stage"][0]]
