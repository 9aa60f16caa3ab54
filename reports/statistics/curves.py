"""Scores along one parameter."""

from collections import defaultdict
from dataclasses import dataclass
from itertools import pairwise
from typing import Any

import numpy as np

from reports.runs import order
from reports.statistics.arms import Arm
from reports.statistics.evidence import Evidence


@dataclass
class Curve:
    """At each level, the arms that are averaged: one, or in a grid one for each setting of the others."""

    method: str
    parameter: str
    levels: dict[Any, list[Arm]]

    def scores(self, group: str) -> list[np.ndarray]:
        found = []
        for arms in self.levels.values():
            by_seed = [dict(zip(arm.test.seeds, getattr(arm, group).by_seed(), strict=True)) for arm in arms]
            found.append(np.array([np.mean([scores[seed] for scores in by_seed]) for seed in _shared_seeds(arms)]))
        return found


def _shared_seeds(arms: list[Arm]) -> list[int]:
    return sorted(set.intersection(*(set(arm.test.seeds) for arm in arms)))


def _curve(evidence: Evidence, method: str, parameter: str) -> Curve:
    arms = evidence.arms_of(method) if evidence.facts.plan == "grid" else evidence.along(method, parameter)
    cells: dict[Any, dict[str, Arm]] = defaultdict(dict)
    for arm in sorted(arms, key=lambda arm: order(arm.first.params[parameter])):
        others = repr({name: value for name, value in arm.first.params.items() if name != parameter})
        cells[arm.first.params[parameter]][others] = arm
    # Averaging over different neighbours at different levels would pass their effect off as this one's.
    everywhere = sorted(set.intersection(*(set(cell) for cell in cells.values()))) if cells else []
    levels = {level: [cell[others] for others in everywhere] for level, cell in cells.items()}
    return Curve(method, parameter, {level: arms for level, arms in levels.items() if arms and _shared_seeds(arms)})


def parameter_curves(evidence: Evidence) -> list[Curve]:
    """One for each varied parameter that has two levels to compare."""
    curves = [_curve(evidence, method, name) for method, axes in evidence.facts.axes.items() for name in axes]
    return [curve for curve in curves if len(curve.levels) > 1]


def crossings(fractions: list[float], gaps: list[float]) -> list[float]:
    """Where the gap changes sign, interpolated on the logarithm of the fraction."""
    steps = pairwise(zip(fractions, gaps, strict=True))
    return [
        low * (high / low) ** (before / (before - after))
        for (low, before), (high, after) in steps
        if (before > 0) != (after > 0)
    ]
