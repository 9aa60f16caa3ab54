"""Reads a hypnogram table whose rows have onsets, end times or durations."""

import re
from dataclasses import dataclass
from itertools import accumulate, pairwise

import numpy as np

from study.common.errors import StudyError
from study.common.stages import EPOCH_S, UNSCORED, StageCodes
from study.ingest.hypnograms.annotations import annotations_to_bouts
from study.ingest.hypnograms.headers import parse_title_start
from study.ingest.hypnograms.hypnogram import TOLERANCE_S, Hypnogram, ReadContext
from study.ingest.hypnograms.labels import names_scored_stage, stage_of_word
from study.ingest.hypnograms.layout import Table
from study.ingest.hypnograms.other_rows import find_event_rows
from study.ingest.hypnograms.pauses import find_pause_marks
from study.ingest.hypnograms.times import (
    HOUR_S,
    TimestampColumn,
    is_number_or_time,
    make_timestamp_column,
    may_have_thousands_separator,
    nearest_date,
    parse_dates,
    parse_number,
    parse_timestamp,
)
from study.ingest.recordings.recording import DAY_S, Annotation, Recording, StartTime

#: The kinds of column that can give each row's onset, the preferred one first.
ONSET_ROLES = ("onset", "elapsed", "time")
_MISSING_VALUES = ("", "n/a", "na", "nan", "none", "-", ".", "...")


@dataclass
class _RowTimes:
    """Holds the onset and duration of each row of a table. A duration of 0 means that the table gives none.

    `remark` tells the user if a column turned out to hold something other than its name says.
    """

    onsets_s: list[float]
    durations_s: list[float]
    remark: str = ""

    def inconsistency(self, recording_s: float) -> tuple[int, int, float]:
        """Returns a sort key that is lower the more consistent these times are with each other and the recording.

        Its parts are the number of steps back in time, the number of rows that do not end at the next onset, and the
        seconds between the last row's end and the recording's.
        """
        steps_s = np.diff(self.onsets_s)
        misses_next_onset = (np.abs(steps_s - self.durations_s[:-1]) > 0.1) & (np.array(self.durations_s[:-1]) > 0)
        end_s = max(np.add(self.onsets_s, self.durations_s))
        return int((steps_s < 0).sum()), int(misses_next_onset.sum()), abs(end_s - recording_s)


def _bad_time_error(line: int, cell: str) -> StudyError:
    """Returns the error for a cell that should hold a time and does not."""
    return StudyError(f"line {line} has {cell[:40]!r} where a time should be. Give seconds, or hh:mm:ss.")


def parse_seconds(table: Table, role: str, thousands: bool) -> list[float]:
    """Parses a column of numbers or `hh:mm:ss` times into seconds. A missing duration is 0, and a missing end NaN.

    Args:
        table: The table.
        role: Which column to parse, such as `onset`, `duration` or `end`.
        thousands: Whether the separator in `1,050` or `1.050` marks thousands.

    Raises:
        StudyError: If a cell holds anything else.
    """
    seconds = []
    for row, cell in zip(table.rows, table.cells(role), strict=True):
        number = parse_number(cell, thousands)
        if number is not None:
            seconds.append(number * table.columns[role].unit_s)
            continue
        timestamp = parse_timestamp(cell)
        if timestamp:
            seconds.append(timestamp.time_s)
        elif cell.lower() in _MISSING_VALUES and role in ("duration", "end"):
            seconds.append(0.0 if role == "duration" else np.nan)
        else:
            raise _bad_time_error(row.line, cell)
    return seconds


def find_title_start(table: Table, recording: Recording) -> StartTime | None:
    """Returns the start time that the lines above a table state, or None if they or the recording have none."""
    timestamp, dates = parse_title_start(table.title_lines)
    if not (timestamp and recording.start):
        return None
    return StartTime(nearest_date(dates, recording.start), timestamp.time_s)


