"""Finds each column's role in a hypnogram table: whether it holds the stages, onsets, durations and so on.

A column's name decides if it is known. Otherwise its content does, provided that only one interpretation fits.
"""

import re
from itertools import pairwise

from study.common.errors import StudyError
from study.common.stages import StageCodes
from study.ingest.hypnograms.headers import match_column_name, parse_unit_s
from study.ingest.hypnograms.hypnogram import NoStagesError, ReadContext
from study.ingest.hypnograms.labels import MAX_STAGE_CODES, may_be_stage, names_scored_stage, unknown_labels_message
from study.ingest.hypnograms.layout import NO_STAGES_MESSAGE, Column, Table
from study.ingest.hypnograms.scorers import choose_scorer, is_person, is_program
from study.ingest.hypnograms.times import is_number_or_time, parse_dates, parse_number, parse_timestamp
from study.ingest.recordings.recording import DAY_S

MAX_SCORERS = 8
_SCORER = re.compile("scor|rater|annotat|stage", re.IGNORECASE)
#: Matches the name of a column that only a program gives beside its stages.
_PROBABILITY = re.compile("confidence|proba", re.IGNORECASE)
_HEADER_ADVICE = "Add a header row that names them: stage, and epoch, onset, duration or end."


def _mostly(conditions: list[bool]) -> bool:
    """Returns whether more than half of the conditions are true."""
    return 2 * sum(conditions) > len(conditions)


def _holds_stages(cells: list[str]) -> bool:
    """Returns whether most cells are numbers or built-in words for stages."""
    return _mostly([may_be_stage(cell, {}) for cell in cells])


def _unassigned_positions(table: Table) -> list[int]:
    """Returns the positions of the columns that are not yet known to hold stages, onsets or anything else."""
    assigned = {column.position for column in table.columns.values()}
    return [position for position in range(table.column_count) if position not in assigned]


def _parse_numeric_column(cells: list[str]) -> list[float] | None:
    """Returns the values of a column that is at least 80% numbers or 80% timestamps, and None for any other.

    Timestamps are returned as seconds since the first, plus a day, so that none is mistaken for a duration.
    """
    # If all values would be small, a separator as in `1.050` is taken to mark thousands.
    thousands = all((parse_number(cell) or 0) <= MAX_STAGE_CODES for cell in cells)
    values = [number for cell in cells if (number := parse_number(cell, thousands)) is not None]
    if len(values) < 0.8 * len(cells):
        times_s = [timestamp.time_s for timestamp in map(parse_timestamp, cells) if timestamp]
        values = [(time_s - times_s[0]) % DAY_S + DAY_S for time_s in times_s]
    return values if len(values) >= 0.8 * len(cells) else None


def _counts_up(values: list[float]) -> bool:
    """Returns whether at least 90% of the values are one more than the value before, as epoch numbers are."""
    steps = [after - before for before, after in pairwise(values)]
    return bool(steps) and sum(step == 1 for step in steps) >= 0.9 * len(steps)


def _rises_like_times(values: list[float]) -> bool:
    """Returns whether at least 70% of the values exceed the one before, and some are too large for stage codes."""
    steps = [after - before for before, after in pairwise(values)]
    return max(values) > MAX_STAGE_CODES and bool(steps) and sum(step > 0 for step in steps) >= 0.7 * len(steps)


def _durations_match_steps(durations: list[float], times: list[float]) -> bool:
    """Returns whether most durations equal the step from one time to the next. The times may be in milliseconds."""
    steps = [after - before for before, after in pairwise(times)]
    pairs = zip(durations, steps, strict=False)
    return _mostly([min(abs(duration - step), abs(1000 * duration - step)) < 0.01 for duration, step in pairs])


def _ends_match_next_onsets(end_cells: list[str], onset_cells: list[str]) -> bool:
    """Returns whether, in a table of three rows or more, most rows' end is the next row's onset."""
    return len(end_cells) > 2 and _mostly(
        [end == onset for end, onset in zip(end_cells, onset_cells[1:], strict=False)]
    )


