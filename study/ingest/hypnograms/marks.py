"""Labels with times, from annotations or a table: which are stages, which are markers, and how long each lasts.

The labels that surely are stages set a grid. Any other is judged by where it lies: one that takes an epoch's place on
that grid is a stage, and must be understood; one that lies across the grid, or within a scored epoch, is a marker.
"""

import re
from collections import Counter, defaultdict
from collections.abc import Callable, Iterable
from dataclasses import dataclass

import numpy as np

from study.common.errors import StudyError, some
from study.common.stages import EPOCH_S, IGNORED, UNSCORED, W, called_a_stage, squeeze
from study.ingest.hypnograms.labels import integer_code, is_event, is_terse, not_understood, read_labels, word_stage
from study.ingest.hypnograms.reading import ROW_LENGTHS_S, SLACK_S, Bout, NoStages, Reading
from study.ingest.recordings.source import MAX_SPAN_S, Annotation

SHORT_S = EPOCH_S / 2
#: Of the sure stages, the share that must lie on a grid for it to be theirs.
ON_GRID = 0.8


class Markers(NoStages):
    """Labels that are spelt like stages, and do not lie like them."""


@dataclass(frozen=True)
class Grid:
    step_s: float
    phase_s: float

    @property
    def slack_s(self) -> float:
        return SLACK_S if self.step_s >= SHORT_S else 0.05

    def divides(self, seconds: float) -> bool:
        return abs(seconds - self.step_s * round(seconds / self.step_s)) <= self.slack_s

    def holds(self, mark: Annotation) -> bool:
        return self.divides(mark.onset_s - self.phase_s)


def _find_grid(marks: list[Annotation], steps_s: list[float]) -> Grid | None:
    """The first of `steps_s` on which nearly all of the marks lie."""
    for step_s in steps_s:
        phases = Counter(round(mark.onset_s % step_s, 1) for mark in marks)
        grid = Grid(step_s, phases.most_common(1)[0][0])
        if sum(map(grid.holds, marks)) >= ON_GRID * len(marks):
            return grid
    return None


def _coverage(marks: list[Annotation]) -> Callable[[Annotation], bool]:
    """Tells whether the middle of another mark lies within one of these, which are in order."""
    onsets = np.array([mark.onset_s for mark in marks])
    reach = np.maximum.accumulate(onsets + [mark.duration_s for mark in marks])

    def covered(mark: Annotation) -> bool:
        middle_s = mark.onset_s + max(mark.duration_s / 2, 0.1)
        index = int(np.searchsorted(onsets, middle_s, side="right")) - 1
        return index >= 0 and bool(reach[index] > middle_s)

    return covered


def _by_label(marks: Iterable[Annotation]) -> dict[str, list[Annotation]]:
    found = defaultdict(list)
    for mark in marks:
        found[mark.text].append(mark)
    return found


def _is_passing(label: str) -> bool:
    """Unscored words that are used for brief events too."""
    return is_terse(label) or bool(re.search("art[ie]?f?|mo[uv]|bewe|mvt", squeeze(label)))


