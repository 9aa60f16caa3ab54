"""Hypnograms in text, CSV and spreadsheets: a stage a row, or stages with their times."""

import re
from itertools import accumulate, pairwise
from pathlib import Path

from study.common.errors import StudyError, some
from study.common.stages import EPOCH_S, UNSCORED, stage_from_words
from study.common.text import read_tables
from study.ingest.hypnograms.labels import integer_code, read_labels
from study.ingest.hypnograms.timeline import Bout, Hypnogram, NoStages
from study.ingest.recordings.source import DAY_S, Start

Row = tuple[int, list[str]]

#: Column names for each role, the most trusted first.
_NAMES = {
    "stage": "stagehum sleepstage stage stages sleepstages hypnogram stadium schlafstadium stade score scoring "
    "trialtype description annotation label event eventtype value",
    "onset": "onset start starttime begin time clocktime timestamp elapsed elapsedtime seconds zeit uhrzeit heure",
    "duration": "duration dur length dauer durée duree",
    "end": "end endtime stop",
    "epoch": "epoch epochs epochnumber epochno epochindex epoche",
}
_UNITS = {"s": 1, "sec": 1, "secs": 1, "seconds": 1, "hhmmss": 1, "ms": 1e-3, "min": 60, "minutes": 60, "h": 3600}
_CLOCK = re.compile(r"(?:\S+[ T])?(\d{1,2}):(\d\d)(?::(\d\d(?:[.,]\d+)?))?\s*(?:([ap])\.?m\.?)?", re.IGNORECASE)
_NUMBER = re.compile(r"[+-]?(?:\d+[.,]?\d*|[.,]\d+)(?:e[+-]?\d{1,2})?", re.IGNORECASE)


def _is_label(cell: str) -> bool:
    return stage_from_words(cell) is not None or integer_code(cell) is not None


def _header(cells: list[str]) -> dict[str, tuple[int, float]]:
    """Each role's column, and the seconds in its unit."""
    squeezed = [re.sub(r"[\W_]+", "", cell.casefold()) for cell in cells]
    found: dict[str, tuple[int, float]] = {}
    for role, names in _NAMES.items():
        for name in names.split():
            for column, cell in enumerate(squeezed):
                if cell.startswith(name) and (unit := _UNITS.get(cell[len(name) :] or "s")):
                    found.setdefault(role, (column, unit))
    return found


def _split_on_spaces(rows: list[Row]) -> list[Row]:
    """Columns that only spaces separate. A stage's name, such as `Sleep stage W`, stays whole."""
    if 2 * sum(_is_label(cells[0]) for _, cells in rows) > len(rows):
        return rows
    word = r"\d[\d:.,]*\s[AaPp][Mm]\b|(?:sleep )?stage [\w?]{1,4}(?: sleep)?(?!\S)|movement time|\S+(?: [(\[]\w+[)\]])?"
    return [(line, re.findall(word, cells[0], re.IGNORECASE)) for line, cells in rows]


def _guess_columns(rows: list[Row]) -> dict[str, tuple[int, float]]:
    """For a table without a header: the stage, and before it at most an epoch number or times."""
    columns = [[cells[index] for _, cells in rows] for index in range(len(rows[0][1]))]
    named = [sum(stage_from_words(cell) not in (None, UNSCORED) for cell in column) for column in columns]
    stage = named.index(max(named)) if max(named) else len(columns) - 1
    found: dict[str, tuple[int, float]] = {"stage": (stage, 1)}
    timed = [i for i, c in enumerate(columns) if i != stage and (_NUMBER.fullmatch(c[0]) or _CLOCK.fullmatch(c[0]))]
    if timed:
        numbers = [integer_code(cell) for cell in columns[timed[0]]]
        steps = [b - a for a, b in pairwise(numbers) if a is not None and b is not None]
        if 2 * steps.count(1) > len(steps):
            if max(named) or len(timed) == 1:
                return found | {"epoch": (timed[0], 1)}
        elif len(timed) == 1:
            return found | {"onset": (timed[0], 1)}
        elif len(timed) == 2:
            role = "end" if columns[timed[1]][:-1] == columns[timed[0]][1:] else "duration"
            return found | {"onset": (timed[0], 1), role: (timed[1], 1)}
        raise StudyError("its columns cannot be told apart. Add a header row that names onset, duration and stage.")
    return found


