"""Places a hypnogram on a recording that was paused, or refuses it. Closing up a pause would shift the later labels."""

import re
from collections.abc import Iterable

from study.common.errors import StudyError
from study.common.stages import EPOCH_S, UNSCORED, fold_case_and_accents
from study.ingest.hypnograms.hypnogram import TOLERANCE_S, Bout, ReadContext
from study.ingest.recordings.recording import Annotation, Recording

#: Missing time up to this long moves no epoch's stage.
NEGLIGIBLE_S = 5
_RECORDING = r"(?:record(?:ing)?|acquisition|study|storage|aufnahme|aufzeichnung|messung|enregistrement|registro)"
_PAUSED = (
    r"(?:paus\w*|suspend\w*|interr[ou]\w*|unterbr\w*|stop(?:ped)?|gestoppt|resum\w*|restart\w*|fortges\w*|repris\w*)"
)
#: Matches `Recording paused`, `Resume acquisition` or just `Paused`, but no `Respiratory pause`.
_PAUSE = re.compile(
    rf"\b{_RECORDING}\W+(?:\w+\W+)?{_PAUSED}\b|\b{_PAUSED}\W+(?:\w+\W+)?{_RECORDING}\b|"
    r"\brec start\b|^\W*(?:paused?|resumed?|(?:recording |data |signal )gap|discontinuity)\W*$"
)


def find_pause_marks(annotations: Iterable[Annotation]) -> list[float]:
    """Returns the onsets of the annotations which say that the recording was paused, or went on after a pause."""
    return [item.onset_s for item in annotations if _PAUSE.search(fold_case_and_accents(item.text[:200]))]


def open_gaps(gapless_bouts: list[Bout], segments: list[tuple[float, float]]) -> list[Bout]:
    """Returns bouts by the clock, given bouts whose times count only the signal. Each is cut at the gaps."""
    bouts = []
    signal_before_s = 0.0
    for segment_onset_s, segment_duration_s in segments:
        for bout in gapless_bouts:
            start_s = max(bout.onset_s, signal_before_s)
            end_s = min(bout.onset_s + bout.duration_s, signal_before_s + segment_duration_s)
            if end_s - start_s > 1e-6:
                bouts.append(Bout(start_s - signal_before_s + segment_onset_s, end_s - start_s, bout.stage))
        signal_before_s += segment_duration_s
    return bouts


def _end_s(bouts: Iterable[Bout]) -> float:
    """Returns when the last of these bouts ends."""
    return max(bout.onset_s + bout.duration_s for bout in bouts)


def _first_gap_s(recording: Recording) -> float:
    """Returns when the first gap of a recording that has one begins."""
    onset_s, duration_s = recording.segments[0]
    return 0 if onset_s > TOLERANCE_S else duration_s


def _place_around_hidden_gaps(bouts: list[Bout], context: ReadContext) -> list[Bout]:
    """Returns bouts by the clock, given bouts in seconds that may or may not count the recording's gaps.

    Raises:
        StudyError: If the end of the scoring does not show which.
    """
    recording = context.recording
    end_s = _end_s(bouts)
    missing_s = recording.end_s - recording.signal_s
    if missing_s <= NEGLIGIBLE_S or end_s <= _first_gap_s(recording) + NEGLIGIBLE_S:
        return bouts
    counts_gaps = end_s > recording.signal_s + EPOCH_S or abs(end_s - recording.end_s) < EPOCH_S
    skips_gaps = abs(end_s - recording.signal_s) < EPOCH_S
    if counts_gaps == skips_gaps:
        raise StudyError(
            f"the recording has a pause at {_first_gap_s(recording):,.0f} s, and lacks {missing_s:,.0f} s in all. "
            "These times may count that or leave it out. Give the time of day of each row."
        )
    if counts_gaps:
        return bouts
    context.inferred["times"] = "seconds of signal, without the recording's pauses, as only then do they fit"
    return open_gaps(bouts, recording.segments)


def _check_unmeasured_pauses(bouts: list[Bout], by_clock: bool, context: ReadContext, marks_s: list[float]) -> None:
    """Raises StudyError if a pause is marked that the signal has no gap for, and the stages may be shifted by it.

    They are not if the scoring ends with the signal. Times of day are shifted otherwise. Seconds are if they outlast
    the signal, or if the recording's format closes up its pauses.
    """
    recording = context.recording
    edges_s = [edge_s for onset_s, duration_s in recording.segments for edge_s in (onset_s, onset_s + duration_s)]
    scored_end_s = _end_s(bout for bout in bouts if bout.stage != UNSCORED)
    unexplained_s = [
        mark_s
        for mark_s in marks_s
        if 0 < mark_s < scored_end_s - EPOCH_S and min(abs(mark_s - edge_s) for edge_s in edges_s) > EPOCH_S
    ]
    overshoots_s = [end_s - recording.end_s for end_s in (scored_end_s, _end_s(bouts))]
    if not unexplained_s or min(map(abs, overshoots_s)) < EPOCH_S:
        return
    if by_clock or recording.hides_gaps or overshoots_s[0] > 0:
        side = "after" if overshoots_s[0] > 0 else "before"
        raise StudyError(
            f"a pause is marked {min(unexplained_s):,.0f} s into the recording, where the signal has no gap, and the "
            f"scoring ends {abs(overshoots_s[0]):,.0f} s {side} the signal. So the labels after it may be shifted. "
            "Export the recording as EDF+D, or give a row for each 30 s of the signal as it is."
        )


def place_around_pauses(bouts: list[Bout], by_clock: bool, delay_s: float, context: ReadContext) -> list[Bout]:
    """Returns a separate hypnogram's bouts by the recording's clock, which runs on during a pause.

    Args:
        bouts: The bouts, in seconds from the recording's start.
        by_clock: Whether the file gave times of day.
        delay_s: What was added to the file's own times.
        context: The recording, and the pauses that the file marks.

    Raises:
        StudyError: If a pause leaves it open where the later stages belong.
    """
    recording = context.recording
    if recording.hides_gaps and not by_clock and not context.rows_are_placed:
        bouts = _place_around_hidden_gaps(bouts, context)
    marks_s = [mark_s + delay_s for mark_s in context.pause_marks_s]
    marks_s += find_pause_marks(recording.annotations) + recording.unmeasured_pauses_s
    _check_unmeasured_pauses(bouts, by_clock, context, marks_s)
    return bouts
