"""Builds the section on a search: its confirmed winner, and what its trials suggest."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from reports.page.figures.scores import Panel, Series, draw_panels
from reports.page.figures.search import TuningCurve, draw_best_so_far, draw_contours, draw_tuning_curves
from reports.page.figures.style import COLOURS, GREY
from reports.page.phrases import describe_changes_from_paper, join_words
from reports.page.search_advice import describe_failed_trials, ended_trials
from reports.page.sections.base import (
    VERDICT_HEADER,
    Block,
    CaptionedFigure,
    Report,
    Section,
    name_suffix,
    paired_caption,
    verdict_cells,
)
from reports.page.tables import Table
from reports.runs import Run
from reports.statistics.arms import score_failures
from reports.statistics.estimates import Estimate
from reports.statistics.importance import (
    MIN_EXPLAINED_VARIANCE,
    final_scores,
    fit_response_surface,
    permutation_importance,
    scale_to_unit_range,
    trials_needed,
)
from reports.statistics.tuning import tuning_curve

MIN_RANDOM_DRAWS = 4
_ALTERNATIVE = "To test each parameter, use --plan sensitivity."


def _winner_blocks(report: Report, methods: list[str]) -> Iterator[Block]:
    """Yields a sentence on each method's best trial, and a table of how the winners did on fresh seeds."""
    results = report.results
    for method in methods:
        winner = results.best_trial(method)
        if winner and not winner.overrides:
            yield f"No other trial of {results.title(method)} beat its first, the base setting, on validation."
        elif winner and winner.arm not in results.arms:
            yield f"{winner.label} leads the search but is not confirmed on fresh seeds, so no figure is quoted."
    findings = report.findings_about("tuning")
    rows = []
    for finding in findings:
        tuned = finding.arms[0]
        yield f"The winner of {tuned.first_run.title} has {describe_changes_from_paper(tuned, report.metadata)}."
        rows.append([tuned.short_label, *map(results.test_estimate, finding.arms), *verdict_cells(finding)])
    if rows:
        caption = f"Test {report.metric} on fresh seeds, because the trial that wins a search has had some luck. "
        header = ["winner", "its score", "base setting", *VERDICT_HEADER]
        yield Table("confirmation", caption + paired_caption(findings), header, rows)


def _contour_figure(
    report: Report, method: str, values: dict[str, list[Any]], scores: np.ndarray, suffix: str
) -> CaptionedFigure:
    """Returns a contour plot of the trials' validation `scores`, over the two parameters whose `values` are given."""
    is_log = report.metadata.axes[method]
    arrays = {name: np.array(column, float) for name, column in values.items()}
    positions = np.stack([scale_to_unit_range(column, is_log[name]) for name, column in values.items()], 1)
    log_axes = {name: is_log[name] and column.min() > 0 for name, column in arrays.items()}
    surface = fit_response_surface(positions, scores)
    figure = draw_contours(arrays, log_axes, positions, surface, f"validation {report.metric}")
    caption = (
        f"{report.results.title(method)}: the score to expect at each {join_words(values)}, and how unsure that is. "
        "Only the dots were run; the rest is a smooth fit (a Gaussian process). Look for the brightest region."
    )
    return CaptionedFigure(f"contours{suffix}", caption, figure)


def _importance_caption(report: Report, title: str, trials: list[Run], explained: float) -> str:
    """Returns the caption of the table that ranks a method's parameters by their importance."""
    caption = (
        f"{title}: each parameter's share of the variance in validation {report.metric} over {len(trials)} trials, by "
        f"permutation in a random forest that explains {explained:.0%} of it in trials that it has not seen. "
        f"Intervals are a bootstrap's. The trials have one seed, so this ranks without proving. {_ALTERNATIVE}"
    )
    if any(run.status == "pruned" for run in trials):
        caption += " A pruned trial counts with its last score, plus what other trials gained from there on."
    if any(run.status == "failed" for run in trials):
        caption += " A failed trial counts with the score of the majority class."
    return caption


def _importance_blocks(report: Report, method: str, trials: list[Run], suffix: str) -> Iterator[Block]:
    """Yields a ranking of a method's parameters and a plot over the top two, or a sentence on why there is none."""
    is_log = report.metadata.axes[method]
    title = report.results.title(method)
    score_by_key = final_scores(trials, report.runs)
    trials = [run for run in trials if run.key in score_by_key]
    scores = np.array([score_by_key[run.key] for run in trials])
    values = {name: [run.params[name] for run in trials] for name in is_log}
    values = {name: column for name, column in values.items() if len(set(column)) > 1}
    needed = trials_needed(len(is_log))
    if len(trials) < needed or len(values) < 2 or np.ptp(scores) == 0:
        if len(is_log) > 1:
            yield (
                f"Ranking the parameters of {title} takes {needed} trials that differ in their scores, and "
                f"{len(trials)} have a score, counting pruned ones. "
                f"{_ALTERNATIVE}"
            )
        return
    settings = np.stack([scale_to_unit_range(column, is_log[name]) for name, column in values.items()], 1)
    explained, importances = permutation_importance(settings, scores)
    if explained < MIN_EXPLAINED_VARIANCE:
        yield f"{title}'s parameters do not predict its trials' scores, so they are not ranked. {_ALTERNATIVE}"
        return
    ranked = sorted(zip(values, importances, strict=True), key=lambda pair: -pair[1].value)
    caption = _importance_caption(report, title, trials, explained)
    yield Table(f"importance{suffix}", caption, ["parameter", "importance"], [list(pair) for pair in ranked])
    numeric = [name for name, _ in ranked if all(isinstance(value, int | float) for value in values[name])]
    if len(numeric) > 1:
        yield _contour_figure(report, method, {name: values[name] for name in numeric[:2]}, scores, suffix)


