"""A search: its confirmed winner, and what its trials suggest."""

import numpy as np

from reports.page.figures.scores import Panel, Series, draw_panels
from reports.page.figures.search import draw_best_so_far, draw_contours
from reports.page.figures.style import COLOURS, GREY
from reports.page.sections.parts import CONTRAST_HEADER, Picture, Section, against, cells, listing
from reports.page.tables import Table
from reports.runs import Run
from reports.statistics.choice import search_winner
from reports.statistics.estimates import Estimate
from reports.statistics.evidence import Evidence
from reports.statistics.importance import MIN_TRIALS, comparable, importance


def _confirmation(evidence: Evidence, section: Section, trials: dict[str, list[Run]]) -> None:
    pairs = []
    for method, runs in trials.items():
        winner, base, title = search_winner(runs), evidence.base(method), evidence.title(method)
        searched = evidence.facts.axes[method]
        changed = [name for name in searched if evidence.facts.base[method][name] != evidence.facts.paper[method][name]]
        start = "the paper's setting" + (f" (but for {listing(changed)})" if changed else "")
        if winner and not winner.point:
            section.answers += [f"No other trial of {title} beat {start} on validation."] * (len(runs) > 1)
        elif winner and base and winner.arm in evidence.arms:
            pairs.append((evidence.arms[winner.arm], base, f"{title}'s {len(runs)} trials", start))
        elif winner:
            section.answers.append(
                f"{winner.label} leads the search but is not confirmed on fresh seeds, so no figure is quoted."
            )
    contrasts = evidence.contrasts([pair[:2] for pair in pairs])
    for contrast, (*_, search, start) in zip(contrasts, pairs, strict=True):
        section.answers.append(f"Run again on fresh seeds, the winner of {search} {against(contrast, start)}.")
    if contrasts:
        rows = [
            [one.first.label, one.first.test.estimate(), one.second.test.estimate(), *cells(one)] for one in contrasts
        ]
        caption = "Test macro-F1 on fresh seeds. A winner's own trial flatters it, as it was picked for that score."
        section.blocks.append(
            Table("confirmation", caption, ["winner", "its score", "base setting", *CONTRAST_HEADER], rows)
        )


def _structure(evidence: Evidence, section: Section, method: str, runs: list[Run], tag: str) -> None:
    logs, title = evidence.facts.axes[method], evidence.title(method)
    runs, scores, score = comparable(runs)
    values = {name: column for name in logs if len(set(column := [run.params[name] for run in runs])) > 1}
    if len(runs) < MIN_TRIALS or len(values) < 2 or np.ptp(scores) == 0:
        if len(logs) > 1:
            section.blocks.append(
                f"{title} has {len(runs)} comparable trials; ranking its parameters takes {MIN_TRIALS}."
            )
        return
    shares = importance(values, logs, scores)
    caption = (
        f"{title}: shares of the variation in {score} over {len(runs)} trials, by fANOVA. The trials have one seed, "
        "so this ranks the parameters without showing that any matters; the sensitivity plan does that."
    )
    section.blocks.append(
        Table(f"importance{tag}", caption, ["parameter", "importance"], [[n, float(s)] for n, s in shares.items()])
    )
    numeric = [name for name in shares if all(isinstance(value, int | float) for value in values[name])][:3]
    if len(numeric) > 1:
        arrays = {name: np.array(values[name], float) for name in numeric}
        figure = draw_contours(arrays, {n: logs[n] and arrays[n].min() > 0 for n in numeric}, np.array(scores), score)
        caption = f"{title}: {listing(numeric)} in pairs. Only the dots were run; other parameters vary too."
        section.blocks.append(Picture(f"contours{tag}", caption, figure))


def _panels(evidence: Evidence, method: str, runs: list[Run]) -> list[Panel]:
    kinds = {
        "finished": ("finished", {"color": COLOURS[0], "marker": "o"}),
        "pruned": ("pruned, at its last probe", {"color": GREY, "marker": "x"}),
    }
    drawn = []
    for name, log in evidence.facts.axes[method].items():
        series = []
        for status, (label, style) in kinds.items():
            if own := [run for run in runs if run.status == status and run.validation]:
                scores = [Estimate(run.validation_f1 or 0) for run in own]
                series.append(Series(label, [run.params[name] for run in own], scores, style=style, joined=False))
        title = evidence.title(method) if len(evidence.facts.methods) > 1 else ""
        controls = evidence.control_lines(evidence.base(method), "validation")
        drawn += [Panel(name, series, log, title, evidence.facts.paper[method][name], controls)] * bool(series)
    return drawn


def search(evidence: Evidence) -> Section | None:
    trials: dict[str, list[Run]] = {}
    for run in evidence.runs:
        if run.trial is not None and run.ended:
            trials.setdefault(run.method, []).append(run)
    if not trials:
        return None
    section = Section("The search")
    _confirmation(evidence, section, trials)
    if drawn := [panel for method, runs in trials.items() for panel in _panels(evidence, method, runs)]:
        caption = "Each trial against each parameter. Pruned trials trained for less long, and are compared with none."
        section.blocks.append(Picture("trials", caption, draw_panels(drawn, "validation macro-F1")))
        progress = draw_best_so_far({evidence.title(method): runs for method, runs in trials.items()})
        section.blocks.append(
            Picture("best-so-far", "The best finished trial so far, against the compute spent.", progress)
        )
    for index, (method, runs) in enumerate(trials.items(), 1):
        _structure(evidence, section, method, runs, f"-{index}" * (len(trials) > 1))
    return section