def _add_date_from_title(start: StartTime, title_lines: list[str], recording: Recording) -> StartTime:
    """Returns the first row's time of day, `start`, with the date that the lines above the table state, if any.

    A date that is stated without a time may be that of either side of midnight. So it is used only if it is far from
    the recording's, where it shows that the hypnogram is of another night.
    """
    title_time, dates = parse_title_start(title_lines)
    date = nearest_date(dates, recording.start)
    if not (date and recording.start and recording.start.date):
        return start
    if title_time:  # the rows begin near the stated start, on whichever side of midnight
        return StartTime(date, title_time.time_s + (start.time_s - title_time.time_s + HOUR_S) % DAY_S - HOUR_S)
    if -1 <= (date - recording.start.date).days <= recording.end_s / DAY_S + 1:
        return start
    return StartTime(date, start.time_s)


def _check_no_summer_time_jump(table: Table, times_s: list[float], recording_s: float) -> None:
    """Raises StudyError if the times of a table's regular rows jump by an hour, as when summer time begins or ends."""
    steps_s = np.diff(times_s)
    if len(steps_s) <= 3:
        return
    usual_step_s = np.median(steps_s)
    is_jump = np.abs(np.abs(steps_s - usual_step_s) - HOUR_S) < TOLERANCE_S
    if is_jump.any() and usual_step_s <= 60 and (steps_s.min() < 0 or max(times_s) > recording_s):
        line = table.rows[int(is_jump.argmax()) + 1].line
        raise StudyError(f"its clock jumps by an hour at line {line}, as for summer time. Give onsets in seconds.")


def _read_timestamp_column(table: Table, role: str, recording: Recording) -> TimestampColumn:
    """Reads the table's column `role` as timestamps. Dates that they lack come from a date column or from the title.

    Raises:
        StudyError: If a cell is not a timestamp, the times lack their seconds, or they jump by an hour.
    """
    cells = table.cells(role)
    date_cells = table.cells("date") if "date" in table.columns else [""] * len(cells)
    timestamps = []
    for row, cell, date_cell in zip(table.rows, cells, date_cells, strict=True):
        timestamp = parse_timestamp(cell)
        if timestamp is None:
            raise _bad_time_error(row.line, cell)
        if not timestamp.dates and parse_dates(date_cell):
            timestamp = timestamp._replace(dates=parse_dates(date_cell), is_time_of_day=True)
        timestamps.append(timestamp)
    if cells[0].count(":") == 1 and len(set(cells)) < 0.8 * len(cells):
        raise StudyError("its times have no seconds, so several rows share one. Give hh:mm:ss.")
    column = make_timestamp_column(timestamps, recording.start)
    if not timestamps[0].dates:
        column.start = _add_date_from_title(column.start, table.title_lines, recording)
    _check_no_summer_time_jump(table, column.seconds, recording.end_s)
    return column


def _times_from_ends(ends_s: list[float], remark: str = "") -> _RowTimes:
    """Returns the onsets and durations of rows that follow each other from time 0, given when each ends."""
    return _RowTimes([0, *ends_s[:-1]], np.diff(ends_s, prepend=0).tolist(), remark)


def _times_from_end_column(table: Table, thousands: bool) -> _RowTimes:
    """Returns each row's onset and duration for a table that has end times, perhaps durations, and no onsets."""
    if parse_timestamp(table.cells("end")[0]):
        raise StudyError("it gives the time of day at which each row ends, and no onsets. Add a column of onsets.")
    ends_s = parse_seconds(table, "end", thousands)
    if "duration" not in table.columns:
        return _times_from_ends(ends_s)
    durations_s = parse_seconds(table, "duration", thousands)
    return _RowTimes(np.subtract(ends_s, durations_s).tolist(), durations_s)


def _times_from_duration_column(table: Table, thousands: bool, recording_s: float) -> _RowTimes:
    """Returns each row's onset and duration for a table that has only durations, by adding them up.

    Durations that rise from row to row, up to about the recording's length, are read as end times.

    Raises:
        StudyError: If a duration is missing, or it is unclear whether they are end times.
    """
    values_s = parse_seconds(table, "duration", thousands)
    if not all(values_s):
        raise StudyError("it has no onsets, and a row has no duration. Add a column of onsets.")
    always_rise = len(values_s) > 1 and not any(after <= before for before, after in pairwise(values_s))
    if not always_rise or abs(sum(values_s) - recording_s) < EPOCH_S:
        return _times_from_ends(list(accumulate(values_s)))
    if abs(values_s[-1] - recording_s) < max(EPOCH_S, 0.05 * recording_s):
        return _times_from_ends(values_s, "the durations are end times")
    raise StudyError("its durations only ever rise, so they may be end times. Head that column `end`, or add onsets.")


