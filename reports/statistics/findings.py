"""Defines a finding: one thing that a study says, as data. Pages, the terminal and MLflow only put it into words."""

import math
from dataclasses import astuple, dataclass, field, replace
from typing import Literal

from reports.statistics.arms import Arm
from reports.statistics.data_drawn import Shortfall
from reports.statistics.effects import Effect, ParameterCurve
from reports.statistics.estimates import Estimate
from reports.statistics.interactions import TwoWayTable
from reports.statistics.jackknife import JackknifeStatistic, difference, weighted_sum
from reports.statistics.predictions import TargetPredictions
from reports.statistics.sample_size import ExtraSamples

Topic = Literal[
    "score",  # of one arm
    "stage",  # one arm's F1 of one stage
    "start",  # a trained network against the same network before training
    "control",  # a method against its strongest control
    "addition",  # hand features with an embedding against hand features alone
    "methods",  # one method against another
    "difference",  # any one arm against another
    "probe",  # a method against another, or against hand features, under one of several probes
    "tuning",  # a search's winner against the base setting
    "ablation",  # a method without one of its parts against the whole method
    "scratch",  # pretraining against supervised training from scratch
    "size",  # the largest size of a scale study against the smallest
    "effect",  # of one parameter
    "interaction",  # whether one parameter's effect depends on another
    "doubling",  # the largest run of a scaling-law study against that with less of one axis
    "breadth",  # more people against more hours from each, at equal data
    "forecast",  # of the gain from doubling the largest size
    "chance",  # a method against guessing a target
    "demographics",  # a method against predicting a target from age and sex
    "drop",  # a method on another cohort against itself on the study's test people
]
#: Why a question can have no verdict, whatever its figures are.
Obstacle = Literal[
    "incomplete",
    "failed control",
    "failed runs",
    "unequal scaling",
    "unequal labels",
    "no law",
    "never right",
    "data not drawn",
    "data not counted",
]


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
    #: The parameter that an effect, a size, a doubling or a forecast is about.
    parameter: str = ""
    curve: ParameterCurve | None = None
    effect: Effect | None = None
    #: For an interaction: the arms by both parameters, and two columns that are shown to have different best rows.
    table: TwoWayTable | None = None
    best_changes_between: tuple[int, int] | None = None
    #: For a finding about the strongest control, all the controls.
    controls: list[Arm] = field(default_factory=list)
    obstacle: Obstacle | None = None
    #: For a question about an amount of data: how its runs fell short of drawing theirs, if they did.
    shortfall: Shortfall | None = None
    #: A difference takes only the seeds and people that both arms have. Their scores on those, if they have others.
    paired_scores: tuple[float, float] | None = None
    #: Whether it is about another metric than the study's own, or another cohort.
    is_further: bool = False
    #: Whether its plan varies sizes, so that a method stands for its largest.
    in_study_of_sizes: bool = False
    #: Whether it rests on a method whose training went wrong, which should be mended before seeds or people are added.
    has_training_problem: bool = False

    @classmethod
    def of_score(cls, arm: Arm, estimate: Estimate | None = None) -> "Finding":
        """Returns the finding of an arm's test score. By default its interval comes from the arm's own runs."""
        return cls("score", arm.first_run.method, arm.label, estimate or arm.test.estimate(), [arm])

    @property
    def metric(self) -> str:
        """The metric that it is about."""
        return self.arms[0].metric

    @property
    def other_cohort(self) -> str | None:
        """The name of the cohort of `--test-data` that it is about, if it is about one."""
        return None if self.arms[0].test_group == "test" else self.arms[0].test_group

    @property
    def is_cross_validated(self) -> bool:
        """Whether it is about a target that was scored by cross-validation, and so not on one group of the split."""
        scores = getattr(self.arms[0], self.group)
        return isinstance(scores, TargetPredictions) and scores.cross_validated

    @property
    def error_unit(self) -> float | None:
        """If its metric is a mean absolute error, the error that a score of 1 removes, and else None."""
        scores = getattr(self.arms[0], self.group)
        return scores.error_of_guessing if isinstance(scores, TargetPredictions) and not scores.is_class else None

    @property
    def reported(self) -> Estimate:
        """Its estimate as users read it. One about a mean absolute error is in the target's own unit."""
        unit = self.error_unit
        if unit is None:
            return self.estimate
        value, low, high = (unit * number for number in astuple(self.estimate))
        if self.kind in ("effect", "interaction"):
            return Estimate(value, low, high)
        origin = unit if self.kind == "score" else 0
        return Estimate(origin - value, origin - high, origin - low)

    @property
    def over_people(self) -> Estimate | None:
        """For a score or a difference of one seed, its estimate with an interval over people alone, if it has one."""
        if self.estimate.has_interval or self.kind not in ("score", "difference") or self.error_unit:
            return None
        if self.kind == "score":
            estimate = self.arms[0].estimate_over_people()
        elif len(self.arms) == 2 and self.arms[0].test.people == self.arms[1].test.people:
            estimate = difference(*(arm.statistic_over_people for arm in self.arms)).estimate_over_units()
        else:
            return None
        return estimate if estimate.has_interval and math.isclose(estimate.value, self.estimate.value) else None

    @property
    def all_arms(self) -> list[Arm]:
        """Every arm that it rests on."""
        return list(dict.fromkeys([*self.arms, *self.controls]))

    @property
    def failure_count(self) -> int:
        """The number of runs that diverged or collapsed, in all the arms that it rests on."""
        return sum(arm.failure_count for arm in self.all_arms)

    @property
    def obstacle_from_shortfall(self) -> Obstacle | None:
        """Why its `shortfall` forbids its provisional verdict. A difference between amounts that did differ stands."""
        if not self.shortfall or (self.verdict == "yes" and self.shortfall.still_differ):
            return None
        return "data not drawn" if self.shortfall.drawn else "data not counted"

    @property
    def kind(self) -> str:
        """What it estimates. Every comparison of two arms is a `difference`."""
        if self.topic == "stage":
            return "score"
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


def against_strongest(comparisons: list[Finding]) -> Finding:
    """Returns the one of an arm's comparisons with its controls in which the control does best.

    To beat the strongest control is to beat every one, so the p-value is then the largest of all (an
    intersection-union test). To lose to it is to lose to any one of several, which takes Bonferroni's correction.
    """
    strongest = min(comparisons, key=lambda comparison: comparison.estimate.value)
    p_value = strongest.p_value
    if not math.isnan(p_value):
        p_values = [comparison.p_value for comparison in comparisons if not math.isnan(comparison.p_value)]
        p_value = max(p_values) if strongest.estimate.value > 0 else p_value * len(comparisons)
    return replace(strongest, p_value=p_value, controls=[comparison.arms[1] for comparison in comparisons])
