"""Tells the sleep stages among timed labels from the event markers, and finds how long each stage lasts.

The labels come from a file's annotations or from a table's rows. Those that clearly are stages define a grid of epochs.
Any other label is judged by its timing. One that takes an epoch's place on the grid is a stage, and must be understood.
One that lies off the grid, or within a scored epoch, is an event marker.
"""

import re
from collections import Counter
from collections.abc import Callable
from itertools import pairwise

import numpy as np

from study.common.errors import StudyError, join_names
from study.common.stages import EPOCH_S, W, has_stage_prefix, normalise_label
from study.ingest.hypnograms.annotation_groups import UNEXPLAINED_CODE_OFFSET, AnnotationGroups, group_by_text
from study.ingest.hypnograms.grid import HALF_EPOCH_S, Grid, find_grid
from study.ingest.hypnograms.hypnogram import ROW_LENGTHS_S, TOLERANCE_S, Bout, NoStagesError, ReadContext
from study.ingest.hypnograms.labels import (
    is_event,
    is_short_code,
    names_scored_stage,
    parse_labels,
    unknown_labels_message,
)
from study.ingest.hypnograms.pauses import find_pause_marks
from study.ingest.recordings.recording import MAX_SPAN_S, Annotation

#: An annotation that is shorter than this marks a point in time.
MIN_DURATION_S = 0.5
MIN_ROWS_TO_SPOT_ABSURD = 5


class EventMarkersError(NoStagesError):
    """Says that labels which might have been sleep stages were taken for event markers."""


def _event_markers_error(annotations: list[Annotation], reason: str) -> EventMarkersError:
    """Returns the error that says why these annotations were taken for event markers and not for stages."""
    labels = join_names(sorted({repr(annotation.text[:20]) for annotation in annotations}), 5)
    return EventMarkersError(f"{labels} {reason}, so they were taken for markers and not for stages.")


def _make_coverage_test(intervals: list[Annotation]) -> Callable[[Annotation], bool]:
    """Returns a function that tells whether an annotation's midpoint lies within any of the sorted `intervals`."""
    onsets_s = np.array([interval.onset_s for interval in intervals])
    durations_s = np.array([interval.duration_s for interval in intervals])
    latest_ends_s = np.maximum.accumulate(onsets_s + durations_s)

    def is_covered(annotation: Annotation) -> bool:
        """Returns whether the annotation's midpoint lies within one of the intervals."""
        middle_s = annotation.onset_s + max(annotation.duration_s / 2, 0.1)
        index = int(np.searchsorted(onsets_s, middle_s, side="right")) - 1
        return index >= 0 and bool(latest_ends_s[index] > middle_s)

    return is_covered


def _may_be_brief_event(label: str) -> bool:
    """Returns whether a label for unscored time, such as `M`, `Artifact` or `Movement`, is also used for events."""
    return is_short_code(label) or bool(re.search("art[ie]?f?|mo[uv]|bewe|mvt", normalise_label(label)))


def _select_unknown_stages(
    groups: AnnotationGroups, is_timed_like_stage: Callable[[Annotation], bool]
) -> list[Annotation]:
    """Returns the annotations with a number or an unknown word as their text that are timed like sleep stages.

    An unknown word counts only if it begins with `Stage`, or if at least half of its annotations are timed so.
    """
    selected = []
    for text, annotations in group_by_text(groups.unknown).items():
        like_stages = [annotation for annotation in annotations if is_timed_like_stage(annotation)]
        if 2 * len(like_stages) >= len(annotations) or text in groups.number_of or has_stage_prefix(text):
            selected += like_stages
    return selected


def _fill_durations(annotations: list[Annotation], last_duration_s: float, max_s: float | None) -> list[Annotation]:
    """Returns the annotations in order, with each that has no duration lasting until the next onset.

    Args:
        annotations: The stages.
        last_duration_s: The duration to give the last one.
        max_s: The longest duration to give. In a file with a row for every epoch, a missing row then stays unscored.
    """
    onsets_s = sorted({annotation.onset_s for annotation in annotations})
    durations_s = [*np.diff(onsets_s).tolist(), last_duration_s]
    if max_s:
        durations_s = [duration_s if duration_s <= max_s + TOLERANCE_S else max_s for duration_s in durations_s]
    duration_at = dict(zip(onsets_s, durations_s, strict=False))
    return sorted(item._replace(duration_s=item.duration_s or duration_at[item.onset_s]) for item in annotations)


