"""Builds the section on what the embedding holds: the stages, and the person."""

from collections import defaultdict
from collections.abc import Iterator

import numpy as np

from reports.page.figures.embeddings import (
    MIN_POINTS,
    draw_during_training,
    draw_projections,
    draw_stage_map,
    project_to_2d,
    tsne,
)
from reports.page.figures.people import draw_spread, draw_subject_identification_against_score
from reports.page.sections.base import Block, CaptionedFigure, Report, Section, name_suffix
from reports.page.tables import Table
from reports.runs import Arrays, Run
from reports.statistics.arms import Arm

#: With more settings than this, a plot tells only the methods apart.
MAX_LEGEND_SETTINGS = 8
_DIAGNOSTIC_TITLES = {
    "identity_accuracy": "person recognised",
    "identity_chance": "by chance",
    "age_error_years": "age error, years",
    "age_error_blind_years": "by guessing the mean",
    "spread_within_night": "spread within a night",
    "spread_between_nights": "to their other night",
    "spread_between_people": "to other people",
    "effective_rank": "effective rank",
}


def can_project(sample: Arrays, name: str = "components") -> bool:
    """Returns whether a sample has this array of embeddings, with enough points and dimensions for a 2-D plot."""
    return name in sample and len(sample[name]) >= MIN_POINTS and sample[name].shape[1] > 1 and bool(sample[name].any())


def _projection_figures(run: Run, sample: Arrays, suffix: str) -> Iterator[Block]:
    """Yields the figure of a run's embeddings in two dimensions, if its sample allows one."""
    if can_project(sample):
        caption = (
            f"The embeddings of held-out epochs under {run.short_label}, seed {run.seed}, with a dot for each epoch. A "
            "good embedding groups them by stage, and not by person. The legend is for the stages; by person, each "
            "colour is a person. Distances between t-SNE's clusters mean nothing."
        )
        figure = draw_projections(project_to_2d(sample["components"]), sample)
        yield CaptionedFigure(f"embeddings{suffix}", caption, figure)


def _describe_correlation(first: np.ndarray, second: np.ndarray) -> str:
    """Returns Pearson's correlation as text, with a 95 % interval by Fisher's z-transform. NaNs are left out."""
    known = np.isfinite(first) & np.isfinite(second)
    if known.sum() < 4 or not (np.ptp(first[known]) and np.ptp(second[known])):
        return "not known from so few"
    z = np.arctanh(0.999999 * np.corrcoef(first[known], second[known])[0, 1])
    margin = 1.96 / np.sqrt(known.sum() - 3)
    value, low, high = np.tanh([z, z - margin, z + margin])
    return f"{value:.2f} ({low:.2f} to {high:.2f})".replace("-", "−")


def _spread_figure(run: Run, sample: Arrays, suffix: str) -> Block:
    """Returns the figure of how scattered each person's embeddings are in two nights, or why it cannot be drawn."""
    people = sample["spread_person"]
    nights = [np.flatnonzero(people == person)[:2] for person in np.unique(people)]
    pairs = [rows for rows in nights if len(rows) == 2]
    if not pairs:
        return f"No held-out person has two nights, so the spread between nights under {run.title} is not drawn."
    first_rows, second_rows = np.transpose(pairs)
    first = sample["spread"][first_rows]
    second = sample["spread"][second_rows]
    age = sample["spread_age"][first_rows]
    caption = (
        f"{run.short_label}: an epoch's mean distance to the nearest fifth of its night, a dot a held-out person. Over "
        f"{len(pairs)} people, the correlation between nights is {_describe_correlation(first[:, 0], second[:, 0])}, "
        f"and that with age {_describe_correlation(first[:, 0] + second[:, 0], age)}."
    )
    return CaptionedFigure(f"spread{suffix}", caption, draw_spread(first, second, age))


