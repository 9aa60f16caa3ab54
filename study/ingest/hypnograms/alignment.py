"""Finds when a hypnogram starts relative to its recording. If two answers are equally good, it raises an error."""

import datetime

from study.common.errors import StudyError
from study.common.stages import EPOCH_S
from study.ingest.hypnograms.hypnogram import TOLERANCE_S, Hypnogram, ReadContext
from study.ingest.recordings.recording import DAY_S, StartTime

#: Scoring may begin or end this far outside the signal and still count as lying within it.
MARGIN_S = 2 * EPOCH_S
#: Scoring that overshoots one end of the signal and falls short of the other by more than this is on another clock.
MAX_SHIFT_S = 300
_ADVICE = "Give its onsets in seconds from the recording's start"


def _format_time(start: StartTime, after_s: float = 0) -> str:
    """Formats the time `after_s` seconds after `start` as `hh:mm:ss`, with the date in front if it is known."""
    midnight = datetime.datetime.combine(start.date or datetime.date(2001, 1, 1), datetime.time())
    time = midnight + datetime.timedelta(seconds=start.time_s + after_s)
    return time.strftime("%Y-%m-%d %H:%M:%S" if start.date else "%H:%M:%S")


def _candidate_delays(
    hypnogram: Hypnogram, hypnogram_start: StartTime, recording_start: StartTime, recording_s: float
) -> dict[float, str]:
    """Returns each possible delay in seconds from the recording's start to the hypnogram's, with a phrase for it.

    Without both dates there is a candidate for each day that the recording, of `recording_s` seconds, may touch.
    """
    difference_s = hypnogram_start.time_s - recording_start.time_s
    if hypnogram_start.date and recording_start.date:
        days = (hypnogram_start.date - recording_start.date).days
        candidates = {difference_s + DAY_S * days: "by date and clock"}
    else:
        candidates = {difference_s + DAY_S * day: "by the clock" for day in range(-1, int(recording_s // DAY_S) + 2)}
    states_zero_as_start = (
        hypnogram_start.time_s == 0
        and not hypnogram.has_clock_times
        and hypnogram_start.date in (None, recording_start.date)
    )
    if hypnogram.may_be_elapsed or states_zero_as_start:
        candidates.setdefault(hypnogram_start.time_s, "as time elapsed since the recording's start")
    return candidates


def _choose_delay_s(candidates: dict[float, str], first_s: float, last_s: float, recording_s: float) -> float:
    """Returns the candidate delay at which scoring that runs from `first_s` to `last_s` best fits the recording.

    Of the delays that put the scoring within the recording, the best is the one at which most of their ends coincide.
    If none puts it within, the best is the one with the longest overlap.

    Raises:
        StudyError: If different delays fit equally well.
    """

    def overlap_s(delay_s: float) -> int:
        """Returns for how many seconds the delayed scoring overlaps the recording."""
        return round(min(last_s + delay_s, recording_s) - max(first_s + delay_s, 0))

    def count_matching_ends(delay_s: float) -> int:
        """Returns at how many of its two ends the delayed scoring is within an epoch of the recording's."""
        return len([gap_s for gap_s in (first_s + delay_s, last_s + delay_s - recording_s) if abs(gap_s) < EPOCH_S])

    inside = [
        delay for delay in candidates if first_s + delay >= -MARGIN_S and last_s + delay <= recording_s + MARGIN_S
    ]
    if not inside:
        return max(candidates, key=lambda delay: (overlap_s(delay), -abs(delay)))
    most_matches = max(map(count_matching_ends, inside))
    best = [delay for delay in inside if count_matching_ends(delay) == most_matches]
    if max(best) - min(best) > TOLERANCE_S:
        choices = " or ".join(
            f"{first_s + delay:,.0f} s into the recording ({candidates[delay]})" for delay in best[:3]
        )
        raise StudyError(f"its times are ambiguous: the scoring may begin {choices}. {_ADVICE}, or add dates.")
    return best[0]


def _check_clocks_agree(
    hypnogram: Hypnogram, hypnogram_start: StartTime, recording_start: StartTime, delay_s: float, context: ReadContext
) -> None:
    """Raises StudyError if the scoring, delayed by `delay_s`, misses the recording or is clearly shifted against it.

    A less clear shift adds a warning to `context`.
    """
    first_s, last_s = hypnogram.scored_range_s()
    recording_s = context.recording.end_s
    start_lag_s = first_s + delay_s
    end_lag_s = last_s + delay_s - recording_s
    times = (
        f"its scoring begins at {_format_time(hypnogram_start, first_s)}, and the recording runs from "
        f"{_format_time(recording_start)} to {_format_time(recording_start, recording_s)}"
    )
    if start_lag_s >= recording_s or last_s + delay_s <= 0:
        cause = "a time zone" if hypnogram.has_time_zone else "a wrong or 12-hour clock"
        raise StudyError(
            f"{times}. It is of another night, or has another date or {cause}. If it is this night's: {_ADVICE}."
        )
    # The scoring is shifted only if both of its ends are late, or both are early.
    shift_s = min(abs(start_lag_s), abs(end_lag_s)) if start_lag_s * end_lag_s > 0 else 0
    lags_by_half_hours = abs(start_lag_s) > MARGIN_S and abs(start_lag_s) % 1800 < TOLERANCE_S
    is_other_zone = hypnogram.has_time_zone and (shift_s > MARGIN_S or lags_by_half_hours)
    has_same_duration = abs(start_lag_s - end_lag_s) < MAX_SHIFT_S
    is_other_clock = shift_s > MAX_SHIFT_S and (has_same_duration or shift_s > (last_s - first_s) / 4)
    if is_other_zone or is_other_clock:
        raise StudyError(f"{times}. One of the two clocks is off, or in another time zone. {_ADVICE}.")
    if shift_s > MAX_SHIFT_S:
        context.warnings.append("the scoring sticks out at one end and falls short at the other; check the two clocks")
    elif hypnogram.has_time_zone and abs(start_lag_s) > MAX_SHIFT_S:
        context.warnings.append("its times name a zone and the recording's do not; both were taken for local time")


def _spans_recording(hypnogram: Hypnogram, recording_s: float) -> bool:
    """Returns whether a hypnogram lasts as long as the recording, to within an epoch.

    Unscored rows count, because they too show where the scoring program's night began and ended.
    """
    return abs(max(bout.onset_s + bout.duration_s for bout in hypnogram.bouts) - recording_s) < EPOCH_S


def _start_is_anonymised(
    hypnogram: Hypnogram, hypnogram_start: StartTime, recording_start: StartTime, recording_s: float
) -> bool:
    """Returns whether a recording's start time is 00:00:00 because it was anonymised, judging by its hypnogram."""
    if recording_start.time_s != 0 or hypnogram_start.time_s == 0:
        return False
    if not recording_start.date or _spans_recording(hypnogram, recording_s):
        return True
    # Some recordings do begin at midnight. The scoring's times of day then lie within them.
    first_s, last_s = hypnogram.scored_range_s()
    return not 0 <= hypnogram_start.time_s + first_s <= hypnogram_start.time_s + last_s <= recording_s + MARGIN_S


def _assume_common_start(hypnogram: Hypnogram, hypnogram_start: StartTime, context: ReadContext) -> None:
    """Records in `context` that a hypnogram is taken to start with a recording whose own start time is unknown.

    Raises:
        StudyError: If nothing shows that the two start together, or if their dates differ by more than a day.
    """
    recording_start = context.recording.start
    problem = "starts at 00:00:00, as anonymised files do" if recording_start else "has no start time"
    start_together = (
        _spans_recording(hypnogram, context.recording.end_s)
        or hypnogram_start.time_s == 0
        or (recording_start is None and not hypnogram.has_clock_times)
    )
    if not start_together:
        raise StudyError(
            f"the recording {problem}, so the time {_format_time(hypnogram_start)} cannot be placed in it. {_ADVICE}."
        )
    recording_date = recording_start.date if recording_start else None
    if hypnogram_start.date and recording_date and abs((hypnogram_start.date - recording_date).days) > 1:
        raise StudyError(
            f"it is dated {hypnogram_start.date}, and the recording {recording_date}: it is of another night."
        )
    context.inferred["times"] = f"from the recording's start, since the recording {problem}"


def find_delay_s(hypnogram: Hypnogram, context: ReadContext) -> float:
    """Returns the seconds to add to a hypnogram's onsets so that they count from the recording's start.

    Raises:
        StudyError: If the delay is ambiguous, or the hypnogram's times do not fit the recording's.
    """
    if hypnogram.start is None:
        return 0
    recording_start = context.recording.start
    recording_s = context.recording.end_s
    first_s, last_s = hypnogram.scored_range_s()
    if recording_start is None or _start_is_anonymised(hypnogram, hypnogram.start, recording_start, recording_s):
        _assume_common_start(hypnogram, hypnogram.start, context)
        return 0
    candidates = _candidate_delays(hypnogram, hypnogram.start, recording_start, recording_s)
    if not hypnogram.has_clock_times and 0 in candidates:
        return 0
    delay_s = _choose_delay_s(candidates, first_s, last_s, recording_s)
    _check_clocks_agree(hypnogram, hypnogram.start, recording_start, delay_s, context)
    context.inferred["times"] = candidates[delay_s]
    if abs(delay_s) <= TOLERANCE_S:
        return 0
    side = "after" if delay_s > 0 else "before"
    context.notes.append(f"the hypnogram's clock starts {abs(delay_s):g} s {side} the signal")
    return delay_s