def _time_column_holds_ends(table: Table, times_s: list[float], context: ReadContext) -> bool:
    """Returns whether a column that is named only as a time gives when each row ends, and not when it begins.

    The Visbrain program writes such a column, after the stage, and its last time is the recording's end.

    Raises:
        StudyError: If the last time is the recording's end, but the column comes before the stage.
    """
    if any("duration_sec" in line.lower() for line in table.title_lines):  # Visbrain's own title
        return True
    last_stage = stage_of_word(table.cells("stage")[-1], context.options.stage_codes)
    if abs(times_s[-1] - context.recording.end_s) >= EPOCH_S or last_stage == UNSCORED:
        return False
    if table.columns["stage"].position > table.columns["time"].position:
        raise StudyError(
            "its times may be start or end times: the last ends the recording. Head them `onset` or `end`."
        )
    return True


def _durations_from_ends(table: Table, onset_role: str, has_timestamps: bool, thousands: bool) -> list[float]:
    """Returns each row's duration in seconds as its end minus its onset, or 0 if its end is missing.

    Args:
        table: A table with a column of ends.
        onset_role: Which column holds the onsets.
        has_timestamps: Whether the onsets are timestamps and not numbers. A row may then run past midnight.
        thousands: Whether the separator in `1,050` or `1.050` marks thousands.
    """
    end_cells = table.cells("end")
    is_duration = [cell.startswith("+") for cell in end_cells]  # the Luna program writes a duration as `+30`
    for cell in end_cells:
        if cell.lower() in _MISSING_VALUES or cell.startswith("+"):
            continue
        if (parse_timestamp(cell) is not None) != has_timestamps:
            raise StudyError("of its onsets and ends, some are seconds and some times of day. Give both in one way.")
    ends_s = parse_seconds(table, "end", thousands)
    durations_s = np.subtract(ends_s, parse_seconds(table, onset_role, thousands))
    if has_timestamps:
        durations_s = durations_s % DAY_S
    return np.nan_to_num(np.where(is_duration, ends_s, durations_s)).tolist()


def _parse_row_times(
    table: Table, onset_role: str | None, timestamps: TimestampColumn | None, thousands: bool, context: ReadContext
) -> _RowTimes:
    """Returns each row's onset and duration, from whichever columns of onsets, ends and durations the table has.

    Args:
        table: The table.
        onset_role: Which column holds the onsets, or None if none does.
        timestamps: That column already parsed, if it holds timestamps and not numbers.
        thousands: Whether the separator in `1,050` or `1.050` marks thousands.
        context: The recording and the user's options.
    """
    if onset_role is None:
        if "end" in table.columns:
            return _times_from_end_column(table, thousands)
        return _times_from_duration_column(table, thousands, context.recording.end_s)
    onsets_s = timestamps.seconds if timestamps else parse_seconds(table, onset_role, thousands)
    may_be_ends = onset_role == "time" and "end" not in table.columns and onsets_s[0] > 0 and not timestamps
    if may_be_ends and _time_column_holds_ends(table, onsets_s, context):
        return _times_from_ends(onsets_s, "the times are end times")
    if "duration" in table.columns:
        durations_s = parse_seconds(table, "duration", thousands)
        # The first row is left out: from an onset of 0, its duration and its end are the same.
        equals_next_onset = [
            abs(value - onset) < 0.1 for value, onset in zip(durations_s[1:], onsets_s[2:], strict=False)
        ]
        if not timestamps and 2 * sum(equals_next_onset) > len(equals_next_onset):
            return _RowTimes(onsets_s, np.subtract(durations_s, onsets_s).tolist(), "the durations are end times")
        return _RowTimes(onsets_s, durations_s)
    if "end" in table.columns:
        return _RowTimes(onsets_s, _durations_from_ends(table, onset_role, timestamps is not None, thousands))
    return _RowTimes(onsets_s, [0.0] * len(onsets_s))


