"""Hypnograms in text, CSV and spreadsheets: a stage a row, or stages with their times."""

import re
from dataclasses import dataclass
from itertools import accumulate, pairwise

import numpy as np

from study.common.errors import StudyError
from study.common.stages import EPOCH_S, IGNORED, UNSCORED, Codes
from study.ingest.hypnograms.columns import Table, assign_roles, find_table
from study.ingest.hypnograms.headings import role_of, stated_row_s, stated_start
from study.ingest.hypnograms.labels import integer_code, not_understood, read_labels, word_stage
from study.ingest.hypnograms.marks import read_marks
from study.ingest.hypnograms.reading import SLACK_S, Hypnogram, NoStages, Reading
from study.ingest.hypnograms.rows import fits, place_rows
from study.ingest.hypnograms.times import (
    HOUR_S,
    Clock,
    may_be_grouped,
    nearest_date,
    read_clock,
    read_dates,
    read_moment,
    read_number,
)
from study.ingest.recordings.source import DAY_S, Annotation, Start

_STARTS = ("onset", "elapsed", "time")
_LATER = re.compile(r"(lights?.?o(ff|ut)|first.?epoch|offset|delay)\D{0,12}[\d:]*[1-9]", re.IGNORECASE)
_BLANK = ("", "n/a", "na", "nan", "none", "-", ".", "...")


def _bad_time(line: int, cell: str) -> StudyError:
    return StudyError(f"line {line} has {cell[:40]!r} where a time should be. Give seconds, or hh:mm:ss.")


def _seconds(table: Table, role: str, grouped: bool) -> list[float]:
    found = []
    for (line, _), cell in zip(table.rows, table.cells(role), strict=True):
        if (number := read_number(cell, grouped)) is not None:
            found.append(number * table.roles[role][1])
        elif moment := read_moment(cell):
            found.append(moment.time_s)
        elif cell.lower() in _BLANK and role in ("duration", "end"):
            found.append(0.0 if role == "duration" else np.nan)
        else:
            raise _bad_time(line, cell)
    return found


def _clock(table: Table, role: str, reading: Reading) -> Clock:
    cells, moments = table.cells(role), []
    days = table.cells("date") if "date" in table.roles else [""] * len(cells)
    for (line, _), cell, day in zip(table.rows, cells, days, strict=True):
        if (moment := read_moment(cell)) is None:
            raise _bad_time(line, cell)
        moments.append(
            moment if moment.dates or not read_dates(day) else moment._replace(dates=read_dates(day), of_day=True)
        )
    if cells[0].count(":") == 1 and len(set(cells)) < 0.8 * len(cells):
        raise StudyError("its times have no seconds, so several rows share one. Give hh:mm:ss.")
    clock = read_clock(moments, reading.source.start)
    begun, dates = stated_start(table.title)
    recorded = reading.source.start
    if not moments[0].dates and (date := nearest_date(dates, recorded)) and recorded and recorded.date:
        if begun:  # the rows begin near the title's start, on whichever side of midnight
            clock.start = Start(date, begun.time_s + (clock.start.time_s - begun.time_s + HOUR_S) % DAY_S - HOUR_S)
        elif not -1 <= (date - recorded.date).days <= reading.source.end_s / DAY_S + 1:
            clock.start = Start(date, clock.start.time_s)
    steps = np.diff(clock.seconds)
    jumps = np.abs(np.abs(steps - np.median(steps)) - HOUR_S) < SLACK_S if len(steps) > 3 else np.zeros(1, bool)
    if jumps.any() and np.median(steps) <= 60 and (steps.min() < 0 or max(clock.seconds) > reading.source.end_s):
        line = table.rows[int(jumps.argmax()) + 1][0]
        raise StudyError(f"its clock jumps by an hour at line {line}, as for summer time. Give onsets in seconds.")
    return clock


@dataclass
class _Times:
    onsets: list[float]
    durations: list[float]
    #: What a column turned out to be, where its name says otherwise.
    remark: str = ""

    def misfit(self, length_s: float) -> tuple[int, int, float]:
        """Steps back in time, durations that miss the next onset, and how far from the recording's the end is."""
        steps = np.diff(self.onsets)
        missed = (np.abs(steps - self.durations[:-1]) > 0.1) & (np.array(self.durations[:-1]) > 0)
        return int((steps < 0).sum()), int(missed.sum()), abs(max(np.add(self.onsets, self.durations)) - length_s)


