"""Finds what went wrong with a method's training. More seeds or people would not mend any of it."""

from typing import Literal, NamedTuple

import numpy as np

from reports.runs import Run
from reports.statistics.arms import Arm
from reports.statistics.findings import Finding
from reports.statistics.study_results import StudyResults

Problem = Literal["failed", "collapsed", "loss falling", "no gain"]
#: A loss is still falling if this share of its whole drop came between the third quarter of training and the last.
#: A loss that falls with the logarithm of the steps has 15 %, and one that has gone 99 % of its way has 6 %.
LATE_SHARE = 0.08
MIN_LOSS_POINTS = 8
#: A learning rate has not begun to fall while it is this share of its highest.
FULL_RATE = 0.95
#: Training that raises the score by less than this is no better than none.
MIN_GAIN = 0.02


class Diagnosis(NamedTuple):
    """What is wrong with the training of the arm that represents a method."""

    arm: Arm
    problems: list[Problem]


def _steps_at_full_rate(run: Run) -> int:
    """Returns the last step before a run's learning rate fell. After that its loss falls, however long it trains."""
    rates = run.curves.get("lr")
    if not rates:
        return run.steps
    highest = max(rates.values())
    return max(step for step, rate in rates.items() if rate >= FULL_RATE * highest)


def loss_is_falling(arm: Arm) -> bool:
    """Returns whether an arm's mean loss was still falling, by more than twice its standard error, while its rate held.

    Under a schedule that lowers the rate in the first half of training, that cannot be told.
    """
    runs = [run for run in arm.finished_runs if run.steps == run.budget]  # an early stop has found its end
    end = min(map(_steps_at_full_rate, runs), default=0)
    if not runs or any(2 * end < run.steps for run in runs):
        return False
    # A run that went on from a shorter one has its first points closer together, so all are put on one even grid.
    widest = max(np.diff([0, *run.loss]).max(initial=1) for run in runs)
    edges = np.arange(end % widest, end + 1, widest)
    if len(edges) <= MIN_LOSS_POINTS:
        return False
    curves = []
    for run in runs:
        steps = np.array([0, *run.loss])
        total = np.cumsum([0, *np.diff(steps) * list(run.loss.values())])
        curves.append(np.diff(np.interp(edges, steps, total)) / widest)
    first, _, third, last = np.array_split(np.mean(curves, axis=0), 4)
    late_drop = third.mean() - last.mean()
    whole_drop = first.mean() - last.mean()
    # Second differences take out the trend, and have six times the variance of the noise.
    noise = np.diff(np.concatenate([third, last]), 2).std() / np.sqrt(6)
    standard_error = noise * np.sqrt(1 / len(third) + 1 / len(last))
    return bool(whole_drop > 0 and late_drop > max(LATE_SHARE * whole_drop, 2 * standard_error))


def _more_steps_did_not_help(findings: list[Finding]) -> bool:
    """Returns whether the study itself shows that its longest training is no better than a shorter one."""
    for finding in findings:
        if (
            finding.topic in ("size", "doubling")
            and finding.arms[0].first_run.budget > finding.arms[1].first_run.budget
        ):
            is_worse = finding.verdict == "yes" and finding.estimate.value < 0
            is_about_steps = finding.arms[0].first_run.params["steps"] != finding.arms[1].first_run.params["steps"]
            if is_about_steps and (is_worse or finding.verdict == "no"):
                return True
    return False


def _problems(arm: Arm, findings: list[Finding]) -> list[Problem]:
    """Returns an arm's problems, the gravest first. `findings` are those about its method."""
    problems: list[Problem] = []
    if arm.failure_count:
        problems.append("failed")
    collapsed = sum(run.nearly_collapsed for run in arm.finished_runs)
    if collapsed and 2 * collapsed >= len(arm.finished_runs):
        problems.append("collapsed")
    if problems:
        return problems
    for finding in findings:
        is_gain_shown = finding.verdict == "yes" and finding.estimate.value > 0
        if finding.topic == "start" and finding.estimate.value < MIN_GAIN and not is_gain_shown:
            problems.append("no gain")
    if loss_is_falling(arm) and not _more_steps_did_not_help(findings):
        problems.append("loss falling")
    return problems


def diagnose(results: StudyResults, findings: list[Finding]) -> list[Diagnosis]:
    """Returns a diagnosis for each method that was trained and has a problem. An incomplete study has none."""
    if not results.allows_verdicts:
        return []
    diagnoses = []
    for arm in results.representative_arms:
        run = arm.first_run
        own = [finding for finding in findings if finding.method == run.method and not finding.is_further]
        problems = _problems(arm, own) if run.budget else []
        if problems:
            diagnoses.append(Diagnosis(arm, problems))
    return diagnoses
