"""Builds the sections on each person's targets, and on the cohorts that nothing was fitted on."""

from collections.abc import Iterator

from reports.metrics import metric_title
from reports.page.figures.scores import ForestRow, draw_forest
from reports.page.phrases import describe_target, describe_target_protocol, join_words
from reports.page.sections.base import Block, CaptionedFigure, Report, Section
from reports.page.sentences import describe_finding
from reports.page.tables import Table
from reports.statistics.findings import Finding
from reports.targets import MAE, is_target_metric


def _findings_on(report: Report, metric: str, cohort: str | None) -> list[Finding]:
    """Returns the findings under one metric, on this other cohort or, for None, on the study's own."""
    return [finding for finding in report.findings if (finding.metric, finding.other_cohort) == (metric, cohort)]


def _main_scores(report: Report, findings: list[Finding]) -> list[Finding]:
    """Returns the scores of the arms that the overview shows, and that of age and sex."""
    shown = {arm.first_run.arm for arm in report.results.main_arms} | {"age-and-sex"}
    return [finding for finding in findings if finding.kind == "score" and finding.arms[0].first_run.arm in shown]


def _name(finding: Finding) -> str:
    """Returns the name of a score's arm."""
    arm = finding.arms[0]
    return "Guessing" if arm.first_run.method == "majority" and is_target_metric(arm.metric) else arm.short_label


def _outcome_blocks(report: Report, metric: str, cohort: str | None) -> Iterator[Block]:
    """Yields a plot and a table of the scores under one metric on one cohort, and a sentence for each verdict."""
    findings = _findings_on(report, metric, cohort)
    scores = _main_scores(report, findings)
    if not scores:
        return
    title = f"{metric_title(metric)} on {cohort}" if cohort else metric_title(metric)
    name = f"{metric}-on-{cohort}" if cohort else metric
    reading = "Further right is better."
    if metric.endswith(MAE):
        reading = "Further left is better. The error is in the unit of the sheet."
    elif is_target_metric(metric):
        reading = "AUROC is the chance that someone in a class is ranked above someone outside it. Guessing gets 0.5."
    caption = f"Each method's {title}, with 95 % intervals. Grey squares are controls. {reading}"
    rows = [ForestRow(_name(score), score.reported, score.arms[0].is_control) for score in scores]
    yield CaptionedFigure(name, caption, draw_forest(rows, title))
    topics = ("chance", "demographics", "control", "methods", "drop")
    yield from (describe_finding(finding, report.metadata) for finding in findings if finding.topic in topics)
    yield Table(name, f"The figures of {title}", ["setting", title], [[row.label, row.estimate] for row in rows], True)


def targets_section(report: Report) -> Section | None:
    """Returns each target's scores and verdicts, and those of staging if the study's own metric is a target's."""
    metadata = report.metadata
    if not (metadata.targets and report.results.arms):
        return None
    section = Section("What else do the embeddings predict?")
    section.blocks.append(
        "A target is a class or a number that each person has. It is predicted from the mean and the spread of their "
        f"embeddings, without stage labels. {describe_target_protocol(metadata)}"
    )
    for target in metadata.targets:
        covariates = f" The control of age and sex knows {join_words(target.covariates)}." if target.covariates else ""
        section.blocks.append(f"Target {describe_target(target)}.{covariates}")
        section.blocks += _outcome_blocks(report, target.metric, None)
    if is_target_metric(metadata.metric) and metadata.has_stages:
        section.blocks += _outcome_blocks(report, metadata.staging_metric, None)
    return section


def describe_ranking(findings: list[Finding], metric: str, cohort: str) -> str:
    """Returns whether the methods come in the same order on another cohort, or nothing if there is only one."""
    by_cohort: dict[str | None, dict[tuple[str, str], Finding]] = {None: {}, cohort: {}}
    for finding in findings:
        if finding.topic == "methods" and finding.metric == metric and finding.other_cohort in by_cohort:
            by_cohort[finding.other_cohort][finding.arms[0].short_label, finding.arms[1].short_label] = finding
    pairs = {names: (by_cohort[None][names], there) for names, there in by_cohort[cohort].items()}
    if not pairs:
        return ""
    swapped = {names: pair for names, pair in pairs.items() if pair[0].estimate.value * pair[1].estimate.value < 0}
    shown = [" and ".join(names) for names, pair in swapped.items() if all(one.verdict == "yes" for one in pair)]
    opening = f"On {cohort}, the ranking of the methods by {metric_title(metric)}"
    if shown:
        return f"{opening} does not hold: {'; '.join(shown)} change places, and both differences are significant."
    if swapped:
        names = "; ".join(" and ".join(pair) for pair in swapped)
        return f"{opening} is uncertain: {names} change places, but that could be chance."
    significant = sum(there.verdict == "yes" for _, there in pairs.values())
    return f"{opening} is the same. Of {len(pairs)} differences between them, {significant} are significant there."


def _drop_table(report: Report, cohort: str) -> Iterator[Table]:
    """Yields a table of each method's and control's staging score here and on another cohort."""
    metric = report.metadata.staging_metric
    rows: list[list[object]] = []
    for arm in report.results.main_arms:
        here, there = (arm.scored_by(metric, group) for group in ("test", cohort))
        if here and there:
            change = there.test.score() - here.test.score()
            rows.append([arm.short_label, here.test.estimate(), there.test.estimate(), change])
    if rows:
        caption = f"Staging, in {metric_title(metric)}. The probe is the same in both columns."
        yield Table(f"drop-on-{cohort}", caption, ["setting", "test people here", cohort, "change"], rows)


def other_cohorts_section(report: Report) -> Section | None:
    """Returns the scores on each cohort of `--test-data`, their drop, and whether the methods' ranking holds."""
    metadata = report.metadata
    if not (metadata.other_cohorts and report.results.arms):
        return None
    section = Section("Does it carry over to other cohorts?")
    for cohort, people in metadata.other_cohorts.items():
        section.blocks.append(f"{cohort} has {people} people. Nothing was fitted or chosen on them.")
        section.blocks += _drop_table(report, cohort)
        for metric in (metadata.staging_metric, *(target.metric for target in metadata.targets)):
            section.blocks += filter(None, [describe_ranking(report.findings, metric, cohort)])
            section.blocks += _outcome_blocks(report, metric, cohort)
    return section