def _stages_have_durations(groups: AnnotationGroups) -> bool:
    """Returns whether a file gives each sleep stage a duration, as opposed to an onset alone.

    A duration counts if it is at least half an epoch, or if it ends where another annotation begins. Most stages must
    have one, or those that do must cover most of the time.
    """
    stages = groups.likely_stages
    onsets_s = {round(annotation.onset_s, 1) for annotation in groups.all}
    with_duration = [
        stage
        for stage in stages
        if stage.duration_s >= HALF_EPOCH_S
        or (stage.duration_s >= MIN_DURATION_S and round(stage.onset_s + stage.duration_s, 1) in onsets_s)
    ]
    span_s = stages[-1].onset_s - stages[0].onset_s
    return 2 * len(with_duration) > len(stages) or 2 * sum(stage.duration_s for stage in with_duration) > span_s


def _look_like_scored_epochs(annotations: list[Annotation]) -> bool:
    """Returns whether sorted annotations cover most of their time span, and are not all stimulus or response codes."""
    span_s = annotations[-1].onset_s - annotations[0].onset_s
    covers_most = 2 * sum(annotation.duration_s for annotation in annotations) > span_s
    are_stimuli = all(re.fullmatch(r"s[1-4]|r", normalise_label(annotation.text)) for annotation in annotations)
    return covers_most and not are_stimuli


def _select_stages_with_durations(
    groups: AnnotationGroups, context: ReadContext, is_stage_column: bool
) -> list[Annotation]:
    """Returns the annotations that are sleep stages or unscored time, for a file that gives stages a duration.

    Raises:
        EventMarkersError: If the labels are only short codes and do not fill the night epoch by epoch. This is not
            checked if `is_stage_column`, which says that they come from a table's column of stages.
    """
    stages = [item for item in groups.likely_stages if item.duration_s >= MIN_DURATION_S]
    is_within_long_stage = _make_coverage_test([item for item in stages if item.duration_s >= HALF_EPOCH_S])
    stages = [item for item in stages if item.duration_s >= HALF_EPOCH_S or not is_within_long_stage(item)]
    grid = find_grid(stages, [step_s for step_s in reversed(ROW_LENGTHS_S) if step_s <= EPOCH_S])
    if not (groups.has_unambiguous_words or is_stage_column or (grid and _look_like_scored_epochs(stages))):
        raise _event_markers_error(groups.likely_stages, "do not fill a night, epoch by epoch")
    stage_set = set(stages)
    stage_times = {(item.onset_s, item.duration_s) for item in stages if item.duration_s >= HALF_EPOCH_S}
    is_within_stage = _make_coverage_test(stages)

    def spans_whole_epochs(item: Annotation) -> bool:
        """Returns whether an annotation begins and ends on epoch boundaries, or True if those are unknown."""
        return grid is None or (grid.contains_onset(item) and grid.is_whole_steps(item.duration_s))

    def is_timed_like_stage(item: Annotation) -> bool:
        """Returns whether an annotation is a known stage, or fills whole epochs that no known stage covers."""
        if item in stage_set:
            return True
        return item.duration_s >= MIN_DURATION_S and spans_whole_epochs(item) and not is_within_stage(item)

    selected = []
    for item in groups.named_stages:
        is_long_or_on_boundary = item.duration_s >= HALF_EPOCH_S or (not item.duration_s and spans_whole_epochs(item))
        is_rival = (item.onset_s, item.duration_s) in stage_times  # a second scorer's, so that both are disputed
        if is_rival or is_timed_like_stage(item) or (is_long_or_on_boundary and not is_within_stage(item)):
            selected.append(item)
    for item in groups.unscored:
        # An artefact marked within a scored epoch leaves its stage alone. A whole movement epoch makes it unscored.
        replaces_epoch = spans_whole_epochs(item) and item.duration_s >= HALF_EPOCH_S and not is_event(item.text)
        if replaces_epoch or not is_within_stage(item):
            selected.append(item)
    selected += _select_unknown_stages(groups, is_timed_like_stage)
    context.inferred["rows"] = "each with its own duration"
    return _fill_durations(selected, EPOCH_S, EPOCH_S)


