"""Builds the section that compares the methods under each probe."""

from reports.page.headlines import leading_arm
from reports.page.score_columns import shown_estimate
from reports.page.sections.base import VERDICT_HEADER, Report, Section, paired_caption, verdict_cells
from reports.page.sentences import describe_finding
from reports.page.tables import Table
from reports.statistics.probes import arms_by_probe


def probes_section(report: Report) -> Section | None:
    """Returns each method's score and verdicts under each probe, or None unless the study varies the probe."""
    results = report.results
    by_probe = arms_by_probe(results)
    findings = report.findings_about("probe")
    if not findings:
        return None
    scores: dict[str, dict[str, object]] = {}
    for probe, arms in by_probe.items():
        hand_features = next(filter(None, (results.controls_of(arm).get("hand-features") for arm in arms)), None)
        for arm in filter(None, [*arms, hand_features]):
            scores.setdefault(arm.first_run.title, {})[probe] = shown_estimate(results, arm)
    caption = f"Test {report.metric} under each probe. A method's probes share one pretraining."
    rows: list[list[object]] = [[title, *map(by_name.get, by_probe)] for title, by_name in scores.items()]
    table = Table("by-probe", caption, ["method", *by_probe], rows)
    rows = [
        [one.arms[0].first_run.params["probe"], *(arm.first_run.title for arm in one.arms), *verdict_cells(one)]
        for one in findings
    ]
    caption = f"The first minus the second, under the same probe. {paired_caption(findings)}"
    verdicts = Table("by-probe-pairs", caption, ["probe", "first", "second", *VERDICT_HEADER], rows, len(rows) > 12)
    leader = leading_arm(results, report.findings)
    of_leader = [one for one in findings if leader and one.method == leader.first_run.method]
    sentences = [describe_finding(one, report.metadata) for one in of_leader if one.arms[1].is_control]
    return Section("Under each probe", [*filter(None, [" ".join(sentences)]), table, verdicts])
