"""Everything that a study says, as data. Pages, the terminal and MLflow only word it."""

import math
from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from itertools import combinations
from typing import Literal

from reports.runs import Facts
from reports.statistics.advice import Needs, advise
from reports.statistics.arms import Arm
from reports.statistics.curves import Curve, Effect, label_amounts, measure_effect, parameter_curves
from reports.statistics.estimates import ALPHA, Estimate, Sample, combine, difference, holm
from reports.statistics.evidence import Evidence
from reports.statistics.scaling import forecast

Topic = Literal[
    "score", "start", "control", "addition", "methods", "tuning", "ablation", "scratch", "size", "effect", "forecast"
]
#: Why a question can have no verdict, whatever its figures are.
Obstacle = Literal["incomplete", "failed control", "failed runs", "unequal scaling", "unequal labels"]


@dataclass
class Finding:
    topic: Topic
    method: str
    about: str
    estimate: Estimate
    #: The one arm of a score, the two of a difference, or all those along a parameter.
    arms: list[Arm] = field(default_factory=list)
    p: float = math.nan
    verdict: Literal["yes", "no", "undecided"] | None = None
    needs: Needs | None = None
    #: Whose scores it rests on.
    group: str = "test"
    #: The contrast that decides it, and how many like it had the same chance to.
    gap: Sample | None = None
    tries: int = 1
    curve: Curve | None = None
    effect: Effect | None = None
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
    def failures(self) -> int:
        return sum(arm.failures for arm in self.all_arms)

    @property
    def kind(self) -> str:
        return self.topic if self.topic in ("score", "effect", "forecast") else "difference"


def compare(
    topic: Topic, first: Arm, second: Arm, alpha: float, tries: int = 1, samples: tuple[Sample, Sample] | None = None
) -> Finding:
    """A setting that was chosen from several, on these seeds, is tested as if all of them had been.

    `samples` are their scores, for arms that must first be brought onto the same people.
    """
    samples = samples or (first.test.sample, second.test.sample)
    gap, most = difference(*samples), 1 - first.test.lowest
    estimate, about = gap.estimate(alpha / tries).clipped(-most, most), f"{first.label} vs {second.label}"
    finding = Finding(topic, first.first.method, about, estimate, [first, second], gap.p * tries, gap=gap, tries=tries)
    if abs(gap.value - (first.test.score() - second.test.score())) > 1e-9:
        paired_first = combine([(1, samples[0]), (0, samples[1])]).value
        finding.paired_scores = paired_first, paired_first - gap.value
    return finding


def _against_controls(evidence: Evidence, arm: Arm) -> Iterator[Finding]:
    controls, tries = evidence.controls_of(arm), evidence.candidates(arm)
    controls.pop("supervised", None)  # the label study's own question
    start = controls.get("random-start")
    if start:
        yield compare("start", arm, start, evidence.alpha, tries)
    rivals = [compare("control", arm, other, evidence.alpha, tries) for other in dict.fromkeys(controls.values())]
    strongest = min(rivals, key=lambda rival: rival.estimate.value, default=None)
    if strongest and strongest.arms[1] is not start:
        # To beat the strongest is to beat every one; to lose to it is to lose to any one of several.
        p_values = [rival.p for rival in rivals if not math.isnan(rival.p)]
        if not math.isnan(strongest.p):
            strongest.p = max(p_values) if strongest.estimate.value > 0 else strongest.p * len(rivals)
        yield replace(strongest, controls=[rival.arms[1] for rival in rivals])
    together = arm.with_hand_features()
    if together and "hand-features" in controls:
        addition = compare("addition", together, controls["hand-features"], evidence.alpha, tries)
        yield replace(addition, about=f"{arm.label} with hand features vs {controls['hand-features'].label}")


def _effects(evidence: Evidence) -> Iterator[Finding]:
    """On validation, since a range of good values is a choice. Under folds everyone validates and is tested."""
    for curve in parameter_curves(evidence):
        arms = [arm for own in curve.levels.values() for arm in own]
        group = "validation" if evidence.facts.folds == 1 and all(arm.validation for arm in arms) else "test"
        effect = measure_effect(curve.samples(group), evidence.alpha)
        found = Finding("effect", curve.method, curve.parameter, effect.size, arms, effect.p, group=group)
        if effect.size.high < evidence.facts.negligible:  # an average can hide effects that cancel
            highest = max(measure_effect(levels, evidence.alpha).size.high for levels in curve.slices(group))
            found.estimate = replace(effect.size, high=max(effect.size.high, highest))
        yield replace(found, gap=effect.widest, tries=effect.pairs, curve=curve, effect=effect)


