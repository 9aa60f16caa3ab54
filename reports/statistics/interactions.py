"""Tests whether, in a grid, the effect of one parameter depends on the value of another."""

import math
from collections import defaultdict
from dataclasses import dataclass
from itertools import combinations
from typing import Any

import numpy as np

from reports.formatting import value_sort_key
from reports.statistics.arms import Arm
from reports.statistics.effects import Effect, measure_effect
from reports.statistics.estimates import Estimate
from reports.statistics.jackknife import JackknifeStatistic, difference, mean, on_shared_seeds

#: Of a second parameter with more values than this, only so many, evenly spaced, are compared.
MAX_COLUMNS = 8


@dataclass(frozen=True)
class TwoWayTable:
    """A grid's arms by the values of two parameters.

    Attributes:
        parameters: The names of the rows' parameter and of the columns'. The rows' has at least as many values.
        rows: The values of the first.
        columns: The values of the second.
        cells: By row value and column value, one arm for each setting of the grid's other parameters.
    """

    parameters: tuple[str, str]
    rows: list[Any]
    columns: list[Any]
    cells: dict[tuple[Any, Any], list[Arm]]

    def scores(self, group: str, other_setting: int | None = None) -> list[list[JackknifeStatistic]]:
        """Returns each column's scores by row: averaged over the other parameters, or at one setting of them."""
        chosen = slice(None) if other_setting is None else slice(other_setting, other_setting + 1)
        keys = [(row, column) for column in self.columns for row in self.rows]
        flat = on_shared_seeds(
            [mean([getattr(arm, group).statistic for arm in self.cells[key][chosen]]) for key in keys]
        )
        return [flat[start : start + len(self.rows)] for start in range(0, len(flat), len(self.rows))]


def two_way_table(arms: list[Arm], first: str, second: str) -> TwoWayTable | None:
    """Arranges a grid's arms by two parameters. Returns None unless both vary, and every cell has a result."""
    values = {
        name: sorted({arm.first_run.params[name] for arm in arms}, key=value_sort_key) for name in (first, second)
    }
    if len(values[first]) < len(values[second]):
        first, second = second, first
    cells: dict[tuple[Any, Any], dict[str, Arm]] = defaultdict(dict)
    for arm in arms:
        run = arm.first_run
        other_setting = repr({name: value for name, value in run.overrides.items() if name not in values})
        cells[run.params[first], run.params[second]][other_setting] = arm
    if len(values[second]) < 2 or len(cells) < len(values[first]) * len(values[second]):
        return None
    shared = sorted(set.intersection(*map(set, cells.values())))
    if not shared:
        return None
    by_key = {key: [cell[setting] for setting in shared] for key, cell in cells.items()}
    return TwoWayTable((first, second), values[first], values[second], by_key)


def measure_interaction(columns: list[list[JackknifeStatistic]], alpha: float) -> Effect:
    """Tests a two-way table of scores for an interaction, by paired t-tests with Bonferroni's correction.

    Each test is of a difference of differences: how much more one row leads another in one column than in another.

    Args:
        columns: For each value of one parameter, the score at each value of the other.
        alpha: The two-sided significance level.

    Returns:
        An effect whose size is the largest such difference of differences.
    """
    compared = sorted({round(index) for index in np.linspace(0, len(columns) - 1, min(len(columns), MAX_COLUMNS))})
    pairs = list(combinations(compared, 2))
    gains = [[difference(a, b) for a, b in zip(columns[i], columns[j], strict=True)] for i, j in pairs]
    corrected = [measure_effect(gain, alpha / len(pairs)) for gain in gains]
    largest = max(corrected, key=lambda effect: effect.size.value)
    if any(math.isnan(effect.p_value) for effect in corrected):
        return Effect(Estimate(largest.size.value), math.nan, largest.best_minus_worst, largest.pair_count, ())
    # The size is below a bound only if every pair's is, so the upper end needs no correction.
    high = max(measure_effect(gain, alpha).size.high for gain in gains) if len(compared) == len(columns) else 1
    size = Estimate(largest.size.value, max(effect.size.low for effect in corrected), high)
    p_value = min(1, len(pairs) * min(effect.p_value for effect in corrected))
    return Effect(size, p_value, largest.best_minus_worst, largest.pair_count * len(pairs), ())


def best_value_changes(columns: list[list[JackknifeStatistic]], alpha: float) -> tuple[int, int] | None:
    """Returns two columns that are shown to have different best rows, or None if no two are.

    That is so if every row is shown to be beaten in one of the two. The columns share the significance level.
    """
    not_beaten = [np.array(measure_effect(column, alpha / len(columns)).not_beaten) for column in columns]
    for i, j in combinations(range(len(columns)), 2):
        if not_beaten[i].any() and not_beaten[j].any() and not (not_beaten[i] & not_beaten[j]).any():
            return i, j
    return None
