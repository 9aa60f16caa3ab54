"""Selects the few findings with which the report, the terminal and MLflow open."""

from reports.statistics.findings import Finding

MAX_HEADLINES = 7
#: A scaling-law study answers for each of its four axes, and on people against hours.
SCALING_LAW_HEADLINES = 5
_TARGET_BASELINES = ("chance", "demographics")


def headline_findings(findings: list[Finding]) -> list[Finding]:
    """Returns the answers to the plan's own questions, then the best method's score and comparisons with controls.

    Undecided findings come last. `findings` must be in the order that `make_findings` gives.
    """
    findings = [finding for finding in findings if not finding.is_further and finding.topic not in _TARGET_BASELINES]
    best_arm = next((finding.arms[0] for finding in findings if finding.topic in ("methods", "start", "control")), None)

    scores = [finding for finding in findings if finding.kind == "score" and not finding.arms[0].is_control]
    of_best = [finding for finding in scores if best_arm in (None, finding.arms[0])][:1]
    against_controls = [finding for finding in findings if finding.topic in ("start", "control")]
    of_best += [finding for finding in against_controls if finding.arms[0] is best_arm]
    if best_arm:
        additions = [finding for finding in findings if finding.topic == "addition"]
        of_best += [finding for finding in additions if finding.method == best_arm.first_run.method]
    if not any(finding.topic == "start" for finding in of_best):  # the best is not trained, so add the best that is
        of_best += [finding for finding in against_controls if finding.topic == "start"][:1]

    of_plan = [finding for finding in findings if finding.topic not in ("score", "start", "control", "addition")]
    of_plan = [finding for finding in of_plan if finding.topic != "methods" or finding.arms[0] is best_arm]

    of_plan = [finding for finding in of_plan if finding.obstacle != "no law"]  # one sentence says so for all of them
    forecast_axes = {(finding.method, finding.about) for finding in of_plan if finding.kind == "forecast"}
    of_plan = [
        finding
        for finding in of_plan
        if finding.topic != "doubling" or (finding.method, finding.about.partition(":")[0]) not in forecast_axes
    ]

    def priority(finding: Finding) -> tuple[bool, bool, float]:
        """Sorts decided findings first, then the plan's main question, which is its last, then large ones."""
        is_main = finding is of_plan[-1] and finding.kind not in ("effect", "interaction")
        return finding.verdict == "undecided", not is_main, -abs(finding.estimate.value)

    is_scaling_law = any(finding.topic == "doubling" for finding in findings)
    room = SCALING_LAW_HEADLINES if is_scaling_law else MAX_HEADLINES - len(of_best)
    kept = {id(finding) for finding in sorted(of_plan, key=priority)[:room]}
    headlines = [finding for finding in of_plan if id(finding) in kept] + of_best
    return sorted(headlines, key=lambda finding: finding.verdict == "undecided")


def transfer_headlines(findings: list[Finding]) -> list[Finding]:
    """Returns the best method's verdicts on each target, and its drop on each other cohort.

    A target is set against age and sex only once the method is shown to predict it at all.
    """
    candidates = [finding for finding in findings if finding.topic in (*_TARGET_BASELINES, "drop")]
    of_best = [finding for finding in candidates if finding.method == candidates[0].method]
    predicted = {(one.metric, one.other_cohort) for one in of_best if one.topic == "chance" and one.verdict == "yes"}
    return [one for one in of_best if one.topic != "demographics" or (one.metric, one.other_cohort) in predicted]
