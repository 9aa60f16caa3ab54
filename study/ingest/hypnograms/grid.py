"""Finds the regular grid of scoring epochs on which annotations begin."""

from collections import Counter
from dataclasses import dataclass

from study.common.stages import EPOCH_S
from study.ingest.hypnograms.hypnogram import TOLERANCE_S
from study.ingest.recordings.recording import Annotation

HALF_EPOCH_S = EPOCH_S / 2
#: The share of the annotations that must begin on a grid for it to count as their grid.
MIN_SHARE_ON_GRID = 0.8


@dataclass(frozen=True)
class Grid:
    """Stands for the evenly spaced times `phase_s` + n × `step_s`, at which scoring epochs begin."""

    step_s: float
    phase_s: float

    def is_whole_steps(self, seconds: float) -> bool:
        """Returns whether a length of time is a whole number of the grid's steps, apart from rounding."""
        tolerance_s = TOLERANCE_S if self.step_s >= HALF_EPOCH_S else 0.05
        return abs(seconds - self.step_s * round(seconds / self.step_s)) <= tolerance_s

    def contains_onset(self, annotation: Annotation) -> bool:
        """Returns whether an annotation begins at one of the grid's times, apart from rounding."""
        return self.is_whole_steps(annotation.onset_s - self.phase_s)


def find_grid(annotations: list[Annotation], steps_s: list[float]) -> Grid | None:
    """Returns a grid with the first of `steps_s` at which nearly all annotations begin on it, or None."""
    for step_s in steps_s:
        phases = Counter(round(annotation.onset_s % step_s, 1) for annotation in annotations)
        grid = Grid(step_s, phases.most_common(1)[0][0])
        if sum(map(grid.contains_onset, annotations)) >= MIN_SHARE_ON_GRID * len(annotations):
            return grid
    return None
