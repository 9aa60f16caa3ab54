"""What the embedding holds: the stages, and the person."""

from collections import defaultdict
from collections.abc import Iterator

import numpy as np

from reports.page.figures.embeddings import MIN_POINTS, draw_forming, draw_maps, draw_stage_map, project, tsne
from reports.page.figures.people import draw_shortcut, draw_spread
from reports.page.sections.parts import Block, Picture, Report, Section
from reports.page.tables import Table
from reports.runs import Arrays, Run

MAX_GROUPS = 8
_TRAITS = {
    "identity_accuracy": "person recognised",
    "identity_chance": "by chance",
    "age_error_years": "age error, years",
    "age_error_blind_years": "by guessing the mean",
    "spread_within_night": "spread within a night",
    "spread_between_nights": "to their other night",
    "spread_between_people": "to other people",
    "effective_rank": "effective rank",
}


def _mappable(sample: Arrays, name: str = "components") -> bool:
    return name in sample and len(sample[name]) >= MIN_POINTS and sample[name].shape[1] > 1 and bool(sample[name].any())


def _maps(run: Run, sample: Arrays, tag: str) -> Iterator[Block]:
    if _mappable(sample):
        caption = f"Held-out epochs under {run.name}, seed {run.seed}. Distances between t-SNE's clusters mean nothing."
        yield Picture(f"embeddings{tag}", caption, draw_maps(project(sample["components"]), sample))


def _correlation(first: np.ndarray, second: np.ndarray) -> str:
    both = np.isfinite(first) & np.isfinite(second)
    if both.sum() < 4 or not (np.ptp(first[both]) and np.ptp(second[both])):
        return "not known from so few"
    centre, reach = np.arctanh(0.999999 * np.corrcoef(first[both], second[both])[0, 1]), 1.96 / np.sqrt(both.sum() - 3)
    return "{:.2f} ({:.2f} to {:.2f})".format(*np.tanh([centre, centre - reach, centre + reach])).replace("-", "−")


def _spread(run: Run, sample: Arrays, tag: str) -> Block:
    nights = [np.flatnonzero(sample["spread_person"] == person)[:2] for person in np.unique(sample["spread_person"])]
    if not (pairs := [rows for rows in nights if len(rows) == 2]):
        return f"No held-out person has two nights, so the spread between nights under {run.title} is not drawn."
    first, second = np.transpose(pairs)
    spread, age = sample["spread"], sample["spread_age"][first]
    caption = (
        f"{run.name}: an epoch's mean distance to the nearest fifth of its night, a dot a held-out person. Over "
        f"{len(pairs)} people, the correlation between nights is {_correlation(spread[first, 0], spread[second, 0])}, "
        f"and that with age {_correlation(spread[first, 0] + spread[second, 0], age)}."
    )
    return Picture(f"spread{tag}", caption, draw_spread(spread[first], spread[second], age))


def _asked_for(report: Report) -> Iterator[Block]:
    """The pictures of `--figures`, for each method."""
    runs, results, chosen = report.evidence.shown_runs, report.results, report.evidence.chosen_run
    for index, run in enumerate(runs, 1):
        sample, tag = results.samples.get(run.key, {}), f"-{index}" * (len(runs) > 1)
        if "maps" in report.facts.figures and not (chosen and chosen.key == run.key):
            yield from _maps(run, sample, f"-{index}")
        if _mappable(sample, "stages_components"):
            caption = f"t-SNE under {run.name}, of up to 1,000 held-out epochs of each stage, with their distributions."
            figure = draw_stage_map(tsne(sample["stages_components"]), sample["stages_stage"])
            yield Picture(f"stage-map{tag}", caption, figure)
        if "spread" in sample:
            yield _spread(run, sample, tag)
        steps = results.snapshots.get(run.key, {}) | {run.steps: sample}
        if len(steps := {step: own for step, own in steps.items() if _mappable(own)}) > 1:
            caption = f"t-SNE of the same held-out epochs as {run.name} trains. Each map has axes of its own."
            yield Picture(f"forming{tag}", caption, draw_forming(steps))


def _shortcut(report: Report) -> Iterator[Block]:
    runs = [run for run in report.runs if run.status == "finished" and "identity_accuracy" in run.embedding]
    by_setting = len({run.arm for run in runs if run.role != "control" and run.trial is None}) <= MAX_GROUPS
    groups: dict[tuple[str, bool], list[tuple[float, float]]] = defaultdict(list)
    side = "validation" if all(run.validation for run in runs) else "test"  # a reader will choose by this picture
    for run in runs:
        control = run.role == "control"
        name = run.name if by_setting and not control else run.title
        name = name if run.trial is None else f"trials of {run.title}"
        groups[name, control].append(
            (run.embedding["identity_accuracy"], getattr(run, side).metrics()[report.facts.metric])
        )
    if runs:
        drawn = [(*key, np.array(points)) for key, points in groups.items()]
        caption = (
            "The person shortcut: a mark for each finished run, hollow for controls. To the right, a held-out epoch's "
            "ten neighbours tell better whose it is; upwards, the staging is better."
        )
        chance = float(np.mean([run.embedding["identity_chance"] for run in runs]))
        yield Picture("person-shortcut", caption, draw_shortcut(drawn, chance, f"{side} {report.metric}"))


def embeddings(report: Report) -> Section | None:
    if not (arms := [arm for arm in report.evidence.leading if arm.finished and arm.finished[0].embedding]):
        return None
    names = [name for name in _TRAITS if all(name in run.embedding for arm in arms for run in arm.finished)]
    rows: list[list[object]] = [
        [arm.name, *(float(np.mean([run.embedding[name] for run in arm.finished])) for name in names)] for arm in arms
    ]
    caption = (
        "By nearest neighbours, on held-out people. A person is recognised across nights if all have two, and else "
        "across the halves of a night. Spread is the distance to a night's nearest fifth, in standard deviations."
    )
    run = report.evidence.chosen_run
    return Section(
        "What the embedding learned",
        [
            *(_maps(run, report.results.sample, "") if run else ()),
            *_asked_for(report),
            *_shortcut(report),
            Table("traits", caption, ["setting", *(_TRAITS[name] for name in names)], rows),
        ],
    )
