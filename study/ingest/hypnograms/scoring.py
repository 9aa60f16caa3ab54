"""Checks a hypnogram against its recording, and gives each 30 s epoch its stage."""

from dataclasses import dataclass

import numpy as np

from study.common.errors import StudyError
from study.common.stages import EPOCH_S, STAGES, UNSCORED
from study.ingest.hypnograms.alignment import MAX_SHIFT_S, find_delay_s
from study.ingest.hypnograms.hypnogram import TOLERANCE_S, Bout, Hypnogram, ReadContext
from study.ingest.hypnograms.lights import check_onsets_count_from_start
from study.ingest.hypnograms.pauses import place_around_pauses
from study.ingest.hypnograms.untimed_rows import MIN_COVERAGE
from study.ingest.recordings.recording import MAX_SPAN_S

#: Fewer epochs than this are too few to judge whether they look like a night's scoring.
MIN_EPOCHS_TO_JUDGE = 30
MAX_OVERSHOOT_S = 3 * EPOCH_S
_UNIT_ADVICE = "Are its times in seconds? Name their unit in the header, as in `onset (min)` or `onset (ms)`."


@dataclass
class Scoring:
    """Holds the stage of each 30 s epoch of a recording. Epoch i starts `offset_s` + 30 i seconds into it.

    Attributes:
        stages: The stages of consecutive epochs, from `first_epoch` on.
        first_epoch: The index of the epoch that `stages[0]` belongs to.
        offset_s: When epoch 0 starts. It is 0 unless the scorer's epochs begin off the recording's 30 s grid.
        context: The recording, and the notes and warnings from reading its hypnogram.
    """

    stages: np.ndarray
    first_epoch: int
    offset_s: float
    context: ReadContext

    @property
    def scored_count(self) -> int:
        """The number of epochs that have a stage."""
        return int((self.stages != UNSCORED).sum())

    def stages_at(self, epoch_indices: np.ndarray) -> np.ndarray:
        """Returns the stage of each given epoch, which is UNSCORED for an epoch outside the hypnogram."""
        positions = epoch_indices - self.first_epoch
        inside = (positions >= 0) & (positions < len(self.stages))
        return np.where(inside, self.stages[positions.clip(0, len(self.stages) - 1)], UNSCORED)


def _check_time_unit(onsets_s: np.ndarray, end_s: float, context: ReadContext) -> None:
    """Raises StudyError if stages with these onsets, ending at `end_s`, seem not to be timed in seconds.

    Times in minutes, epochs or samples show only when they are compared with the recording's duration.
    """
    steps_s = np.diff(np.unique(onsets_s))
    row_length_source = context.inferred.get("rows", "")
    if len(steps_s) < 3 or "as told" in row_length_source or "as the file states" in row_length_source:
        return
    recording_s = context.recording.end_s
    span_s = end_s - onsets_s[0]
    comparison = f"its stages span {span_s:,.0f} s, where the recording has {recording_s:,.0f} s"
    share_off_10_s_grid = np.mean(np.minimum(steps_s % 10, -steps_s % 10) > 0.5)
    steps_are_too_fine = share_off_10_s_grid > 0.3 or np.median(steps_s) < 5
    span_is_too_short = span_s < MIN_COVERAGE * recording_s
    if steps_are_too_fine and span_is_too_short and (onsets_s[0] < MAX_SHIFT_S or steps_s.max() < 1):
        raise StudyError(f"{comparison}, and lie on no grid of epochs. {_UNIT_ADVICE}")
    if end_s > 2 * recording_s and steps_s.min() > 4 * EPOCH_S:
        raise StudyError(f"{comparison}, and none is shorter than {steps_s.min():,.0f} s. {_UNIT_ADVICE}")


def _check_scoring_end(end_s: float, context: ReadContext) -> None:
    """Adds a note if the scoring, which ends at `end_s`, ends an epoch or more before or after the recording.

    Raises:
        StudyError: If its end shows that its times leave out the recording's gaps.
    """
    recording = context.recording
    ends_with_gapless_signal = abs(end_s - recording.signal_s) < 1
    ends_early = recording.end_s - end_s - EPOCH_S > 1
    if len(recording.segments) > 1 and ends_with_gapless_signal and ends_early:
        raise StudyError("its times end with the signal only if the recording's gaps are left out. Count the gaps in.")
    overshoot_s = end_s - recording.end_s
    if abs(overshoot_s) >= EPOCH_S:
        side = "after" if overshoot_s > 0 else "before"
        context.notes.append(f"the scoring ends {abs(overshoot_s):.0f} s {side} the signal")


def _find_epoch_offset_s(onsets_s: np.ndarray, context: ReadContext) -> float:
    """Returns how many seconds, from 0 to 30, after the recording's start the scorer's grid of epochs begins.

    That is the first onset modulo 30 s, unless another remainder is more than twice as common.
    """
    remainders_s, counts = np.unique(np.round(onsets_s % EPOCH_S, 2), return_counts=True)
    first_remainder_s = np.round(onsets_s[0] % EPOCH_S, 2)
    first_is_common = counts[remainders_s == first_remainder_s][0] * 2 >= counts.max()
    offset_s = float(first_remainder_s if first_is_common else remainders_s[counts.argmax()])
    if min(offset_s, EPOCH_S - offset_s) <= TOLERANCE_S:
        return 0.0
    context.notes.append(f"epochs start {offset_s:g} s into the recording, as the scoring does")
    return offset_s