class _Sorter:
    def __init__(self, marks: list[Annotation], reading: Reading, trusted: bool) -> None:
        codes, self.reading, self.trusted = reading.told.codes, reading, trusted
        self.numbers = {text: code for text in {m.text for m in marks} if (code := integer_code(text)) is not None}
        self.stage = {text: word_stage(text, codes) for text in {mark.text for mark in marks}}
        self.marks = sorted(
            {m for m in marks if IGNORED not in (self.stage[m.text], codes.get(self.numbers.get(m.text, "")))}
        )
        self.worded = [mark for mark in self.marks if self.stage[mark.text] not in (None, UNSCORED)]
        clear = [mark for mark in self.worded if not is_terse(mark.text) or squeeze(mark.text) in codes]
        self.clear = len(self._stages(clear)) > 1 or any(mark.duration_s >= SHORT_S for mark in clear)
        self.sure = clear if self.clear else sorted(self.worded + [m for m in self.marks if m.text in self.numbers])

        if self.clear:
            stray = self._terse_markers()
            self.marks, self.worded = ([m for m in own if m.text not in stray] for own in (self.marks, self.worded))

    def _terse_markers(self) -> set[str]:
        """Beside stages in words: short labels that stray from their grid, and numbered ones that have a word too."""
        grid, spelt, found = _find_grid(self.sure, [EPOCH_S, 20]), self._stages(self.sure), set()
        for text, marks in _by_label(m for m in self.marks if is_terse(m.text)).items():
            numbered = bool(re.fullmatch(r"s?\d+", squeeze(text))) and self._stages(marks) <= spelt
            astray = grid and 2 * sum(map(grid.holds, marks)) < len(marks)
            if (numbered or astray) and all(m.duration_s < SHORT_S for m in marks) and marks[0] not in self.sure:
                found.add(text)
        return found

    def _stages(self, marks: list[Annotation]) -> set[int]:
        codes, texts = self.reading.told.codes, {mark.text for mark in marks}
        found = (
            codes.get(self.numbers[t], 10 + self.numbers[t]) if t in self.numbers else self.stage[t] for t in texts
        )
        return {stage for stage in found if stage is not None}

    def _like_a_night(self, marks: list[Annotation]) -> bool:
        """Three stages, of which one is wake or a number that is yet to be explained."""
        stages = self._stages(marks)
        return len(stages) >= 3 and (W in stages or max(stages) >= 10)

    def _markers(self, why: str) -> Markers:
        labels = some(sorted({repr(mark.text[:20]) for mark in self.sure}), 5)
        return Markers(f"{labels} {why}, so they were taken for markers and not for stages.")

    def _others(self, in_place: Callable[[Annotation], bool]) -> list[Annotation]:
        """The marks of those numbers and unknown words that mostly take an epoch's place."""
        found = []
        for label, marks in _by_label(
            m for m in self.marks if self.stage[m.text] is None and not is_event(m.text)
        ).items():
            placed = [mark for mark in marks if in_place(mark)]
            if 2 * len(placed) >= len(marks) or (placed and (label in self.numbers or called_a_stage(label))):
                found += placed
        return found

    def lasting(self) -> list[Annotation]:
        """The sure marks that have a duration of their own, if that is how this file gives stages."""
        onsets = {round(mark.onset_s, 1) for mark in self.marks}
        timed = [mark for mark in self.sure if mark.duration_s >= 0.5]
        found = [m for m in timed if m.duration_s >= SHORT_S or round(m.onset_s + m.duration_s, 1) in onsets]
        span_s = self.sure[-1].onset_s - self.sure[0].onset_s
        enough = 2 * len(found) > len(self.sure) or 2 * sum(mark.duration_s for mark in found) > span_s
        return timed if enough else []

    def with_durations(self, timed: list[Annotation]) -> list[Annotation]:
        long = [mark for mark in timed if mark.duration_s >= SHORT_S]
        within_long = _coverage(long)
        timed = [mark for mark in timed if mark.duration_s >= SHORT_S or not within_long(mark)]
        grid = _find_grid(timed, [s for s in reversed(ROW_LENGTHS_S) if s <= EPOCH_S])
        if not (self.clear or self.trusted):
            filled = 2 * sum(m.duration_s for m in timed) > timed[-1].onset_s - timed[0].onset_s
            stimuli = all(re.fullmatch(r"s[1-4]|r", squeeze(mark.text)) for mark in timed)
            if stimuli or not (filled and grid):
                raise self._markers("do not fill a night, epoch by epoch")
        sure, covered = set(timed), _coverage(timed)

        def whole(mark: Annotation) -> bool:
            return grid is None or (grid.holds(mark) and grid.divides(mark.duration_s))

        def in_place(mark: Annotation) -> bool:
            return mark in sure or (mark.duration_s >= 0.5 and whole(mark) and not covered(mark))

        kept = [mark for mark in self.worded if in_place(mark) or (mark.duration_s >= SHORT_S and not covered(mark))]
        kept += [mark for mark in self.worded if not mark.duration_s and whole(mark) and not covered(mark)]
        # An artefact marked within a scored epoch does not unscore it; a movement epoch does.
        kept += [
            mark
            for mark in self.marks
            if self.stage[mark.text] == UNSCORED
            and (not covered(mark) or (whole(mark) and mark.duration_s >= SHORT_S and not is_event(mark.text)))
        ]
        self.reading.inferred["rows"] = "each with its own duration"
        return _until_next(kept + self._others(in_place), EPOCH_S, EPOCH_S)

    def _row_s(self) -> float | None:
        """The step, if there is a row for every epoch and not only where the stage changes."""
        pairs = list(zip(self.sure, self.sure[1:], strict=False))
        steps = Counter(round(b.onset_s - a.onset_s) for a, b in pairs if a.text == b.text)
        for step_s, count in steps.most_common(1):
            if count >= max(2, len(pairs) / 4) and step_s in (*ROW_LENGTHS_S, self.reading.told.row_s):
                return step_s
        return None

    def as_points(self, end_s: float | None) -> list[Annotation]:
        row_s, nightlike = self._row_s(), self._like_a_night(self.sure)
        steps_s = [min(s, EPOCH_S) for s in (row_s, self.reading.told.row_s, EPOCH_S, 20) if s]
        grid = _find_grid(self.sure, steps_s)
        if grid is None and not (self.trusted or (self.clear and nightlike)):
            raise self._markers("lie on no grid of epochs")
        if not (self.clear or self.trusted or nightlike or not all(is_terse(mark.text) for mark in self.sure)):
            raise self._markers("have no durations and too few kinds to be a night's scoring")
        if grid is None and not _find_grid(self.sure, [10, 5, 4]):
            self.reading.doubts.append("its stages change on no grid of epochs")

        def whole(mark: Annotation) -> bool:
            return grid is None or grid.holds(mark)

        kept = [mark for mark in self.worded if whole(mark) or not is_terse(mark.text)]
        taken, longest_s = {round(mark.onset_s) for mark in kept}, max(mark.duration_s for mark in self.sure)

        def in_place(mark: Annotation) -> bool:
            brief = longest_s < mark.duration_s and (grid is None or not grid.divides(max(mark.duration_s, 1)))
            return whole(mark) and not brief and round(mark.onset_s) not in taken

        def is_stage(mark: Annotation) -> bool:
            """In a column of changes that is headed as stages, any word would otherwise inherit the one before."""
            changes = not row_s and not mark.duration_s and (self.trusted or called_a_stage(mark.text))
            return in_place(mark) or (changes and round(mark.onset_s) not in taken)

        unscored = [mark for mark in self.marks if self.stage[mark.text] == UNSCORED]
        kept += [m for m in unscored if (in_place(m) if _is_passing(m.text) else round(m.onset_s) not in taken)]
        points = [mark._replace(duration_s=0) for mark in kept + self._others(is_stage)]
        self.reading.inferred["rows"] = f"{row_s:g} s each, by their times" if row_s else "each lasting until the next"
        last_s = max(EPOCH_S, end_s - max(points).onset_s) if end_s and points else row_s or EPOCH_S
        return _until_next(points, last_s, row_s if not end_s else None)


