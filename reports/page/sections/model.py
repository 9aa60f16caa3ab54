"""A closer look at the chosen model: its errors, and what else its embedding holds."""

import numpy as np

from reports.metrics import STAGES
from reports.page.figures.embeddings import MIN_POINTS, draw_maps, project
from reports.page.figures.nights import draw_confusion, draw_hypnograms, draw_spectra
from reports.page.figures.search import draw_losses
from reports.page.sections.parts import Picture, Report, Section
from reports.page.tables import Table
from reports.statistics.choice import best_in_each_fold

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


def stages(report: Report) -> Section | None:
    arms = report.evidence.leading
    if not arms:
        return None
    section = Section("Stage by stage")
    if best := best_in_each_fold(report.evidence.featured, report.facts.folds):
        caption = f"{best.name} on the test people: shares of each scored stage, and epochs, averaged over seeds."
        section.blocks.append(Picture("confusion", caption, draw_confusion(best.test.matrices.sum(1).mean(0))))
    rows: list[list[object]] = [
        [arm.name, *(arm.test.under(f"f1_{stage}").score() for stage in STAGES)] for arm in arms
    ]
    section.blocks.append(
        Table("stages", "Test F1 of each stage. A dash is a stage that no test person has.", ["setting", *STAGES], rows)
    )
    if sample := report.results.sample:
        nights = {f"{sample['night_name']}, as scored": sample["night_true"], "as predicted": sample["night_predicted"]}
        caption = "The longest test night, by the run that `predict` uses. Blank stretches have no scored signal."
        section.blocks.append(Picture("hypnogram", caption, draw_hypnograms(sample["night_clock"], nights)))
    if report.facts.spectra:
        caption = f"Median spectra of {report.facts.channels[0]} in some training nights: a check on units and labels."
        section.blocks.append(Picture("spectra", caption, draw_spectra(report.facts.spectra)))
    return section


def embeddings(report: Report) -> Section | None:
    arms = [arm for arm in report.evidence.leading if arm.first.embedding]
    if not arms:
        return None
    section, sample, run = (Section("What the embedding learned"), report.results.sample, report.evidence.chosen_run)
    if run and sample and len(sample["components"]) >= MIN_POINTS and sample["components"].shape[1] > 1:
        caption = (
            f"Held-out epochs under {run.label}, seed {run.seed}. Distances between t-SNE's clusters mean nothing."
        )
        section.blocks.append(Picture("embeddings", caption, draw_maps(project(sample["components"]), sample)))
    names = [name for name in _TRAITS if all(name in run.embedding for arm in arms for run in arm.runs)]
    rows: list[list[object]] = [
        [arm.name, *(float(np.mean([run.embedding[name] for run in arm.runs])) for name in names)] for arm in arms
    ]
    caption = (
        "By nearest neighbours, on held-out people. A person is recognised across nights if all have two, and else "
        "across the halves of a night. Spread is the distance to a night's nearest fifth, in standard deviations."
    )
    section.blocks.append(Table("traits", caption, ["setting", *(_TRAITS[name] for name in names)], rows))
    if curves := [(arm.first.title, arm.runs) for arm in report.evidence.featured if arm.first.loss]:
        section.blocks.append(
            Picture("loss", "Training loss of each method's chosen setting, a line a run.", draw_losses(curves))
        )
    return section