def _from_ends(ends: list[float], remark: str = "") -> _Times:
    return _Times([0, *ends[:-1]], np.diff(ends, prepend=0).tolist(), remark)


def _without_onsets(table: Table, grouped: bool, length_s: float) -> _Times:
    if "end" in table.roles:
        if read_moment(table.cells("end")[0]):
            raise StudyError("it gives the time of day at which each row ends, and no onsets. Add a column of onsets.")
        ends = _seconds(table, "end", grouped)
        durations = _seconds(table, "duration", grouped) if "duration" in table.roles else []
        return _Times(np.subtract(ends, durations).tolist(), durations) if durations else _from_ends(ends)
    values = _seconds(table, "duration", grouped)
    if not all(values):
        raise StudyError("it has no onsets, and a row has no duration. Add a column of onsets.")
    summed = _from_ends(list(accumulate(values)))
    if len(values) < 2 or any(b <= a for a, b in pairwise(values)) or abs(sum(values) - length_s) < EPOCH_S:
        return summed
    if abs(values[-1] - length_s) < max(EPOCH_S, 0.05 * length_s):
        return _from_ends(values, "the durations are end times")
    raise StudyError("its durations only ever rise, so they may be end times. Head that column `end`, or add onsets.")


def _are_ends(table: Table, times_s: list[float], reading: Reading) -> bool:
    """A column that is headed only as a time may give where each row ends, as Visbrain's does after the stage."""
    if any("duration_sec" in line.lower() for line in table.title):
        return True
    last = word_stage(table.cells("stage")[-1], reading.told.codes)
    if abs(times_s[-1] - reading.source.end_s) >= EPOCH_S or last == UNSCORED:
        return False
    if table.roles["stage"][0] > table.roles["time"][0]:
        raise StudyError(
            "its times may be start or end times: the last ends the recording. Head them `onset` or `end`."
        )
    return True


def _times(table: Table, role: str | None, clock: Clock | None, grouped: bool, reading: Reading) -> _Times:
    length_s = reading.source.end_s
    if role is None:
        return _without_onsets(table, grouped, length_s)
    onsets = clock.seconds if clock else _seconds(table, role, grouped)
    if (
        role == "time"
        and "end" not in table.roles
        and onsets[0] > 0
        and not clock
        and _are_ends(table, onsets, reading)
    ):
        return _from_ends(onsets, "the times are end times")
    if "duration" in table.roles:
        durations = _seconds(table, "duration", grouped)
        links = [abs(end - onset) < 0.1 for end, onset in zip(durations[1:], onsets[2:], strict=False)]
        if not clock and 2 * sum(links) > len(links):
            return _Times(onsets, np.subtract(durations, onsets).tolist(), "the durations are end times")
        return _Times(onsets, durations)
    if "end" in table.roles:
        ends = [cell for cell in table.cells("end") if cell.lower() not in _BLANK and not cell.startswith("+")]
        if any((read_moment(cell) is None) == bool(clock) for cell in ends):
            raise StudyError("of its onsets and ends, some are seconds and some times of day. Give both in one way.")
        lengths = np.subtract(_seconds(table, "end", grouped), _seconds(table, role, grouped))
        added = [cell.startswith("+") for cell in table.cells("end")]  # Luna's way to give a duration
        lengths = np.where(added, _seconds(table, "end", grouped), lengths % DAY_S if clock else lengths)
        return _Times(onsets, np.nan_to_num(lengths).tolist())
    return _Times(onsets, [0.0] * len(onsets))


def _title_start(table: Table, reading: Reading) -> Start | None:
    begun, dates = stated_start(table.title)
    return Start(nearest_date(dates, reading.source.start), begun.time_s) if begun and reading.source.start else None


def _spell_out_hhmmss(table: Table, role: str) -> None:
    """Seconds would soon end in 60 or more; a clock without its colons never does."""
    cells, index = table.cells(role), table.roles[role][0]
    plain = table.roles[role][1] == 1 and len(cells) >= 10 and len(cells[0]) == 6
    if plain and all(re.fullmatch(r"[0-2]\d[0-5]\d[0-5]\d", cell.zfill(6)) for cell in cells):
        for _, row in table.rows:
            row[index] = ":".join(re.findall("..", row[index].zfill(6)))


