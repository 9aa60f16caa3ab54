"""A search: its confirmed winner, and what its trials suggest."""

import numpy as np

from reports.page.figures.scores import Panel, Series, draw_panels
from reports.page.figures.search import TuningCurve, draw_best_so_far, draw_contours, draw_tuning_curves
from reports.page.figures.style import COLOURS, GREY
from reports.page.search_advice import ended_trials, failure_places
from reports.page.sections.parts import VERDICT_HEADER, Picture, Report, Section, cells, paired_caption
from reports.page.tables import Table
from reports.page.wording import changes, listing
from reports.runs import Run
from reports.statistics.arms import score_failures
from reports.statistics.estimates import Estimate
from reports.statistics.importance import LEAST_EXPLAINED, final_scores, importance, surface, trials_needed, unit_scale
from reports.statistics.tuning import tuning_curve

MIN_RANDOM_DRAWS = 4


def _confirmation(report: Report, section: Section, methods: list[str]) -> None:
    for method in methods:
        winner, title = report.evidence.winner(method), report.evidence.title(method)
        if winner and not winner.point:
            section.blocks.append(f"No other trial of {title} beat its first, the base setting, on validation.")
        elif winner and winner.arm not in report.evidence.arms:
            section.blocks.append(
                f"{winner.label} leads the search but is not confirmed on fresh seeds, so no figure is quoted."
            )
    if found := report.on("tuning"):
        section.blocks += [
            f"The winner of {one.arms[0].first.title} has {changes(one.arms[0], report.facts)}." for one in found
        ]
        rows = [
            [
                one.arms[0].name,
                *map(report.evidence.score, one.arms),
                *cells(one),
            ]
            for one in found
        ]
        caption = (
            f"Test {report.metric} on fresh seeds, since a winner's own trial flatters it. {paired_caption(found)}"
        )
        section.blocks.append(
            Table(
                "confirmation",
                caption,
                ["winner", "its score", "base setting", *VERDICT_HEADER],
                rows,
            )
        )


def _structure(report: Report, section: Section, method: str, runs: list[Run], tag: str) -> None:
    logs, title = report.facts.axes[method], report.evidence.title(method)
    by_key, score = final_scores(runs, report.runs), f"validation {report.metric}"
    runs = [run for run in runs if run.key in by_key]
    values = {name: column for name in logs if len(set(column := [run.params[name] for run in runs])) > 1}
    scores, instead = np.array([by_key[run.key] for run in runs]), "The sensitivity plan tests each parameter."
    if len(runs) < trials_needed(len(logs)) or len(values) < 2 or np.ptp(scores) == 0:
        if len(logs) > 1:
            few = f"{len(runs)} of {title}'s trials have a result, and ranking its parameters takes"
            section.blocks.append(f"{few} {trials_needed(len(logs))}. {instead}")
        return
    places = {name: unit_scale(column, logs[name]) for name, column in values.items()}
    explained, found = importance(np.stack(list(places.values()), 1), scores)
    if explained < LEAST_EXPLAINED:
        section.blocks.append(
            f"{title}'s parameters do not predict its trials' scores, so they are not ranked. {instead}"
        )
        return
    ranked = sorted(zip(values, found, strict=True), key=lambda pair: -pair[1].value)
    caption = (
        f"{title}: each parameter's share of the variance in {score} over {len(runs)} trials, by "
        f"permutation in a random forest that explains {explained:.0%} of it in trials that it has not seen. "
        f"Intervals are a bootstrap's. The trials have one seed, so this ranks without proving. {instead}"
    )
    if any(run.status == "pruned" for run in runs):
        caption += " A pruned trial counts with its last score, plus what other trials gained from there on."
    if any(run.status == "failed" for run in runs):
        caption += " A failed trial counts with the score of the majority class."
    section.blocks.append(Table(f"importance{tag}", caption, ["parameter", "importance"], [[*pair] for pair in ranked]))
    numeric = [name for name, _ in ranked if all(isinstance(value, int | float) for value in values[name])][:2]
    if len(numeric) > 1:
        arrays, pair = (
            {name: np.array(values[name], float) for name in numeric},
            np.stack([places[n] for n in numeric], 1),
        )
        figure = draw_contours(
            arrays, {n: logs[n] and arrays[n].min() > 0 for n in numeric}, pair, surface(pair, scores), score
        )
        caption = f"{title}: a Gaussian process over {listing(numeric)}, and how unsure it is. Only the dots were run."
        section.blocks.append(Picture(f"contours{tag}", caption, figure))


