"""Reads a hypnogram table that has no times: a stage in each row, perhaps with its epoch number."""

import re

import numpy as np

from study.common.errors import StudyError
from study.common.stages import EPOCH_S, IGNORED, StageCodes
from study.ingest.hypnograms.headers import match_column_name, parse_row_length_s
from study.ingest.hypnograms.hypnogram import TOLERANCE_S, Hypnogram, NoStagesError, ReadContext
from study.ingest.hypnograms.labels import (
    MAX_STAGE_CODES,
    may_be_stage,
    parse_integer_label,
    parse_labels,
    stage_of_word,
    unknown_labels_message,
)
from study.ingest.hypnograms.layout import NO_LINE, Table
from study.ingest.hypnograms.timed_tables import find_title_start
from study.ingest.hypnograms.times import HOUR_S, parse_number
from study.ingest.hypnograms.untimed_rows import rows_fit, rows_to_bouts
from study.ingest.recordings.recording import DAY_S

MAX_EPOCH_NUMBER = 2e6
#: Matches a title line such as `Lights off: 23:10`, which suggests that the rows begin after the recording does.
_LATE_START_HINT = re.compile(
    r"(lights?.?o(ff|ut)|first.?epoch|offset|delay)\D{0,12}[\d:]*[1-9]|^\W*lights?.?o(ff|ut)\W*$", re.IGNORECASE
)


def parse_epoch_indices(table: Table, context: ReadContext) -> list[int]:
    """Returns each row's epoch number, counted from 0. The file is taken to count from 1 unless it has an epoch 0.

    Raises:
        StudyError: If a row has no valid epoch number.
    """
    numbers = []
    for row, cell in zip(table.rows, table.cells("epoch"), strict=True):
        # `1.050` and `1,000` are read as thousands, but `1.000` as 1.
        number = parse_number(cell, thousands=not cell.endswith("000") or "," in cell)
        if number is None or number % 1 or not 0 <= number < MAX_EPOCH_NUMBER:
            raise StudyError(f"line {row.line} has no epoch number. Give each row one, or give onsets.")
        numbers.append(int(number))
    first_number = min(1, *numbers)
    if min(numbers) > 1:
        context.notes.append("its epoch numbers are taken to count from 1")
    return [number - first_number for number in numbers]


def _indices_from_line_numbers(table: Table, row_s: float, context: ReadContext) -> list[int]:
    """Returns each row's position in the night, counted from 0, for a table without epoch numbers.

    Blank lines count as unscored epochs only if the rows, of `row_s` seconds each, fit the recording only that way.

    Raises:
        StudyError: If there are blank lines, and the rows fall short of the recording however those are counted.
    """
    lines = np.array([row.line for row in table.rows])
    recording_s = context.recording.end_s
    line_steps = set(np.diff(lines).tolist())
    is_double_spaced = len(line_steps) == 1 and line_steps != {1}
    if lines[0] == NO_LINE or is_double_spaced or rows_fit(len(lines), row_s, recording_s):
        return list(range(len(lines)))
    # Count the blank lines between the rows, then also those above them, then also those below.
    for first, last in ((lines[0], lines[-1]), (table.first_line, lines[-1]), (table.first_line, table.last_line)):
        if rows_fit(last - first + 1, row_s, recording_s):
            context.notes.append("its blank lines count as unscored epochs, as only then do the rows fit")
            return (lines - first).tolist()
    has_blank_lines = len(line_steps) > 1 or lines[0] > table.first_line + 1
    if has_blank_lines and len(lines) * row_s < recording_s:
        raise StudyError("it has blank lines, which may or may not be unscored epochs. Delete them, or put ? in them.")
    return list(range(len(lines)))


