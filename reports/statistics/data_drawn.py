"""Tells whether runs that were given different amounts of data really trained on different amounts.

A short run draws only some of its people and epochs. Two that were given 3,000 and 6,000 people may both draw 2,400.
"""

import math
from typing import NamedTuple

import numpy as np

from reports.statistics.arms import Arm

#: By the parameter that sets an amount of data, the fields of a run with what it was given, with what it drew, and with
#: the steps in which it would draw all.
DATA_AXES = {
    "pretext_subjects": ("subjects_given", "subjects_seen", "steps_for_all_subjects"),
    "pretext_hours": ("epochs_given", "unique_epochs", "steps_for_all_epochs"),
}
#: Two amounts of data are equal if they are within this factor of each other.
EQUAL_DATA = 1.2
#: Two settings differ as they are said to if what they drew differs by this share of what they were given.
MIN_SHARE_DRAWN = 0.75


class Shortfall(NamedTuple):
    """By how much the larger of two settings failed to draw its data. `drawn` is 0 if it was not recorded."""

    parameter: str
    given: float
    drawn: float
    drawn_by_smaller: float
    steps: float
    steps_needed: int

    @property
    def still_differ(self) -> bool:
        """Whether the two drew different amounts all the same."""
        return self.drawn > EQUAL_DATA * self.drawn_by_smaller > 0


def round_up(steps: float) -> int:
    """Returns a number of steps, rounded up to two significant digits."""
    unit = 10 ** max(0, len(str(math.ceil(steps))) - 2)
    return int(unit * math.ceil(steps / unit))


def _mean(arm: Arm, field: str) -> float:
    """Returns the mean of a field over an arm's finished runs, or 0 if any lacks it."""
    values = [getattr(run, field) for run in arm.finished_runs]
    return float(np.mean(values)) if values and all(values) else 0.0


def shortfall(arms: list[Arm], parameter: str) -> Shortfall | None:
    """Returns how the arms with the most and the least of a parameter failed to differ in data, if they did fail."""
    trained = [arm for arm in arms if _mean(arm, "epochs_given")]
    if parameter not in DATA_AXES or len(trained) < 2:
        return None
    smaller, *_, larger = sorted(trained, key=lambda arm: arm.first_run.params[parameter] or math.inf)
    if _mean(larger, "unique_epochs") == _mean(larger, "epochs_given"):
        return None
    given, drawn, needed = ([_mean(arm, field) for arm in (larger, smaller)] for field in DATA_AXES[parameter])
    if all(drawn) and drawn[0] - drawn[1] >= MIN_SHARE_DRAWN * (given[0] - given[1]):
        return None
    is_counted = all(drawn) and needed[0]
    return Shortfall(
        parameter, given[0], drawn[0] if is_counted else 0, drawn[1], _mean(larger, "steps"), round_up(needed[0])
    )