def _panels(report: Report, method: str, runs: list[Run]) -> list[Panel]:
    kinds = {
        "finished": ("finished", {"color": COLOURS[0], "marker": "o"}),
        "pruned": ("pruned, at its last probe", {"color": GREY, "marker": "x"}),
    }
    drawn = []
    for name, log in report.facts.axes[method].items():
        series = []
        for status, (label, style) in kinds.items():
            if own := [run for run in runs if run.status == status and run.validation]:
                scores = [Estimate(run.validation_score()) for run in own]
                series.append(Series(label, [run.params[name] for run in own], scores, style=style, joined=False))
        failed = [run for run in score_failures(report.runs) if run.method == method and run.trial is not None]
        if failed:
            scores, style = [Estimate(run.validation_score()) for run in failed], {"color": COLOURS[1], "marker": "v"}
            places = [run.params[name] for run in failed]
            series.append(Series("failed, at the majority class's score", places, scores, style=style, joined=False))
        title = report.evidence.title(method) if len(report.facts.methods) > 1 else ""
        controls = report.control_lines(report.evidence.base(method), "validation")
        drawn += [Panel(name, series, log, title, report.facts.paper[method][name], controls)] * bool(series)
    return drawn


def _was_it_enough(report: Report, section: Section, trials: dict[str, list[Run]]) -> None:
    """Adds the tuning curves of all methods in one figure, and a table of what each search spent and gained."""
    curves, rows = [], list[list[object]]()
    for method, runs in trials.items():
        title, final = report.evidence.title(method), final_scores(runs, report.runs)
        reached = np.fmax.accumulate([run.validation_score() if run.status == "finished" else np.nan for run in runs])
        if np.isnan(reached[-1]):
            continue
        # A pruned trial's score is an estimate, and must not promise more than any trial has shown.
        drawn = [min(final[run.key], reached[-1]) for run in runs if run.drawn_at_random and run.key in final]
        counts, expected = list[int](), list[Estimate]()
        if len(drawn) >= MIN_RANDOM_DRAWS:  # beyond their number, the curve would be flat for want of better draws
            counts = np.unique(np.geomspace(1, len(drawn), 40).round().astype(int)).tolist()
            expected = tuning_curve(drawn, counts)
        curves.append(TuningCurve(title, reached, counts, expected))
        half = float(reached[(len(runs) - 1) // 2])
        rows.append([title, len(runs), len(drawn), sum(run.steps for run in runs), half, float(reached[-1])])
    if not curves:
        return
    caption = (
        f"Tuning curves. A solid line is the best validation {report.metric} that the search had reached. A dashed one "
        "is the best to expect (the median) from so many trials drawn at random, with a 95 % interval at each number. "
        "It goes as far as the search drew at random, and its band is open at the top where those draws are too few. "
        "A search whose solid line still rises near its end may gain from more trials. Compare methods at the same "
        "number of trials."
    )
    section.blocks.append(Picture("tuning-curves", caption, draw_tuning_curves(curves, report.metric)))
    header = ["method", "trials", "drawn at random", "steps in all", "best after half of them", "best after all"]
    caption = f"How much each method was tuned, and its validation {report.metric}, which flatters a search's best."
    section.blocks.append(Table("tuning", caption, header, rows))


def search(report: Report) -> Section | None:
    trials = ended_trials(report.evidence)
    if not trials:
        return None
    section = Section("The search")
    _confirmation(report, section, list(trials))
    section.blocks += failure_places(report.evidence)
    if drawn := [panel for method, runs in trials.items() for panel in _panels(report, method, runs)]:
        caption = "Each trial against each parameter. Pruned trials trained for less long, so they lie lower."
        section.blocks.append(Picture("trials", caption, draw_panels(drawn, f"validation {report.metric}")))
        progress = draw_best_so_far(
            {report.evidence.title(method): runs for method, runs in trials.items()}, report.metric
        )
        section.blocks.append(
            Picture("best-so-far", "The best finished trial so far, against the compute spent.", progress)
        )
    _was_it_enough(report, section, trials)
    for index, (method, runs) in enumerate(trials.items(), 1):
        _structure(report, section, method, runs, f"-{index}" * (len(trials) > 1))
    return section
