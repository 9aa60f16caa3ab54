"""Gives times to a hypnogram that has only a stage per row: how long a row lasts, and where each row begins."""

import math
from collections.abc import Sequence

import numpy as np

from study.common.errors import StudyError
from study.common.stages import EPOCH_S
from study.ingest.hypnograms.hypnogram import ROW_LENGTHS_S, TOLERANCE_S, Bout, ReadContext
from study.ingest.hypnograms.lights import find_late_start_s
from study.ingest.hypnograms.pauses import NEGLIGIBLE_S

#: If rows of 30 s cover this share of a recording, they cannot be rows of a minute.
MIN_COVERAGE = 0.6
#: Scoring programs pad or crop the end of a night by up to this many seconds, or this share of its length.
MAX_PADDING_S = 300
MAX_PADDING_SHARE = 0.05


def rows_fit(row_count: int, row_s: float, duration_s: float) -> bool:
    """Returns whether `row_count` rows of `row_s` seconds each differ from `duration_s` by less than one row."""
    return abs(row_count * row_s - duration_s) < row_s - 1e-6


def _find_better_row_length_s(row_count: int, row_s: float, duration_s: float) -> float | None:
    """Returns a usual row length at which the rows would last `duration_s`, or None if `row_s` does or none would."""
    if rows_fit(row_count, row_s, duration_s):
        return None
    fitting = [
        length_s
        for length_s in ROW_LENGTHS_S
        if rows_fit(row_count, length_s, duration_s) or abs(row_count * length_s / duration_s - 1) < 0.02
    ]
    if row_s in fitting:
        return None
    return min(fitting, key=lambda length_s: abs(row_count * length_s - duration_s), default=None)


def _row_length_error(row_count: int, row_s: float, duration_s: float, advice: str) -> StudyError:
    """Returns the error that says the rows do not add up to the recording's duration, followed by `advice`."""
    message = (
        f"its {row_count:,} rows have no times, and at {row_s:g} s each they make {row_count * row_s / 60:,.0f} min, "
        f"where the recording has {duration_s / 60:,.0f} min"
    )
    better_s = _find_better_row_length_s(row_count, row_s, duration_s)
    if better_s:
        message += f"; rows of {better_s:g} s would fit"
    return StudyError(f"{message}. {advice}")


def _check_default_row_length(row_count: int, duration_s: float, signal_s: float) -> None:
    """Raises StudyError unless 30 s is the only plausible length for rows that do not fit the recording exactly.

    `duration_s` is the recording's length with its gaps, and `signal_s` its length without them.
    """
    total_s = row_count * EPOCH_S
    is_padded_or_cropped = abs(total_s - duration_s) <= max(MAX_PADDING_S, MAX_PADDING_SHARE * duration_s)
    covers_most = MIN_COVERAGE * duration_s <= total_s <= duration_s
    if (is_padded_or_cropped or covers_most) and not _find_better_row_length_s(row_count, EPOCH_S, duration_s):
        return
    advice = (
        "Give a row's length with --scored-every SECONDS; give 30 if the scoring starts with the recording and "
        "really ends elsewhere."
    )
    if duration_s > signal_s + TOLERANCE_S:
        advice += " Rows that skip a gap need a column of onsets."
    raise _row_length_error(row_count, EPOCH_S, duration_s, advice)


def _choose_row_length_s(
    row_count: int, file_row_s: float | None, user_row_s: float | None, duration_s: float, signal_s: float
) -> tuple[float, str]:
    """Returns how many seconds a hypnogram's row lasts, and a phrase that tells the user how that is known.

    Args:
        row_count: The number of rows.
        file_row_s: The length that the file states, if any.
        user_row_s: The length that `--scored-every` gives, if any. Without either, 30 s is tried.
        duration_s: The recording's length with its gaps.
        signal_s: The recording's length without its gaps.

    Raises:
        StudyError: If the rows do not fit the recording and their length is in doubt.
    """
    given = [(file_row_s, "as the file states"), (user_row_s, "as told")]
    candidates = [(row_s, reason) for row_s, reason in given if row_s] or [(EPOCH_S, "as that fits the recording")]
    for row_s, reason in candidates:
        if rows_fit(row_count, row_s, duration_s) or rows_fit(row_count, row_s, signal_s):
            return row_s, reason
    if file_row_s and user_row_s and file_row_s != user_row_s:
        raise StudyError(f"it states rows of {file_row_s:g} s, --scored-every says otherwise, and neither fits.")
    if file_row_s:
        return candidates[0]
    if user_row_s:
        better_s = _find_better_row_length_s(row_count, user_row_s, duration_s)
        # A longer row that fits proves nothing: half a night of 30 s rows is common, and fits at 60 s.
        if better_s and better_s <= EPOCH_S:
            advice = "Correct --scored-every, or prepare such nights apart."
            raise _row_length_error(row_count, user_row_s, duration_s, advice)
        return candidates[0]
    _check_default_row_length(row_count, duration_s, signal_s)
    return EPOCH_S, "as no other usual length fits the recording"