def _choose_row_times(
    table: Table, onset_role: str | None, timestamps: TimestampColumn | None, context: ReadContext
) -> _RowTimes:
    """Returns each row's onset and duration, and decides whether a number such as `1,050` is 1.05 or 1050.

    If the table has such numbers, it is parsed both ways and the more consistent times are returned.
    `onset_role` says which column holds the onsets, and `timestamps` is that column if it holds timestamps.
    """
    cells = (cell for role in table.columns if role != "stage" for cell in table.cells(role))
    thousands_options = [False, True] if any(map(may_have_thousands_separator, cells)) else [False]
    candidates = []
    errors = []
    for thousands in thousands_options:
        try:
            candidates.append(_parse_row_times(table, onset_role, timestamps, thousands, context))
        except StudyError as error:
            errors.append(error)
    if not candidates:
        raise errors[0]
    return min(candidates, key=lambda times: times.inconsistency(context.recording.end_s))


def _drop_summary_rows(table: Table, onset_role: str, codes: StageCodes) -> None:
    """Removes the rows that have neither a time nor a stage word, such as lines of totals or remarks."""
    rows = zip(table.rows, table.cells(onset_role), table.cells("stage"), strict=True)
    table.rows = [row for row, onset, label in rows if is_number_or_time(onset) or names_scored_stage(label, codes)]


def _insert_missing_colons(table: Table, role: str) -> None:
    """Rewrites the table's column `role` from `231030` to `23:10:30`, if all its cells are such times of day.

    A column of seconds is told apart because, within ten rows, one of its numbers would end in 60 or more.
    """
    cells = table.cells(role)
    column = table.columns[role]
    if column.unit_s != 1 or len(cells) < 10 or len(cells[0]) != 6:
        return
    if all(re.fullmatch(r"[0-2]\d[0-5]\d[0-5]\d", cell.zfill(6)) for cell in cells):
        for row in table.rows:
            row.cells[column.position] = ":".join(re.findall("..", row.cells[column.position].zfill(6)))


def read_timed_table(table: Table, context: ReadContext) -> Hypnogram:
    """Reads a hypnogram from a table that has a column of onsets, end times or durations.

    Raises:
        StudyError: If its times cannot be parsed or are ambiguous, or its labels are not understood.
    """
    onset_role = next((role for role in ONSET_ROLES if role in table.columns), None)
    timestamps = None
    if onset_role:
        _drop_summary_rows(table, onset_role, context.options.stage_codes)
        _insert_missing_colons(table, onset_role)
        if parse_timestamp(table.cells(onset_role)[0]):
            timestamps = _read_timestamp_column(table, onset_role, context.recording)
    times = _choose_row_times(table, onset_role, timestamps, context)
    if times.remark:
        context.inferred["columns"] += f"; {times.remark}"

    # An empty cell is unscored time in a column of stages, and an event to skip in a column that has events too.
    label_if_empty = "?" if table.has_only_stages else "marker"
    labels = [cell or label_if_empty for cell in table.cells("stage")]
    annotations = [Annotation(*row) for row in zip(times.onsets_s, times.durations_s, labels, strict=True)]
    if "event" in table.columns:
        events = table.cells("event")
        context.pause_marks_s += find_pause_marks(map(Annotation, times.onsets_s, times.durations_s, events))
        is_event_row = find_event_rows(annotations, events, context.options.stage_codes)
        annotations = [
            row._replace(text="marker") if is_event else row
            for row, is_event in zip(annotations, is_event_row, strict=True)
        ]
    bouts = annotations_to_bouts(annotations, context, is_stage_column=table.has_only_stages)

    if timestamps is None:
        return Hypnogram(bouts, find_title_start(table, context.recording))
    is_elapsed = timestamps.is_time_of_day is False or (onset_role == "elapsed" and not timestamps.is_time_of_day)
    if is_elapsed:
        context.pause_marks_s = [mark_s + timestamps.start.time_s for mark_s in context.pause_marks_s]
        return Hypnogram([bout._replace(onset_s=bout.onset_s + timestamps.start.time_s) for bout in bouts])
    return Hypnogram(
        bouts,
        timestamps.start,
        has_clock_times=True,
        may_be_elapsed=timestamps.is_time_of_day is None and timestamps.start.date is None,
        has_time_zone=timestamps.has_time_zone,
    )