def _scale(evidence: Evidence, method: str) -> Iterator[Finding]:
    for parameter in evidence.facts.axes.get(method, {}):
        arms = [arm for arm in evidence.along(method, parameter) if arm.first.params[parameter] is not None]
        if len(arms) > 1:
            curve = Curve(method, parameter, {arm.first.params[parameter]: [arm] for arm in arms})
            yield replace(compare("size", arms[-1], arms[0], evidence.alpha), curve=curve)
            found = Finding("forecast", method, parameter, Estimate(math.nan), arms, curve=curve)
            if not evidence.can_judge:
                found.obstacle = "incomplete"
            elif found.failures:
                found.obstacle = "failed runs"
            else:
                found.estimate = forecast(list(curve.levels), curve.samples("test"), evidence.alpha)
            yield found


def _of_the_plan(evidence: Evidence, method: str) -> Iterator[Finding]:
    plan, base, alpha = evidence.facts.plan, evidence.base(method), evidence.alpha
    if plan == "scale":
        yield from _scale(evidence, method)
    elif plan == "labels":
        pairs = ((arm, evidence.controls_of(arm).get("supervised")) for arm in label_amounts(evidence, method))
        yield from (compare("scratch", arm, scratch, alpha) for arm, scratch in pairs if scratch)
    elif plan == "ablation" and base:
        yield from (compare("ablation", arm, base, alpha) for arm in evidence.arms_of(method) if arm is not base)
    elif plan == "search" and base:
        tuned = (arm for arm in evidence.featured if arm.first.method == method and arm is not base)
        yield from (compare("tuning", arm, base, alpha) for arm in tuned)


def _obstacle_of_failures(question: Finding) -> Obstacle | None:
    """A failure counts against its setting. It never makes two settings equal, and never makes a control easy."""
    if not question.failures:
        return None
    ahead = question.estimate.value > 0
    shown_worse = question.verdict == "yes" and not ahead
    if any(arm.failures for arm in question.all_arms if arm.first.role == "control") and not shown_worse:
        return "failed control"
    if question.verdict == "no" or not any(arm.finished for arm in question.arms):
        return "failed runs"
    if question.verdict == "yes" and question.kind == "difference":
        better, worse = question.arms if ahead else reversed(question.arms)
        if better.failures and worse.test.score() <= worse.majority().test.score():  # failing was an advantage
            return "failed runs"
    return None


def _obstacle_of_inequality(question: Finding, facts: Facts) -> Obstacle | None:
    """Finds the unequal comparisons that studies of formats 1 and 2 can hold."""
    for arm in question.arms:
        had_every_label = arm.first.method == "supervised-pretext" and not facts.pretext_cohort
        if had_every_label and arm.first.params["label_fraction"] < 1:
            return "unequal labels"
    if question.topic != "control":
        return None
    method, control = question.arms
    shown_better = question.verdict == "yes" and question.estimate.value > 0
    return "unequal scaling" if control.scaled and not method.scaled and not shown_better else None


def judge(questions: list[Finding], facts: Facts, looks: int = 1) -> None:
    """Corrects the questions together by Holm's method, and gives each its verdict, unless it has an obstacle."""
    negligible = facts.negligible
    for question, p in zip(questions, holm([one.p * looks for one in questions]), strict=True):
        small = max(abs(question.estimate.low), abs(question.estimate.high)) < negligible
        question.p, question.verdict = p, "no" if small else "yes" if p < ALPHA else "undecided"
        question.obstacle = (
            question.obstacle or _obstacle_of_inequality(question, facts) or _obstacle_of_failures(question)
        )
        if question.obstacle:
            question.p, question.verdict = math.nan, "undecided"
    left = sum(question.verdict != "yes" for question in questions)
    for question in questions:
        if question.verdict == "undecided" and question.gap and not question.obstacle:
            people, alpha = len(getattr(question.arms[0], question.group).people), ALPHA / looks
            question.needs = advise(question.gap, people, negligible, alpha / left / question.tries, alpha)


def find(evidence: Evidence) -> list[Finding]:
    """The plan's own questions first, then those between methods and against controls, then every score."""
    facts = evidence.facts
    found = list(_effects(evidence)) if facts.plan in ("sensitivity", "grid") else []
    found += [finding for method in facts.methods for finding in _of_the_plan(evidence, method)]
    validated = all(arm.validation for arm in evidence.featured)
    ranked = sorted(evidence.featured, key=lambda arm: -((validated and arm.validation) or arm.test).score())
    for first, second in combinations(ranked, 2):
        tries = evidence.candidates(first) * evidence.candidates(second)
        found.append(compare("methods", first, second, evidence.alpha, tries))
    found += [finding for arm in ranked for finding in _against_controls(evidence, arm)]
    questions = [finding for finding in found if finding.gap]
    if not evidence.can_judge:
        for question in questions:
            question.obstacle = "incomplete"
    judge(questions, facts, facts.looks)
    scored = dict.fromkeys([*evidence.leading, *evidence.arms.values()])
    return found + [Finding("score", arm.first.method, arm.label, evidence.score(arm), [arm]) for arm in scored]