def _timed(table: Table, reading: Reading) -> Hypnogram:
    role, codes = next((role for role in _STARTS if role in table.roles), None), reading.told.codes
    labels = table.cells("stage")
    if role:  # a line of totals or remarks has no time and no stage
        timed = [read_number(cell) is not None or read_moment(cell) is not None for cell in table.cells(role)]
        staged = [word_stage(label, codes) not in (None, UNSCORED) for label in labels]
        table.rows = [row for row, *marks in zip(table.rows, timed, staged, strict=True) if any(marks)]
        _spell_out_hhmmss(table, role)
    clock = _clock(table, role, reading) if role and read_moment(table.cells(role)[0]) else None
    ambiguous = any(may_be_grouped(cell) for name in table.roles if name != "stage" for cell in table.cells(name))
    readings, faults = [], []
    for grouped in (False, True)[: 1 + ambiguous]:
        try:
            readings.append(_times(table, role, clock, grouped, reading))
        except StudyError as error:
            faults.append(error)
    if not readings:
        raise faults[0]
    times = min(readings, key=lambda one: one.misfit(reading.source.end_s))
    if times.remark:
        reading.inferred["columns"] += f"; {times.remark}"
    blank = "?" if table.trusted else "marker"
    marks = [
        Annotation(*mark)
        for mark in zip(times.onsets, times.durations, [c or blank for c in table.cells("stage")], strict=True)
    ]
    found = Hypnogram(read_marks(marks, reading, trusted=table.trusted))
    if clock and (clock.of_day is False or (role == "elapsed" and not clock.of_day)):
        found.bouts = [bout._replace(onset_s=bout.onset_s + clock.start.time_s) for bout in found.bouts]
    elif clock:
        found.start, found.by_clock, found.zoned = clock.start, True, clock.zoned
        found.may_be_elapsed = clock.of_day is None and clock.start.date is None
    else:
        found.start = _title_start(table, reading)
    return found


def _places(table: Table, count: int, row_s: float, reading: Reading) -> list[int]:
    """Each row's place, from its epoch number or its order."""
    if "epoch" in table.roles:
        numbers = [read_number(cell, grouped=not cell.endswith("000") or "," in cell) for cell in table.cells("epoch")]
        if bad := [row for row, n in zip(table.rows, numbers, strict=True) if n is None or n % 1 or not 0 <= n < 2e6]:
            raise StudyError(f"line {bad[0][0]} has no epoch number. Give each row one, or give onsets.")
        places = [int(number or 0) for number in numbers]
        origin = min(1, *places)
        if min(places) > 1:
            reading.notes.append("its epoch numbers are taken to count from 1")
        return [place - origin for place in places]
    lines, (top, bottom), length_s = np.array([line for line, _ in table.rows]), table.lines, reading.source.end_s
    steps = set(np.diff(lines).tolist())
    if not lines[0] or fits(count, row_s, length_s) or (len(steps) == 1 and steps != {1}):  # or double-spaced
        return list(range(count))
    for first, last in ((lines[0], lines[-1]), (top, lines[-1]), (top, bottom)):
        if fits(last - first + 1, row_s, length_s):
            reading.notes.append("its blank lines count as unscored epochs, as only then do the rows fit")
            return (lines - first).tolist()
    if count * row_s < length_s and (len(steps) > 1 or lines[0] > top + 1):
        raise StudyError("it has blank lines, which may or may not be unscored epochs. Delete them, or put ? in them.")
    return list(range(count))