def _row_onsets_s(row_indices: np.ndarray, row_s: float, context: ReadContext) -> np.ndarray:
    """Returns the onset of each row. Rows run through any gaps in the recording, unless their count shows otherwise.

    Raises:
        StudyError: If the recording has gaps, and the rows may either run through them or skip them.
    """
    recording = context.recording
    row_count = int(row_indices.max()) + 1
    first_onset_s, first_duration_s = recording.segments[0]
    first_gap_s = first_duration_s if first_onset_s <= TOLERANCE_S else 0
    end_before_gap = row_count * row_s < first_gap_s + row_s
    has_no_gaps = recording.end_s - recording.signal_s <= TOLERANCE_S
    outlast_signal = row_count * row_s >= recording.signal_s + row_s * len(recording.segments)
    fit_either_way = recording.hides_gaps and rows_fit(row_count, row_s, recording.signal_s)
    fit_either_way &= recording.end_s - recording.signal_s > NEGLIGIBLE_S
    fit_with_gaps = rows_fit(row_count, row_s, recording.end_s) and not fit_either_way
    if end_before_gap or has_no_gaps or outlast_signal or fit_with_gaps:
        return row_indices * row_s

    onsets_by_segment = [
        onset_s + row_s * np.arange(math.floor(duration_s / row_s + 1e-6)) for onset_s, duration_s in recording.segments
    ]
    segments_hold_whole_rows = all(
        abs(duration_s / row_s - round(duration_s / row_s)) * row_s <= TOLERANCE_S
        for _, duration_s in recording.segments[:-1]
    )
    if not segments_hold_whole_rows or sum(map(len, onsets_by_segment)) != row_count:
        raise StudyError(
            f"the recording has a gap at {first_gap_s:g} s, and its {row_count:,} rows have no times, so they may run "
            "through the gap or skip it. Add a column of onsets."
        )
    context.inferred["times"] = "rows only where there is signal, skipping the gaps"
    return np.concatenate(onsets_by_segment)[row_indices]


def rows_to_bouts(
    stages: Sequence[int],
    row_indices: Sequence[int],
    context: ReadContext,
    file_row_s: float | None = None,
    delay_s: float = 0,
) -> list[Bout]:
    """Returns an onset, a duration and a stage for each row of a hypnogram that has no times.

    Args:
        stages: The stage of each row.
        row_indices: The position of each row in the night, counted in rows from 0.
        context: The recording and the user's options. The row length that was chosen is recorded here.
        file_row_s: The seconds per row that the file states, if any.
        delay_s: How long after the recording's start row 0 begins. The onsets that are returned count from row 0.

    Raises:
        StudyError: If it is unclear how long a row lasts, or whether the rows skip the recording's gaps.
    """
    indices = np.array(row_indices)
    context.rows_are_placed = True
    if not delay_s and len(context.recording.segments) == 1:
        usual_s = file_row_s or context.options.row_s or EPOCH_S
        start_s = find_late_start_s((int(indices.max()) + 1) * usual_s, context)
        if start_s:
            context.inferred["rows"] = f"{usual_s:g} s each, as that fits the time with the lights off"
            return [
                Bout(start_s + index * usual_s, usual_s, stage)
                for index, stage in zip(row_indices, stages, strict=True)
            ]
    duration_s = max(1, context.recording.end_s - delay_s)
    signal_s = max(1, context.recording.signal_s - delay_s)
    row_s, reason = _choose_row_length_s(
        int(indices.max()) + 1, file_row_s, context.options.row_s, duration_s, signal_s
    )
    context.inferred["rows"] = f"{row_s:g} s each, {reason}"
    onsets_s = indices * row_s if delay_s else _row_onsets_s(indices, row_s, context)
    return [Bout(float(onset_s), row_s, stage) for onset_s, stage in zip(onsets_s, stages, strict=True)]