def _infer_roles_around_times(table: Table, time_position: int, numeric: dict[int, list[float]]) -> dict[str, int]:
    """Finds whether a column of rising times holds onsets or ends, by the column that leads from each to the next.

    Args:
        table: The table.
        time_position: The position of the column of times.
        numeric: The values of each numeric column by position, including that one.

    Returns:
        Column positions under the keys `onset`, `end` and `duration`. The key is `time` if it may be either end.

    Raises:
        StudyError: If the table has no header, and another column may hold times or durations but does not fit.
    """
    times = numeric[time_position]
    time_cells = table.cells(time_position)
    others = {position: values for position, values in numeric.items() if position != time_position}
    for position, values in others.items():
        if len(values) != len(times):
            continue
        if _ends_match_next_onsets(table.cells(position), time_cells):
            return {"onset": time_position, "end": position}
        if _ends_match_next_onsets(time_cells, table.cells(position)):
            return {"end": time_position, "onset": position}
        # Durations that are all the same fit onsets and ends equally well.
        if len(set(values)) > 1 and _durations_match_steps(values, times):
            return {"onset": time_position, "duration": position}
        if len(set(values)) > 1 and _durations_match_steps(values[1:], times):
            return {"end": time_position, "duration": position}
    for position, values in others.items():
        if _durations_match_steps(values, times):
            return {"time": time_position, "duration": position}
    if not table.header and any(20 <= min(values) <= max(values) < DAY_S for values in others.values()):
        raise StudyError(f"its columns cannot be told apart. {_HEADER_ADVICE}")
    return {"time": time_position}


def _infer_time_columns(table: Table, recording_s: float) -> None:
    """Adds to `table.columns` the columns of times, epoch numbers or durations that it recognises by their values.

    A column that rises holds times. If there is none, one that counts up holds epoch numbers, and one that adds up to
    the recording's length, `recording_s`, holds durations.
    """
    numeric = {
        position: values
        for position in _unassigned_positions(table)
        if (values := _parse_numeric_column(table.cells(position)))
    }
    counting = [position for position, values in numeric.items() if _counts_up(values)]
    numeric = {position: values for position, values in numeric.items() if position not in counting}
    rising = [position for position, values in numeric.items() if _rises_like_times(values)]
    position_of: dict[str, int] = {}
    if rising:
        position_of = _infer_roles_around_times(table, rising[0], numeric)
    else:
        adding_up = [position for position, values in numeric.items() if abs(sum(values) - recording_s) < 30]
        if counting:
            position_of["epoch"] = counting[0]
        if adding_up and "stage" in table.columns:
            position_of["duration"] = adding_up[0]
    for role, position in position_of.items():
        unit_s = parse_unit_s(table.header[position]) if table.header else None
        table.columns.setdefault(role, Column(position, unit_s or 1))


def _find_stage_code_column(table: Table, codes: StageCodes) -> int:
    """Returns the position of the one unassigned column whose few distinct values can be stage codes.

    A column with a single value is chosen only if no other qualifies.

    Raises:
        StudyError: If several columns qualify.
        NoStagesError: If none does.
    """
    cells_at = {position: table.cells(position) for position in _unassigned_positions(table)}
    candidates = [
        position
        for position, cells in cells_at.items()
        if _mostly([may_be_stage(cell, codes) for cell in cells]) and len(set(cells)) <= MAX_STAGE_CODES
    ]
    candidates = [position for position in candidates if len(set(cells_at[position])) > 1] or candidates
    not_flags = [position for position in candidates if not set(cells_at[position]) <= {"0", "1", "0.0", "1.0"}]
    if len(not_flags) == 1 and len(set(cells_at[not_flags[0]])) > 2:  # beside it are flags, as of artefacts
        candidates = not_flags
    if len(candidates) > 1:
        raise StudyError(f"any of {len(candidates)} columns of numbers may be the stages. {_HEADER_ADVICE}")
    if candidates:
        return candidates[0]
    for cells in cells_at.values():
        has_few_values = len(set(cells)) <= min(MAX_STAGE_CODES, len(cells) / 1.5)
        if has_few_values and not any(map(is_number_or_time, cells)):
            raise NoStagesError(unknown_labels_message(cells))
    raise NoStagesError(NO_STAGES_MESSAGE)


def _assign_named_columns(table: Table) -> None:
    """Adds to `table.columns` the columns whose header is a known name. Of two for one role, the better name wins.

    A column that is named for times or epoch numbers is skipped if it holds no number or time.
    """
    matches = [(position, match) for position, name in enumerate(table.header) if (match := match_column_name(name))]
    for position, match in sorted(matches, key=lambda item: item[1].rank):
        if match.role == "scorer" and len(set(table.cells(position))) > 2 and _holds_stages(table.cells(position)):
            continue  # it is that scorer's stages
        if any(map(is_number_or_time, table.cells(position))) or match.role in ("stage", "label", "scorer", "date"):
            table.columns.setdefault(match.role, Column(position, match.unit_s))