def _check_first_row(table: Table, row_s: float, reading: Reading) -> None:
    """In one column, a first line taken for a title or for a stage moves every row by an epoch."""
    cells, length_s = table.cells("stage"), reading.source.end_s
    if len(table.rows[0][1]) > 1:
        return
    worded = all(integer_code(cell) is None for cell in cells[1:]) and len(cells) > 1
    if (cells[0] == "0" and worded) or (integer_code(cells[0]) == len(cells) - 1 > 15):  # pandas' header, or a count
        del table.rows[0]
    elif cells[0] == "0" and not table.title and abs((len(cells) - 1) * row_s - length_s) < SLACK_S:
        reading.doubts.append("it has one row too many, and its first, 0, may be a header; if so, delete it")
    elif table.header and (word := table.header[0]).replace(" ", "").isalpha() and not role_of(word):
        short = int(length_s // row_s) == len(cells) + 1 and len(word.split()) <= 2
        if short and word_stage(word, reading.told.codes) != IGNORED:
            raise StudyError(not_understood([word], "it is one row short, and its first line has"))


def _untimed(table: Table, reading: Reading, usual: Codes | None) -> Hypnogram:
    source, codes, stated_s = reading.source, reading.told.codes, stated_row_s(table.title)
    row_s = stated_s or reading.told.row_s or EPOCH_S
    _check_first_row(table, row_s, reading)
    labels = [cell or "?" for cell in table.cells("stage")]
    meant = {label: word_stage(label, codes) for label in set(labels)}
    if all(meant[label] is None and integer_code(label) is None for label in meant):
        raise NoStages(not_understood(labels))
    for (line, _), label in zip(table.rows, labels, strict=True):
        if meant[label] is None and integer_code(label) is None:
            unknown = (word for word in labels if meant[word] is None and integer_code(word) is None)
            raise StudyError(not_understood(unknown, f"line {line} has" if line else "it has"))
    stages = read_labels(labels, reading, usual)
    table.rows = [row for row, stage in zip(table.rows, stages, strict=True) if stage != IGNORED]
    if not (stages := [stage for stage in stages if stage != IGNORED]):
        raise NoStages("it holds no sleep stages.")
    places = _places(table, len(stages), row_s, reading)
    if len(places) > 3 and sum(np.diff(places) > 1) > len(places) / 2 and all(np.diff(stages[:-1])):  # only the changes
        stages, places = (
            np.repeat(stages, np.diff(places, append=places[-1] + 1).clip(0)).tolist(),
            list(range(places[0], places[-1] + 1)),
        )
        if len(stages) != len(places):
            raise StudyError("its epoch numbers do not rise. Put the rows in order.")
    start = _title_start(table, reading) if "epoch" not in table.roles else None
    delay_s = (start.time_s - source.start.time_s + HOUR_S) % DAY_S - HOUR_S if start and source.start else 0
    later = next((line for line in table.title if _LATER.search(line)), None)
    if later and "epoch" not in table.roles and not delay_s and (places[-1] + 2) * row_s <= source.end_s:
        raise StudyError(f"its rows are short of the night, and may begin at {later[:40]!r}. Add a column of onsets.")
    inside = SLACK_S < abs(delay_s) < source.end_s
    return Hypnogram(place_rows(stages, places, reading, stated_s, delay_s if inside else 0), start)


def _numbered_bouts(table: Table, reading: Reading) -> Hypnogram:
    """Epoch numbers with durations: these show how long an epoch is."""
    places, durations = np.array(_places(table, 0, 0, reading)), np.array(_seconds(table, "duration", False))
    if "epo" in table.name(table.roles["duration"][0]).casefold():
        durations = durations * (reading.told.row_s or EPOCH_S)
    lengths = (durations[:-1] / np.maximum(np.diff(places), 1))[np.diff(places) > 0]
    if len(lengths) and np.mean(np.abs(lengths - np.median(lengths)) < 0.1) < 0.9 and (np.diff(places) == 1).all():
        del table.roles["epoch"]  # they number the bouts
        return _timed(table, reading)
    row_s = reading.told.row_s or (float(np.median(lengths)) if len(lengths) else 0) or EPOCH_S
    marks = zip((places * row_s).tolist(), durations.tolist(), table.cells("stage"), strict=True)
    return Hypnogram(read_marks([Annotation(*mark) for mark in marks], reading, trusted=table.trusted))


def read_table(sheet: list[list[str]], reading: Reading, usual: Codes | None = None) -> Hypnogram:
    table = find_table(sheet, reading.told.codes)
    others = assign_roles(table, reading.told.codes, reading.source.end_s)
    starts = [role for role in _STARTS if role in table.roles]
    if starts or "end" in table.roles:
        table.roles = {role: at for role, at in table.roles.items() if role not in ("epoch", *starts[1:])}
    described = (
        f"{table.name(index)} is the {role}"
        for role, (index, _) in sorted(table.roles.items(), key=lambda item: item[1])
    )
    reading.inferred["columns"] = ", ".join(described)
    if others:
        reading.notes.append(f"stages are from {table.name(table.roles['stage'][0])}, not {', '.join(others)}")
    if starts or "end" in table.roles or ("duration" in table.roles and "epoch" not in table.roles):
        return _timed(table, reading)
    if "duration" in table.roles:
        return _numbered_bouts(table, reading)
    return _untimed(table, reading, usual)
