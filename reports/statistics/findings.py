"""Defines a finding: one thing that a study says, as data. Pages, the terminal and MLflow only put it into words."""

import math
from dataclasses import dataclass, field
from typing import Literal

from reports.statistics.arms import Arm
from reports.statistics.effects import Effect, ParameterCurve
from reports.statistics.estimates import Estimate
from reports.statistics.interactions import TwoWayTable
from reports.statistics.jackknife import JackknifeStatistic, difference, weighted_sum
from reports.statistics.sample_size import ExtraSamples

Topic = Literal[
    "score",  # of one arm
    "start",  # a trained network against the same network before training
    "control",  # a method against its strongest control
    "addition",  # hand features with an embedding against hand features alone
    "methods",  # one method against another
    "tuning",  # a search's winner against the base setting
    "ablation",  # a method without one of its parts against the whole method
    "scratch",  # pretraining against supervised training from scratch
    "size",  # the largest size of a scale study against the smallest
    "effect",  # of one parameter
    "interaction",  # whether one parameter's effect depends on another
    "doubling",  # the largest run of a scaling-law study against that with less of one axis
    "breadth",  # more people against more hours from each, at equal data
    "forecast",  # of the gain from doubling the largest size
]
#: Why a question can have no verdict, whatever its figures are.
Obstacle = Literal["incomplete", "failed control", "failed runs", "unequal scaling", "unequal labels", "no law"]


@dataclass
class Finding:
    """An estimate of a score, a difference, an effect, an interaction or a forecast, with its verdict if it has one."""

    topic: Topic
    method: str
    #: The arm, the pair of arms or the parameter, in words.
    about: str
    estimate: Estimate
    #: The one arm of a score, the two of a difference, or all those along a parameter.
    arms: list[Arm] = field(default_factory=list)
    p_value: float = math.nan
    verdict: Literal["yes", "no", "undecided"] | None = None
    #: What would settle it, if it is undecided.
    needs: ExtraSamples | None = None
    #: The people whose scores it rests on: `test` or `validation`.
    group: str = "test"
    #: The difference whose test decides it.
    contrast: JackknifeStatistic | None = None
    #: The number of comparisons that this one was the best of, for Bonferroni's correction.
    comparisons: int = 1
    curve: ParameterCurve | None = None
    effect: Effect | None = None
    #: For an interaction: the arms by both parameters, and two columns that are shown to have different best rows.
    table: TwoWayTable | None = None
    best_changes_between: tuple[int, int] | None = None
    #: For a finding about the strongest control, all the controls.
    controls: list[Arm] = field(default_factory=list)
    obstacle: Obstacle | None = None
    #: A difference takes only the seeds and people that both arms have. Their scores on those, if they have others.
    paired_scores: tuple[float, float] | None = None

    @property
    def all_arms(self) -> list[Arm]:
        """Every arm that it rests on."""
        return list(dict.fromkeys([*self.arms, *self.controls]))

    @property
    def failure_count(self) -> int:
        """The number of runs that diverged or collapsed, in all the arms that it rests on."""
        return sum(arm.failure_count for arm in self.all_arms)

    @property
    def kind(self) -> str:
        """Its kind in `findings.csv`, where every comparison of two arms is a `difference`."""
        return self.topic if self.topic in ("score", "effect", "interaction", "forecast") else "difference"


def compare(
    topic: Topic,
    first: Arm,
    second: Arm,
    alpha: float,
    comparisons: int = 1,
    scores: tuple[JackknifeStatistic, JackknifeStatistic] | None = None,
) -> Finding:
    """Estimates the first arm's test score minus the second's, by a t-test that is paired by seed and person.

    Args:
        topic: What the comparison is about.
        first: One arm.
        second: The arm that it is compared with.
        alpha: The two-sided significance level.
        comparisons: The number of pairs that these arms were selected from, on the same seeds. The interval and the
            p-value get Bonferroni's correction for it.
        scores: The two test scores, for arms that first had to be restricted to the same people.

    Returns:
        The finding, as yet without a verdict.
    """
    first_score, second_score = scores or (first.test.statistic, second.test.statistic)
    contrast = difference(first_score, second_score)
    largest_possible = 1 - first.test.lowest_possible_score
    finding = Finding(
        topic,
        first.first_run.method,
        about=f"{first.label} vs {second.label}",
        estimate=contrast.estimate(alpha / comparisons).clipped(-largest_possible, largest_possible),
        arms=[first, second],
        p_value=contrast.p_value * comparisons,
        contrast=contrast,
        comparisons=comparisons,
    )
    if abs(contrast.value - (first.test.score() - second.test.score())) > 1e-9:
        first_on_shared_seeds = weighted_sum([(1, first_score), (0, second_score)]).value
        finding.paired_scores = first_on_shared_seeds, first_on_shared_seeds - contrast.value
    return finding