def _assign_stage_column(table: Table, codes: StageCodes) -> list[int]:
    """Sets `table.columns["stage"]` to the column named for stages, else one of stage words, else one named for labels.

    Returns:
        The positions of all columns that have over half as many stage words as the column with the most.
    """
    positions = range(table.column_count)
    word_counts = [sum(names_scored_stage(cell, codes) for cell in table.cells(position)) for position in positions]
    word_positions = [position for position in positions if 2 * word_counts[position] > max(word_counts)]
    stage_column = table.columns.pop("stage", None)
    label_column = table.columns.pop("label", None)
    # A column named for stages is passed over only if it holds none and another column does.
    if stage_column and (
        not word_positions or any(may_be_stage(cell, codes) for cell in table.cells(stage_column.position))
    ):
        table.columns["stage"] = stage_column
        table.has_only_stages = True
        if label_column:
            table.columns["event"] = label_column
    elif word_positions:
        table.columns["stage"] = Column(word_positions[0])
        if label_column and label_column.position != word_positions[0]:
            table.columns["event"] = label_column
        table.has_only_stages = table.column_count <= 2 and not label_column
    elif label_column:
        table.columns["stage"] = label_column
    return word_positions


def _find_scorers_columns(table: Table, codes: StageCodes, word_positions: list[int]) -> list[int]:
    """Returns the positions of all columns that hold one scorer's stages, with the one that is chosen so far first."""
    positions = [table.columns["stage"].position] if "stage" in table.columns else []
    has_program = any(map(is_program, table.header))
    for position in _unassigned_positions(table):
        name = table.header[position] if table.header else ""
        names_scorer = is_person(name) or is_program(name) or (has_program and _SCORER.search(name))
        cells = table.cells(position)
        holds_codes = _mostly([may_be_stage(cell, codes) for cell in cells]) and 2 < len(set(cells)) <= MAX_STAGE_CODES
        if position in word_positions or (holds_codes and names_scorer):
            positions.append(position)
    return positions


def _infer_scorer_column(table: Table) -> None:
    """Sets `table.columns["scorer"]` to an unassigned column of a few names, of which one is a program's, if any."""
    for position in _unassigned_positions(table):
        names = set(table.cells(position))
        if len(names) <= MAX_SCORERS and any(map(is_program, names)):
            table.columns.setdefault("scorer", Column(position))


def _infer_date_column(table: Table) -> None:
    """Sets `table.columns["date"]` to the last unassigned column whose first 50 cells are all dates, if any."""
    for position in _unassigned_positions(table):
        if all(parse_dates(cell) and not is_number_or_time(cell) for cell in table.cells(position)[:50]):
            table.columns["date"] = Column(position)


def assign_columns(table: Table, context: ReadContext) -> None:
    """Fills in `table.columns` with the column of stages, and any of times, durations, epochs, dates and scorers.

    Of several columns of stages it takes a person's, and says so in `context`.

    Raises:
        StudyError: If no column holds stages, or the columns cannot be told apart.
    """
    codes = context.options.stage_codes
    _assign_named_columns(table)
    word_positions = _assign_stage_column(table, codes)
    scorers_columns = _find_scorers_columns(table, codes, word_positions)
    if scorers_columns:
        names = [table.column_name(position).strip("'") for position in scorers_columns]
        table.columns["stage"] = Column(scorers_columns[choose_scorer(names, context)])
        table.has_only_stages |= len(scorers_columns) > 1
    _infer_scorer_column(table)
    if "date" not in table.columns:
        _infer_date_column(table)
    if not table.columns.keys() & {"onset", "elapsed", "time", "end", "epoch"}:
        _infer_time_columns(table, context.recording.end_s)
    if "stage" not in table.columns:
        table.columns["stage"] = Column(_find_stage_code_column(table, codes))
        table.has_only_stages = table.column_count <= 2
    probabilities = [name for name in table.header if _PROBABILITY.search(name)]
    if probabilities and len(scorers_columns) < 2 and not is_person(table.column_name(table.columns["stage"].position)):
        context.program = context.program or probabilities[0]
