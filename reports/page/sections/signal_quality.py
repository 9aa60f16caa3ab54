"""Builds the section that scores the clean and the doubtful test epochs apart."""

from reports.metrics import METRIC_TITLES
from reports.page.phrases import count_noun
from reports.page.sections.base import Report, Section
from reports.page.tables import Table
from reports.runs import CLEAN_EPOCHS, DOUBTFUL_EPOCHS
from reports.statistics.arms import Arm
from reports.targets import is_target_metric


def _accuracy_and_metric(arm: Arm) -> list[object]:
    """Returns an arm's test accuracy with its interval, and its score by its own metric if that is another."""
    by_accuracy = Arm(arm.runs, "accuracy")
    estimate = by_accuracy.test.estimate() if arm.seed_count > 1 else by_accuracy.estimate_over_people()
    return [estimate] if arm.metric == "accuracy" else [estimate, arm.test.score()]


def signal_quality_section(report: Report) -> Section | None:
    """Returns each method's scores on clean and on doubtful test epochs, or None if no test epoch is doubtful."""
    results = report.results
    rows: list[list[object]] = []
    metric = "macro_f1" if is_target_metric(report.metadata.metric) else report.metadata.metric
    for arm in results.representative_arms:
        for name, task in (("clean", CLEAN_EPOCHS), ("doubtful", DOUBTFUL_EPOCHS)):
            runs = [run for run in arm.finished_runs if run.staging("test", task)]
            part = Arm(runs, metric).staged_by([task] * len(runs))
            if part:
                matrices = part.confusion("test").matrices
                epochs = int(matrices.sum()) // len(matrices)
                people = count_noun(matrices.shape[1], "person", "people")
                rows.append([arm.short_label, name, f"{epochs:,} of {people}", *_accuracy_and_metric(part)])
    if not rows:
        return None
    caption = (
        "An epoch is doubtful if a channel is flat, clipped, at another gain, or only hum or noise. All "
        "other scores count both kinds, as other papers do. Accuracy has its 95 % interval. Doubtful epochs are often "
        "of one stage, so the rows differ in more than the signal. Seeds that failed are left out."
    )
    header = ["setting", "signal", "test epochs", "accuracy"]
    if metric != "accuracy":
        header.append(METRIC_TITLES[metric])
    return Section("Clean and doubtful signal", [Table("signal-quality", caption, header, rows)])