def _infer_row_length_s(stages: list[Annotation], user_row_s: float | None) -> float | None:
    """Returns the seconds between rows if a file has a row for every epoch, or None if it lists only stage changes.

    The sign of a row for every epoch is that the same label often repeats, after a usual epoch length or `user_row_s`.
    """
    pairs = list(pairwise(stages))
    steps_s = Counter(round(second.onset_s - first.onset_s) for first, second in pairs if first.text == second.text)
    if not steps_s:
        return None
    step_s, count = steps_s.most_common(1)[0]
    if count >= max(2, len(pairs) / 4) and step_s in (*ROW_LENGTHS_S, user_row_s):
        return step_s
    return None


def _check_onsets_are_stages(groups: AnnotationGroups, grid: Grid | None) -> None:
    """Raises EventMarkersError if labels without durations are too irregular or too uniform to be a night's stages.

    `grid` is the grid of epochs on which they begin, or None if they begin on none.
    """
    stages = groups.distinct_stages(groups.likely_stages)
    # A night has three stages or more. One of them is wake, or an unexplained number that may stand for wake.
    is_like_a_night = len(stages) >= 3 and (W in stages or max(stages) >= UNEXPLAINED_CODE_OFFSET)
    if grid is None and not (groups.has_unambiguous_words and is_like_a_night):
        raise _event_markers_error(groups.likely_stages, "lie on no grid of epochs")
    only_short_codes = all(is_short_code(annotation.text) for annotation in groups.likely_stages)
    if only_short_codes and not (groups.has_unambiguous_words or is_like_a_night):
        raise _event_markers_error(groups.likely_stages, "have no durations and too few kinds to be a night's scoring")


def _select_stage_onsets(
    groups: AnnotationGroups, grid: Grid | None, lists_only_changes: bool, is_stage_column: bool
) -> list[Annotation]:
    """Returns the annotations at which a sleep stage or unscored time begins, for a file without stage durations.

    Args:
        groups: The file's annotations.
        grid: The grid of epochs on which the stages begin, if there is one.
        lists_only_changes: Whether the file has a row only where the stage changes, and not one for every epoch.
        is_stage_column: Whether the labels come from a table's column of stages.
    """
    selected = [
        item
        for item in groups.named_stages
        if grid is None or grid.contains_onset(item) or not is_short_code(item.text)
    ]
    stage_onsets_s = {round(item.onset_s) for item in selected}
    stages_have_prefix = all(has_stage_prefix(item.text) for item in groups.likely_stages)
    longest_stage_s = max(item.duration_s for item in groups.likely_stages)

    def has_own_onset(item: Annotation) -> bool:
        """Returns whether no known stage begins in the same second as this annotation."""
        return round(item.onset_s) not in stage_onsets_s

    def begins_free_epoch(item: Annotation) -> bool:
        """Returns whether an annotation begins an epoch that has no known stage, and lacks an event's odd duration."""
        has_event_duration = item.duration_s > longest_stage_s and (
            grid is None or not grid.is_whole_steps(max(item.duration_s, 1))
        )
        return (grid is None or grid.contains_onset(item)) and not has_event_duration and has_own_onset(item)

    def is_remark(item: Annotation) -> bool:
        """Returns whether an unknown label is a remark, by two of three signs.

        Those are: it lies off the grid, it is a phrase, and it lacks the word `Stage` that the known stages all have.
        """
        is_off_grid = grid is not None and not grid.contains_onset(item)
        is_phrase = len(item.text.split()) > 1
        return not has_stage_prefix(item.text) and sum([is_off_grid, is_phrase, stages_have_prefix]) >= 2

    def is_timed_like_stage(item: Annotation) -> bool:
        """Returns whether an annotation with an unknown label must be read as a stage.

        In a list of stage changes, skipping an unknown stage would silently extend the stage before it.
        """
        if is_remark(item):
            return False
        is_change = lists_only_changes and not item.duration_s and (is_stage_column or has_stage_prefix(item.text))
        return begins_free_epoch(item) or (is_change and has_own_onset(item))

    for item in groups.unscored:
        begins_unscored_time = begins_free_epoch(item) if _may_be_brief_event(item.text) else has_own_onset(item)
        if begins_unscored_time:
            selected.append(item)
    return selected + _select_unknown_stages(groups, is_timed_like_stage)