def _until_next(marks: list[Annotation], last_s: float, most_s: float | None) -> list[Annotation]:
    """Gives a duration to those that have none. Where each epoch has its row, a missing row stays unscored."""
    onsets = sorted({mark.onset_s for mark in marks})
    steps = dict(zip(onsets, [*np.diff(onsets).tolist(), last_s], strict=False))
    if most_s:
        steps = {onset_s: step if step <= most_s + SLACK_S else most_s for onset_s, step in steps.items()}
    return sorted(mark._replace(duration_s=mark.duration_s or steps[mark.onset_s]) for mark in marks)


def read_marks(
    marks: list[Annotation], reading: Reading, *, trusted: bool = False, end_s: float | None = None
) -> list[Bout]:
    """`trusted` marks come from a column that is headed as stages. With `end_s`, the last stage lasts until then."""
    if not all(abs(mark.onset_s) < MAX_SPAN_S and 0 <= mark.duration_s < MAX_SPAN_S for mark in marks):
        raise StudyError("it has a negative duration, or a time beyond 14 days; are its times in seconds?")
    sorter = _Sorter(marks, reading, trusted)
    if not sorter.sure:
        words = [m for m in sorter.marks if sorter.stage[m.text] is None and not is_event(m.text)]
        if len(words) >= 4 and len({m.text for m in words}) <= len(words) / 1.5 and _find_grid(words, [EPOCH_S, 20]):
            raise Markers(not_understood(mark.text for mark in words))
        raise NoStages("it holds no sleep stages.")
    timed = sorter.lasting()
    kept = sorter.with_durations(timed) if timed else sorter.as_points(end_s)
    stages = read_labels([mark.text for mark in kept], reading)
    if len(kept) < len(set(marks)):
        reading.notes.append("markers and events among the stages were passed over")
    return [Bout(mark.onset_s, mark.duration_s, stage) for mark, stage in zip(kept, stages, strict=True)]
