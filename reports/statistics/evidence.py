"""A study's arms, and the comparisons between them."""

import math
from dataclasses import dataclass
from functools import cached_property

from reports.runs import Results, order
from reports.statistics.arms import Arm, make_arms
from reports.statistics.choice import controls_of, method_choices
from reports.statistics.estimates import ALPHA, Estimate, difference, holm


class Evidence:
    """The results, with what several sections need worked out once."""

    def __init__(self, results: Results) -> None:
        self.results, self.facts, self.runs = results, results.facts, results.runs
        self.arms = make_arms(self.runs, self.facts.folds)

    @cached_property
    def choices(self) -> list[Arm]:
        return method_choices(self.runs, self.arms)

    def title(self, method: str) -> str:
        return next((run.title for run in self.runs if run.method == method), method)

    def arms_of(self, method: str) -> list[Arm]:
        return [arm for arm in self.arms.values() if arm.first.method == method and arm.first.role != "control"]

    def base(self, method: str) -> Arm | None:
        return next((arm for arm in self.arms_of(method) if not arm.first.point), None)

    def along(self, method: str, parameter: str) -> list[Arm]:
        """The arms that depart from the base in this parameter alone, in its order."""
        arms = [arm for arm in self.arms_of(method) if arm.first.point.keys() <= {parameter}]
        return sorted(arms, key=lambda arm: order(arm.first.params[parameter]))

    def control_lines(self, arm: Arm | None, group: str) -> list[tuple[str, str, float]]:
        controls = [*controls_of(arm, self.arms), arm.majority()] if arm else []
        return [(c.first.method, c.label, getattr(c, group).score()) for c in controls if getattr(c, group)]

    def contrasts(self, pairs: list[tuple[Arm, Arm]]) -> list["Contrast"]:
        """One family of tests on the test people, corrected together."""
        gaps = [difference(first.test, second.test) for first, second in pairs]
        # A control with one seed has no randomness; any other arm needs two before its noise is known.
        repeated = [all(arm.seeds > 1 or arm.first.method == "band-power" for arm in pair) for pair in pairs]
        p_values = holm([gap.p if enough else math.nan for gap, enough in zip(gaps, repeated, strict=True)])
        return [Contrast(*pair, gap, p) for pair, gap, p in zip(pairs, gaps, p_values, strict=True)]


@dataclass(frozen=True)
class Contrast:
    first: Arm
    second: Arm
    gap: Estimate
    p: float

    @property
    def clear(self) -> bool:
        return self.p < ALPHA

    @property
    def tested(self) -> bool:
        return not math.isnan(self.p)

    @property
    def verdict(self) -> str:
        if not self.tested:
            return "needs more seeds"
        return ("better" if self.gap.value > 0 else "worse") if self.clear else "not distinguishable"