def _select_stages_without_durations(
    groups: AnnotationGroups, context: ReadContext, is_stage_column: bool, end_s: float | None
) -> list[Annotation]:
    """Returns the annotations that are sleep stages or unscored time, for a file that gives only their onsets.

    Each is given a duration of one row, or until the next stage. With `end_s`, the last lasts until that time.
    Unless they come from a table's column of stages, it raises EventMarkersError if they look like event markers.
    """
    row_s = _infer_row_length_s(groups.likely_stages, context.options.row_s)
    steps_s = [min(step_s, EPOCH_S) for step_s in (row_s, context.options.row_s, EPOCH_S, 20) if step_s]
    grid = find_grid(groups.likely_stages, steps_s)
    if not is_stage_column:
        _check_onsets_are_stages(groups, grid)
    if grid is None and not find_grid(groups.likely_stages, [10, 5, 4]):
        context.warnings.append("its stages change on no grid of epochs")

    selected = _select_stage_onsets(groups, grid, lists_only_changes=not row_s, is_stage_column=is_stage_column)
    selected = [annotation._replace(duration_s=0) for annotation in selected]
    context.inferred["rows"] = f"{row_s:g} s each, by their times" if row_s else "each lasting until the next"
    if end_s and selected:
        return _fill_durations(selected, max(EPOCH_S, end_s - max(selected).onset_s), None)
    return _fill_durations(selected, row_s or EPOCH_S, row_s)


def _no_stages_error(unknown: list[Annotation]) -> NoStagesError:
    """Returns the error for a file with no known stage. It names the unknown labels if they are timed like stages."""
    texts = [annotation.text for annotation in unknown]
    labels_repeat = len(texts) >= 4 and len(set(texts)) <= len(texts) / 1.5
    if labels_repeat and find_grid(unknown, [EPOCH_S, 20]):
        return EventMarkersError(unknown_labels_message(texts))
    return NoStagesError("it holds no sleep stages.")


def _drop_absurd_durations(annotations: list[Annotation], context: ReadContext) -> list[Annotation]:
    """Returns the annotations without the durations that are negative or outlast the whole night, if those are few."""
    onsets_s = [item.onset_s for item in annotations]
    if len(annotations) < MIN_ROWS_TO_SPOT_ABSURD:
        return annotations
    longest_s = max(context.recording.end_s, max(onsets_s) - min(onsets_s)) + 3600
    absurd = {item for item in annotations if not 0 <= item.duration_s <= longest_s}
    if not absurd or len(absurd) > max(1, len(annotations) / 50):
        return annotations
    if any(names_scored_stage(item.text, context.options.stage_codes) for item in absurd):
        context.notes.append("a stage has a duration that cannot be, and was taken to last one epoch")
    return [item._replace(duration_s=0) if item in absurd else item for item in annotations]


def annotations_to_bouts(
    annotations: list[Annotation], context: ReadContext, *, is_stage_column: bool = False, end_s: float | None = None
) -> list[Bout]:
    """Returns the onset, duration and stage of each annotation that is a sleep stage, and skips event markers.

    Args:
        annotations: The labels with their times.
        context: The user's options. How the labels were read is recorded here.
        is_stage_column: Whether the labels come from a table's column of stages, which holds no events.
        end_s: When the last stage ends, for a format that gives only the changes of stage.

    Raises:
        NoStagesError: If no annotation is a sleep stage.
        StudyError: If a time is out of range, or a label that is timed like a stage is not understood.
    """
    context.pause_marks_s += find_pause_marks(annotations)
    annotations = _drop_absurd_durations(annotations, context)
    if not all(abs(item.onset_s) < MAX_SPAN_S and 0 <= item.duration_s < MAX_SPAN_S for item in annotations):
        raise StudyError("it has a negative duration, or a time beyond 14 days; are its times in seconds?")
    groups = AnnotationGroups(annotations, context.options.stage_codes)
    if not groups.likely_stages:
        raise _no_stages_error(groups.unknown)
    if _stages_have_durations(groups):
        selected = _select_stages_with_durations(groups, context, is_stage_column)
    else:
        selected = _select_stages_without_durations(groups, context, is_stage_column, end_s)
    stages = parse_labels([annotation.text for annotation in selected], context)
    if len(selected) < len(set(annotations)):
        context.notes.append("markers and events among the stages were passed over")
    return [Bout(item.onset_s, item.duration_s, stage) for item, stage in zip(selected, stages, strict=True)]