def _trial_panels(report: Report, method: str, trials: list[Run]) -> Iterator[Panel]:
    """Yields, for each searched parameter, a plot of the trials' validation scores against its value."""
    metadata = report.metadata
    scored = [run for run in trials if run.has_validation_score]
    failed = [run for run in score_failures(report.runs) if run.method == method and run.trial is not None]
    kinds = [
        ("finished", [run for run in scored if run.status == "finished"], {"color": COLOURS[0], "marker": "o"}),
        (
            "pruned, at its last probe",
            [run for run in scored if run.status == "pruned"],
            {"color": GREY, "marker": "x"},
        ),
        ("failed, at the majority class's score", failed, {"color": COLOURS[1], "marker": "v"}),
    ]
    title = report.results.title(method) if len(metadata.methods) > 1 else ""
    controls = report.control_lines(report.results.base_arm(method), "validation")
    for name, log in metadata.axes[method].items():
        series = []
        for label, runs, style in kinds:
            if runs:
                scores = [Estimate(run.validation_score()) for run in runs]
                series.append(Series(label, [run.params[name] for run in runs], scores, style=style, as_line=False))
        if series:
            yield Panel(name, series, log, title, metadata.paper_params[method][name], controls)


def _tuning_curve_blocks(report: Report, trials: dict[str, list[Run]]) -> Iterator[Block]:
    """Yields the tuning curves of all methods in one figure, and a table of what each search spent and gained."""
    curves = []
    rows: list[list[object]] = []
    for method, runs in trials.items():
        title = report.results.title(method)
        reached = np.fmax.accumulate([run.validation_score() if run.status == "finished" else np.nan for run in runs])
        if np.isnan(reached[-1]):
            continue
        final = final_scores(runs, report.runs)
        # A pruned trial's score is an estimate, and must not promise more than any trial has shown.
        random_scores = [min(final[run.key], reached[-1]) for run in runs if run.drawn_at_random and run.key in final]
        counts: list[int] = []
        if len(random_scores) >= MIN_RANDOM_DRAWS:  # beyond their number, the curve would be flat for want of draws
            counts = np.unique(np.geomspace(1, len(random_scores), 40).round().astype(int)).tolist()
        curves.append(TuningCurve(title, reached, counts, tuning_curve(random_scores, counts)))
        best_after_half = float(reached[(len(runs) - 1) // 2])
        steps = sum(run.steps for run in runs)
        rows.append([title, len(runs), len(random_scores), steps, best_after_half, float(reached[-1])])
    if not curves:
        return
    caption = (
        f"Would more trials help? They may if the solid line, the best validation {report.metric} so far, still rises "
        "near its end. The dashed line is what trying settings at random would typically reach, going by the search's "
        "first trials, which are random. Its band is a 95 % interval, and runs off the top if those trials are too few "
        "to give an upper limit. Compare methods at the same number of trials."
    )
    yield CaptionedFigure("tuning-curves", caption, draw_tuning_curves(curves, report.metric))
    header = ["method", "trials", "drawn at random", "steps in all", "best after half of them", "best after all"]
    caption = (
        f"How much each method was tuned. Its best validation {report.metric} is optimistic, being the best of many."
    )
    yield Table("tuning", caption, header, rows)


def search_section(report: Report) -> Section | None:
    """Returns the winners, plots and importances of a search, or None if no search trial has ended."""
    trials = ended_trials(report.results)
    if not trials:
        return None
    section = Section("The search", [*_winner_blocks(report, list(trials)), *describe_failed_trials(report.results)])
    panels = [panel for method, runs in trials.items() for panel in _trial_panels(report, method, runs)]
    if panels:
        caption = (
            "Each trial's score against each parameter. A trend from left to right suggests that the parameter "
            "matters. Pruned trials trained for less long, so they may lie lower."
        )
        section.blocks.append(CaptionedFigure("trials", caption, draw_panels(panels, f"validation {report.metric}")))
        by_title = {report.results.title(method): runs for method, runs in trials.items()}
        caption = (
            "The best score so far as the search went on. If the line stays flat over many trials, little may be left "
            "to find."
        )
        section.blocks.append(CaptionedFigure("best-so-far", caption, draw_best_so_far(by_title, report.metric)))
    section.blocks += _tuning_curve_blocks(report, trials)
    for index, (method, runs) in enumerate(trials.items(), 1):
        section.blocks += _importance_blocks(report, method, runs, name_suffix(index, len(trials)))
    return section