def _requested_figures(report: Report) -> Iterator[Block]:
    """Yields the figures that `--figures` asked for, for each method's best run."""
    runs = report.results.best_run_per_method
    best = report.results.best_run
    for index, run in enumerate(runs, 1):
        sample = report.inputs.samples.get(run.key, {})
        suffix = name_suffix(index, len(runs))
        if "maps" in report.metadata.figures and not (best and best.key == run.key):
            yield from _projection_figures(run, sample, f"-{index}")
        if can_project(sample, "stages_components"):
            caption = (
                f"t-SNE under {run.short_label}, of up to 1,000 held-out epochs of each stage, "
                "with their distributions."
            )
            figure = draw_stage_map(tsne(sample["stages_components"]), sample["stages_stage"])
            yield CaptionedFigure(f"stage-map{suffix}", caption, figure)
        if "spread" in sample:
            yield _spread_figure(run, sample, suffix)
        by_step = report.inputs.snapshots.get(run.key, {}) | {run.steps: sample}
        by_step = {step: snapshot for step, snapshot in by_step.items() if can_project(snapshot)}
        if len(by_step) > 1:
            caption = f"t-SNE of the same held-out epochs as {run.short_label} trains. Each map has axes of its own."
            yield CaptionedFigure(f"forming{suffix}", caption, draw_during_training(by_step))


def _subject_identification_figures(report: Report) -> Iterator[Block]:
    """Yields the plot of each run's staging score against how well its embedding identifies people, if any does."""
    runs = [run for run in report.runs if run.status == "finished" and "identity_accuracy" in run.diagnostics]
    if not runs:
        return
    settings = {run.arm for run in runs if run.role != "control" and run.trial is None}
    group = (
        "validation" if all(run.has_validation_score for run in runs) else "test"
    )  # a reader will choose by this figure
    points: dict[tuple[str, bool], list[tuple[float, float]]] = defaultdict(list)
    for run in runs:
        is_control = run.role == "control"
        if run.trial is not None:
            name = f"trials of {run.title}"
        elif is_control or len(settings) > MAX_LEGEND_SETTINGS:
            name = run.title
        else:
            name = run.short_label
        score = run.score(report.metadata.metric, group)
        points[name, is_control].append((run.diagnostics["identity_accuracy"], score))
    series = [(name, is_control, np.array(rows)) for (name, is_control), rows in points.items()]
    caption = (
        "x: how well the embedding identifies the person. y: the staging score. Each mark is a run, and hollow ones "
        "are controls. A method that lies to the right without lying higher has learned who is sleeping, not the stage."
    )
    chance = float(np.mean([run.diagnostics["identity_chance"] for run in runs]))
    figure = draw_subject_identification_against_score(series, chance, f"{group} {report.metric}")
    yield CaptionedFigure("person-shortcut", caption, figure)


def _diagnostics_table(arms: list[Arm]) -> Table:
    """Returns each arm's mean embedding diagnostics, such as its effective rank, for those that all runs have."""
    runs = [run for arm in arms for run in arm.finished_runs]
    names = [name for name in _DIAGNOSTIC_TITLES if all(name in run.diagnostics for run in runs)]
    rows: list[list[object]] = []
    for arm in arms:
        means = [float(np.mean([run.diagnostics[name] for run in arm.finished_runs])) for name in names]
        rows.append([arm.short_label, *means])
    caption = (
        "What the embedding of an epoch gives away about a held-out person, judged from its ten nearest neighbours. A "
        "person is recognised across nights if all have two, and else across the halves of a night. Spread is an "
        "epoch's mean distance to the nearest fifth of a night's epochs, in standard deviations. If it is much larger "
        "to other people than within a night, the embedding tells people apart."
    )
    return Table("traits", caption, ["setting", *(_DIAGNOSTIC_TITLES[name] for name in names)], rows)


def embedding_section(report: Report) -> Section | None:
    """Returns the plots of the embeddings and the table of their diagnostics, or None if no run has any."""
    arms = [arm for arm in report.results.main_arms if arm.finished_runs and arm.finished_runs[0].diagnostics]
    if not arms:
        return None
    section = Section("What the embedding learned")
    if report.results.best_run:
        section.blocks += _projection_figures(report.results.best_run, report.inputs.best_sample, "")
    section.blocks += [*_requested_figures(report), *_subject_identification_figures(report), _diagnostics_table(arms)]
    return section