def _stage_per_epoch(bounds_s: np.ndarray, stages: np.ndarray, context: ReadContext) -> np.ndarray:
    """Returns each 30 s epoch's stage: the one that covers most of it, or UNSCORED if none does or two occur in it.

    Args:
        bounds_s: The start and end of each bout in whole seconds from the first epoch's start, of shape 2 × bouts.
        stages: The stage of each bout.
        context: A message about epochs that span two stages is added here.

    Raises:
        StudyError: If different stages overlap for much of the night.
    """
    # A row for each stage and a column for each second. UNSCORED is −1, and so has the last row.
    covered = np.zeros((len(STAGES) + 1, (bounds_s.max() // EPOCH_S + 1) * EPOCH_S), bool)
    for start, stop, stage in zip(*bounds_s, stages.astype(int).tolist(), strict=True):
        covered[stage, start:stop] = True
    stages_per_second = covered[:-1].sum(0)
    if (stages_per_second > 1).sum() > (stages_per_second > 0).sum() / 5:
        raise StudyError(
            "its stages overlap for much of the night. Are its durations end times, or has it two scorers' rows?"
        )
    # An epoch's first and last second are left out, because rounding may have given them to a neighbour.
    shares = covered.reshape(len(covered), -1, EPOCH_S)[..., 1:-1].mean(-1)
    stage_shares = shares[:-1]
    stages_per_epoch = (stage_shares > 0).sum(0)
    is_scored = (stages_per_epoch == 1) & (stage_shares.max(0) > 0.5) & (shares[UNSCORED] < 0.5)
    mixed_count = int((stages_per_epoch > 1).sum())
    message = f"{mixed_count} epochs span two stages, and count as unscored"
    if mixed_count > max(5, is_scored.sum() / 4):
        context.warnings.append(message)
    elif mixed_count:
        context.notes.append(message)
    return np.where(is_scored, stage_shares.argmax(0), UNSCORED)


def _warn_of_implausible_stages(epoch_stages: np.ndarray, context: ReadContext) -> None:
    """Adds a warning to `context` if the stage changes at most epochs, or never changes in over an hour."""
    scored = epoch_stages[epoch_stages != UNSCORED]
    if len(scored) < MIN_EPOCHS_TO_JUDGE:
        return
    change_rate = np.mean(np.diff(scored) != 0)
    if change_rate > 0.5:
        context.warnings.append(f"the stage changes at {change_rate:.0%} of its epochs, which no night's scoring does")
    elif not change_rate and len(scored) > 4 * MIN_EPOCHS_TO_JUDGE:
        context.warnings.append(f"every scored epoch is {STAGES[scored[0]]}")


def _place_bouts(hypnogram: Hypnogram, context: ReadContext) -> list[Bout]:
    """Returns a separate hypnogram's bouts in seconds from the recording's start, by the recording's clock."""
    if hypnogram.start is None and not context.rows_are_placed:
        first_s = min(bout.onset_s for bout in hypnogram.bouts)
        last_s = max(bout.onset_s + bout.duration_s for bout in hypnogram.bouts)
        check_onsets_count_from_start(first_s, last_s, context)
    delay_s = find_delay_s(hypnogram, context)
    bouts = [bout._replace(onset_s=bout.onset_s + delay_s) for bout in hypnogram.bouts]
    overshoot_s = hypnogram.scored_range_s()[1] + delay_s - context.recording.end_s
    if hypnogram.has_clock_times and overshoot_s > MAX_OVERSHOOT_S:
        context.warnings.append("by the clock its scoring outlasts the signal; was the recording paused, or cut short?")
    return place_around_pauses(bouts, hypnogram.has_clock_times, delay_s, context)


def score_epochs(hypnogram: Hypnogram, context: ReadContext, is_embedded: bool = False) -> Scoring:
    """Aligns a hypnogram with the recording in `context`, and returns the stage of each 30 s epoch.

    The epochs begin where the scorer's do. An epoch has a stage if that covers most of it and no other occurs in it.
    A hypnogram that `is_embedded` in the recording has the recording's own times already.

    Raises:
        StudyError: If the hypnogram has no scored stage, or its times do not fit the recording.
    """
    hypnogram.scored_range_s()  # raises NoStagesError if nothing is scored
    if not all(abs(bout.onset_s) < MAX_SPAN_S and 0 <= bout.duration_s < MAX_SPAN_S for bout in hypnogram.bouts):
        raise StudyError(f"it has a negative duration, or a time beyond 14 days. {_UNIT_ADVICE}")
    bouts = hypnogram.bouts if is_embedded else _place_bouts(hypnogram, context)
    onsets_s, durations_s, stages = np.array(sorted(bouts), float).T
    ends_s = onsets_s + durations_s
    scored = stages != UNSCORED
    _check_time_unit(onsets_s[scored], ends_s[scored].max(), context)
    _check_scoring_end(ends_s[scored].max(), context)

    offset_s = _find_epoch_offset_s(onsets_s[scored], context)
    first_epoch = int((onsets_s[0] - offset_s + 0.5) // EPOCH_S)
    bounds_s = np.rint(np.stack([onsets_s, ends_s]) - offset_s - first_epoch * EPOCH_S).astype(int).clip(0)
    epoch_stages = _stage_per_epoch(bounds_s, stages, context)
    _warn_of_implausible_stages(epoch_stages, context)
    return Scoring(epoch_stages, first_epoch, offset_s, context)