def _resolve_first_line(table: Table, row_s: float, context: ReadContext) -> None:
    """Checks whether the first line of a table is a header or a stage, as an error moves every row.

    It removes a first row that is evidently pandas' header `0` or a count of the rows, and warns of one that may be.

    Raises:
        StudyError: If the table is one row short of the recording, and its header may be an unknown word for a stage.
    """
    cells = table.cells("stage")
    recording_s = context.recording.end_s
    is_one_row_short = int(recording_s // row_s) == len(cells) + 1
    if table.column_count > 1:
        words = table.title_lines[-1].split() if table.title_lines else []
        may_be_a_row = any(may_be_stage(word, {}) for word in words) and not any(map(match_column_name, words))
        if may_be_a_row and is_one_row_short and "epoch" not in table.columns:
            raise StudyError(
                f"it is one row short, and {table.title_lines[-1][:40]!r} may be its first row or a header. Mend that "
                "line, or name the columns in it."
            )
        return
    others_are_words = len(cells) > 1 and all(parse_integer_label(cell) is None for cell in cells[1:])
    is_row_count = parse_integer_label(cells[0]) == len(cells) - 1 > MAX_STAGE_CODES
    if (cells[0] == "0" and others_are_words) or is_row_count:
        del table.rows[0]
    elif cells[0] == "0" and not table.title_lines and abs((len(cells) - 1) * row_s - recording_s) < TOLERANCE_S:
        context.warnings.append("it has one row too many, and its first, 0, may be a header; if so, delete it")
    elif table.header:
        name = table.header[0]
        is_unknown_word = name.replace(" ", "").isalpha() and len(name.split()) <= 2 and not match_column_name(name)
        if is_unknown_word and is_one_row_short and stage_of_word(name, context.options.stage_codes) != IGNORED:
            raise StudyError(unknown_labels_message([name], "it is one row short, and its first line has"))


def _parse_stage_column(table: Table, context: ReadContext, format_codes: StageCodes | None) -> list[int]:
    """Returns the stage of each row, after removing from the table the rows whose label the user ignores.

    An empty cell is unscored. `format_codes` says what numbers mean, if the file format prescribes that.

    Raises:
        NoStagesError: If no label is a stage.
        StudyError: If some label is unknown.
    """
    labels = [cell or "?" for cell in table.cells("stage")]
    unknown = [label for label in dict.fromkeys(labels) if not may_be_stage(label, context.options.stage_codes)]
    if len(unknown) == len(set(labels)):
        raise NoStagesError(unknown_labels_message(labels))
    if unknown:
        line = table.rows[labels.index(unknown[0])].line
        raise StudyError(unknown_labels_message(unknown, "it has" if line == NO_LINE else f"line {line} has"))
    stages = parse_labels(labels, context, format_codes)
    table.rows = [row for row, stage in zip(table.rows, stages, strict=True) if stage != IGNORED]
    if not table.rows:
        raise NoStagesError("it holds no sleep stages.")
    return [stage for stage in stages if stage != IGNORED]


def _lists_only_changes(stages: list[int], epoch_indices: list[int]) -> bool:
    """Returns whether a table has a row only where the stage changes: most rows skip epochs, and no stage repeats.

    The last row may repeat a stage, to show where the night ends.
    """
    skips_epochs = sum(np.diff(epoch_indices) > 1) > len(epoch_indices) / 2
    return len(epoch_indices) > 3 and skips_epochs and all(np.diff(stages[:-1]))


def _expand_changes(stages: list[int], epoch_indices: list[int]) -> tuple[list[int], list[int]]:
    """Returns the stage and the index of every epoch, given only those of the epochs at which the stage changes."""
    run_lengths = np.diff(epoch_indices, append=epoch_indices[-1] + 1).clip(0)
    all_stages = np.repeat(stages, run_lengths).tolist()
    all_indices = list(range(epoch_indices[0], epoch_indices[-1] + 1))
    if len(all_stages) != len(all_indices):
        raise StudyError("its epoch numbers do not rise. Put the rows in order.")
    return all_stages, all_indices


def _check_no_late_start_hint(title_lines: list[str]) -> None:
    """Raises StudyError if a line above the table, such as `Lights off: 23:10`, suggests that its rows begin late."""
    for line in title_lines:
        if _LATE_START_HINT.search(line):
            raise StudyError(
                f"its rows are short of the night, and may begin at {line[:40]!r}. Add a column of onsets."
            )


def read_untimed_table(table: Table, context: ReadContext, format_codes: StageCodes | None) -> Hypnogram:
    """Reads a hypnogram from a table without times, whose rows are placed by their epoch numbers or their order.

    `format_codes` says what numeric stages mean, if the file format prescribes that.

    Raises:
        StudyError: If a label is not understood, or it is unclear how long a row lasts or when the rows begin.
    """
    recording = context.recording
    file_row_s = parse_row_length_s(table.title_lines)
    row_s = file_row_s or context.options.row_s or EPOCH_S
    _resolve_first_line(table, row_s, context)
    stages = _parse_stage_column(table, context, format_codes)
    has_epoch_numbers = "epoch" in table.columns
    indices = (
        parse_epoch_indices(table, context) if has_epoch_numbers else _indices_from_line_numbers(table, row_s, context)
    )
    if _lists_only_changes(stages, indices):
        stages, indices = _expand_changes(stages, indices)
    if has_epoch_numbers:
        return Hypnogram(rows_to_bouts(stages, indices, context, file_row_s))

    start = find_title_start(table, recording)
    delay_s = 0.0
    if start and recording.start:  # from an hour before the recording's start to 23 hours after it
        delay_s = (start.time_s - recording.start.time_s + HOUR_S) % DAY_S - HOUR_S
    rows_fall_short = (indices[-1] + 2) * row_s <= recording.end_s
    if rows_fall_short and not delay_s:
        _check_no_late_start_hint(table.title_lines)
    if not TOLERANCE_S < abs(delay_s) < recording.end_s:
        delay_s = 0
    return Hypnogram(rows_to_bouts(stages, indices, context, file_row_s, delay_s), start)