def _layout(rows: list[Row], notes: list[str]) -> tuple[dict[str, tuple[int, float]], list[Row]]:
    """The columns, and the rows below any title and header."""
    if all(len(cells) == 1 for _, cells in rows):
        rows = _split_on_spaces(rows)
    width = max(len(cells) for _, cells in rows)
    if width > 500:
        raise NoStages("it has too many columns for a hypnogram; give a stage a row.")
    used = [index for index in range(width) if any(index < len(cells) and cells[index] for _, cells in rows)]
    rows = [(line, [cells[index] if index < len(cells) else "" for index in used]) for line, cells in rows]
    for index, ((_, cells), (_, below)) in enumerate(pairwise(rows[:200])):
        found = _header(cells)
        if "stage" in found and "stage" not in _header(below) and not any(map(_is_label, cells)):
            first = below[found["stage"][0]]
            if len(found) > 1 or (_is_label(first) and (len(used) == 1 or all(cells))):
                body = [row for row in rows[index + 1 :] if row[1] != cells]
                if len(found) > 1 or len(used) == 1:
                    return found, body
                return _guess_columns([(line, row[: found["stage"][0] + 1]) for line, row in body]), body
    filled = sorted(sum(map(bool, cells)) for _, cells in rows)[len(rows) // 2]
    for index, (line, cells) in enumerate(rows):
        numbered = all(_NUMBER.fullmatch(cell) or _CLOCK.fullmatch(cell) for cell in cells if cell)
        if sum(map(bool, cells)) >= filled and (numbered or any(stage_from_words(c) is not None for c in cells)):
            if index:
                notes.append(f"the hypnogram's lines above line {line} were taken as a title")
            return _guess_columns(rows[index:]), rows[index:]
    raise NoStages("it holds no sleep stages. Give a column named stage, with W, N1, N2, N3 and REM.")


def _seconds(line: int, cell: str, unit: float) -> float:
    if clock := _CLOCK.fullmatch(cell):
        hour = int(clock[1]) % 12 + 12 * (clock[4].lower() == "p") if clock[4] else int(clock[1])
        return 3600 * hour + 60 * int(clock[2]) + float((clock[3] or "0").replace(",", "."))
    plain = re.sub(r"[\s']", "", cell).replace("−", "-")
    if "," in plain and "." in plain:  # the first of the two marks groups thousands
        plain = plain.replace(min(",.", key=plain.index), "")
    if not _NUMBER.fullmatch(plain):
        raise StudyError(f"line {line} has {cell[:40]!r} where a time should be. Give seconds, or hh:mm:ss.")
    return unit * float(plain.replace(",", "."))


def _ungrouped(cells: list[str]) -> list[str]:
    """Takes the mark out of `1,050` and `1.050` if it groups thousands.

    It does if other cells are written without three decimals, and if as a decimal the value would be under
    10 s, which is no time of a stage.
    """
    marked = [bool(re.fullmatch(r"[1-9]\d{0,2}([.,]\d{3})+", cell)) for cell in cells]
    plain = any(not re.search(r"[.,]\d{3}$", cell) for cell in cells)
    if plain and any(re.fullmatch(r"[1-9][.,]\d{3}|\d+([.,]\d{3}){2,}", cell) for cell in cells):
        return [re.sub("[.,]", "", cell) if mark else cell for cell, mark in zip(cells, marked, strict=True)]
    return cells


def _times(columns: dict[str, tuple[int, float]], rows: list[Row]) -> tuple[list[float], list[float], Start | None]:
    """Onsets, durations, and the time of day that the onsets count from."""

    def column(role: str) -> list[float]:
        index, unit = columns[role]
        blank = ("", "n/a") if role == "duration" else ()
        texts = _ungrouped(["0" if cells[index].lower() in blank else cells[index] for _, cells in rows])
        return [_seconds(line, text, unit) for (line, _), text in zip(rows, texts, strict=True)]

    durations = column("duration") if "duration" in columns else [0.0] * len(rows)
    if "onset" in columns:
        onsets, start = column("onset"), None
        if "end" in columns and "duration" not in columns:
            durations = [(end - onset) % DAY_S for onset, end in zip(onsets, column("end"), strict=True)]
        if _CLOCK.fullmatch(rows[0][1][columns["onset"][0]]):
            steps = ((b - a + 3600) % DAY_S - 3600 for a, b in pairwise(onsets))  # over midnight
            onsets, start = list(accumulate(steps, initial=0.0)), Start(None, onsets[0])
        return onsets, durations, start
    if "epoch" in columns:
        numbers = column("epoch")
        origin = min(1, *numbers)
        return [EPOCH_S * (number - origin) for number in numbers], [d or EPOCH_S for d in durations], None
    durations = [duration or EPOCH_S for duration in durations]
    return list(accumulate(durations[:-1], initial=0.0)), durations, None


def _from_rows(rows: list[Row], codes: dict[int, int] | None) -> Hypnogram:
    notes: list[str] = []
    columns, rows = _layout(rows, notes)
    labels = [cells[columns["stage"][0]] or "?" for _, cells in rows]
    stages = read_labels(labels, codes, notes)
    if all(stage in (None, UNSCORED) for stage in stages):
        raise NoStages(f"it holds no sleep stages, only {some(sorted({label[:20] for label in labels}))}.")
    if others := [(rows[index][0], labels[index]) for index, stage in enumerate(stages) if stage is None]:
        if "onset" not in columns and "epoch" not in columns:  # skipping a row would shift all later ones
            line, label = others[0]
            raise StudyError(f"line {line} has {label[:40]!r}, which is no stage. Use W, N1, N2, N3, REM or ?.")
        notes.append(f"hypnogram rows that name no stage were ignored: {some(sorted({o[:30] for _, o in others}))}")
    onsets, durations, start = _times(columns, [row for row, s in zip(rows, stages, strict=True) if s is not None])
    steps = [b - a for a, b in pairwise(onsets)]
    if steps and not any(durations) and 2 * steps.count(EPOCH_S) > len(steps) and others:
        durations = [EPOCH_S] * len(onsets)  # a row an epoch: an unreadable one must not take its neighbour's stage
    if any(step < 0 for step in steps) and not any(durations) and any(step > 0 for step in steps):
        raise StudyError("its times do not rise. Give seconds without a thousands mark, or a 24-hour clock.")
    known = [stage for stage in stages if stage is not None]
    return Hypnogram([Bout(*bout) for bout in zip(onsets, durations, known, strict=True)], start, notes)


def read_table_hypnogram(path: Path, codes: dict[int, int] | None) -> Hypnogram:
    """From the first sheet that holds one."""
    failure = NoStages("it is empty.")
    for table in read_tables(path):
        rows = [(line, cells) for line, cells in enumerate(table, 1) if any(cells)]
        rows = [row for row in rows if not row[1][0].startswith("#") or "stage" in _header(row[1])]
        try:
            if rows:
                return _from_rows(rows, codes)
        except NoStages as error:
            failure = error
    raise failure
