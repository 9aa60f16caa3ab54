"""Scores along one parameter, and whether it moves them."""

import math
from collections import defaultdict
from dataclasses import dataclass
from itertools import combinations, pairwise
from typing import Any

import numpy as np

from reports.runs import order
from reports.statistics.arms import Arm
from reports.statistics.estimates import ALPHA, Estimate, Sample, aligned, combine, critical, difference, mean
from reports.statistics.evidence import Evidence

#: Beyond this many levels, each is set only against this many of the highest and lowest.
MAX_LEVELS = 40


@dataclass
class Curve:
    """At each level, the arms that are averaged: one, or in a grid one for each setting of the others."""

    method: str
    parameter: str
    levels: dict[Any, list[Arm]]

    def samples(self, group: str) -> list[Sample]:
        return aligned([mean([getattr(arm, group).sample for arm in arms]) for arms in self.levels.values()])

    def slices(self, group: str) -> list[list[Sample]]:
        """The levels at each setting of the other parameters."""
        return [
            aligned([getattr(arm, group).sample for arm in arms]) for arms in zip(*self.levels.values(), strict=True)
        ]


def _curve(evidence: Evidence, method: str, parameter: str) -> Curve:
    arms = evidence.arms_of(method) if evidence.facts.plan == "grid" else evidence.along(method, parameter)
    cells: dict[Any, dict[str, Arm]] = defaultdict(dict)
    for arm in sorted(arms, key=lambda arm: order(arm.first.params[parameter])):
        others = repr({name: value for name, value in arm.first.point.items() if name != parameter})
        cells[arm.first.params[parameter]][others] = arm
    # Averaging over different neighbours at different levels would pass their effect off as this one's.
    everywhere = sorted(set.intersection(*(set(cell) for cell in cells.values()))) if cells else []
    levels = {level: [cell[others] for others in everywhere] for level, cell in cells.items()}
    return Curve(method, parameter, levels if everywhere else {})


def parameter_curves(evidence: Evidence) -> list[Curve]:
    """One for each varied parameter that has two levels to compare."""
    curves = [_curve(evidence, method, name) for method, axes in evidence.facts.axes.items() for name in axes]
    return [curve for curve in curves if len(curve.levels) > 1]


@dataclass(frozen=True)
class Effect:
    """The range of the levels' means. Each pair of levels is tested on its own noise, with Bonferroni's correction."""

    size: Estimate
    p: float
    #: The best level minus the worst.
    widest: Sample
    pairs: int
    #: For each level, whether it was tested, and no other is shown to be better.
    as_good: tuple[bool, ...]


def measure_effect(levels: list[Sample], alpha: float = ALPHA) -> Effect:
    ranked, pairs = np.argsort([-level.value for level in levels]).tolist(), math.comb(len(levels), 2)
    ends = ranked if len(ranked) <= MAX_LEVELS else ranked[: MAX_LEVELS // 2] + ranked[-MAX_LEVELS // 2 :]
    gaps = {(a, b): difference(levels[a], levels[b]) for a, b in combinations(ends, 2)}
    gaps |= {(ranked[0], b): difference(levels[ranked[0]], levels[b]) for b in set(ranked) - set(ends)}
    widest, tested = gaps[ranked[0], ranked[-1]], {pair: gap for pair, gap in gaps.items() if gap.complete}
    size = Estimate(levels[ranked[0]].value - levels[ranked[-1]].value)
    if not tested:
        return Effect(size, math.nan, widest, pairs, (True,) * len(levels))
    lows = {pair: gap.estimate(alpha / pairs).low for pair, gap in tested.items()}
    # The range is below a bound only if every pair is, so that end needs no correction.
    reach = [abs(gap.value) + critical(gap.parts, alpha)[0] for gap in tested.values()]
    high = max(*reach, size.value) if len(tested) == len(gaps) else 1
    size = Estimate(size.value, min(max(lows.values()), size.value), float(high)).clipped(0, max(1, size.value))
    beaten = {worse for (_, worse), low in lows.items() if low > 0}
    p = min(1, pairs * min(gap.p for gap in tested.values()))
    return Effect(
        size, p, widest, pairs, tuple(i not in beaten and level.knows_seeds for i, level in enumerate(levels))
    )


def bands(levels: list[Sample]) -> list[Estimate]:
    """For comparing levels by eye: one width for all, without what seeds and people add to every level alike.

    These are Loftus and Masson's within-subject intervals. With one person they are over seeds alone.
    """
    centre = mean(levels)
    departures = [combine([(1, level), (-1, centre)]) for level in levels]
    if len(levels) < 2 or not all(one.knows_seeds for one in departures):
        return [Estimate(level.value) for level in levels]
    spare = len(levels) - 1
    pooled = [
        (sum(one.parts[kind][0] for one in departures) / spare, departures[0].parts[kind][1] * spare) for kind in (0, 1)
    ]
    reach = float(critical(pooled, ALPHA)[0])
    return [Estimate(level.value, level.value - reach, level.value + reach) for level in levels]


def crossings(fractions: list[float], gaps: list[float]) -> list[float]:
    """Where the gap changes sign, interpolated on the logarithm of the fraction."""
    steps = pairwise(zip(fractions, gaps, strict=True))
    return [
        low * (high / low) ** (before / (before - after))
        for (low, before), (high, after) in steps
        if (before > 0) != (after > 0)
    ]


def label_amounts(evidence: Evidence, method: str) -> list[Arm]:
    """By rising amount of labels. Shares that came to the same labels count once."""
    found: dict[object, Arm] = {}
    for arm in evidence.along(method, "label_fraction"):
        epochs = tuple(sorted((run.seed, run.fold, run.labelled_epochs) for run in arm.runs))
        found.setdefault(epochs if arm.first.labelled_epochs and not arm.failures else arm, arm)
    return list(found.values())
