"""Selects the few findings about the leading method with which the report, the terminal and MLflow open."""

from reports.statistics.arms import Arm
from reports.statistics.findings import Finding
from reports.statistics.study_results import StudyResults

_TARGET_BASELINES = ("chance", "demographics")


def leading_arm(results: StudyResults, findings: list[Finding]) -> Arm | None:
    """Returns the arm of the method that is best on validation. `findings` must be in `make_findings`' order."""
    ranked = [one.arms[0] for one in findings if one.topic in ("methods", "start", "control") and not one.is_further]
    return next(iter(ranked + results.representative_arms), None)


def score_finding(findings: list[Finding], arm: Arm | None) -> Finding | None:
    """Returns the finding that has an arm's test score."""
    return next((finding for finding in findings if finding.kind == "score" and finding.arms[0] is arm), None)


def control_headlines(results: StudyResults, findings: list[Finding]) -> list[Finding]:
    """Returns the leading method's comparisons with its controls.

    If that method is not trained, they also say whether training helped the best one that is.
    """
    leader = leading_arm(results, findings)
    own = [finding for finding in findings if not finding.is_further]
    headlines = [
        finding
        for finding in own
        if finding.topic in ("start", "control", "addition") and leader and finding.method == leader.first_run.method
    ]
    if not any(finding.topic == "start" for finding in headlines):
        headlines += [finding for finding in own if finding.topic == "start"][:1]
    return headlines


def transfer_headlines(findings: list[Finding]) -> list[Finding]:
    """Returns the best method's verdicts on each target, and its drop on each other cohort.

    A target is set against age and sex only once the method is shown to predict it at all.
    """
    candidates = [finding for finding in findings if finding.topic in (*_TARGET_BASELINES, "drop")]
    of_best = [finding for finding in candidates if finding.method == candidates[0].method]
    predicted = {(one.metric, one.other_cohort) for one in of_best if one.topic == "chance" and one.verdict == "yes"}
    return [one for one in of_best if one.topic != "demographics" or (one.metric, one.other_cohort) in predicted]
