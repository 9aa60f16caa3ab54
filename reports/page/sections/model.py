"""A closer look at the chosen model: its errors, and what else its embedding holds."""

import numpy as np

from reports.metrics import METRICS, STAGES
from reports.page.figures.embeddings import MIN_POINTS, draw_maps, project
from reports.page.figures.nights import draw_confusion, draw_hypnograms, draw_spectra
from reports.page.figures.search import draw_losses
from reports.page.sections.parts import Picture, Section
from reports.page.tables import Table
from reports.statistics.choice import best_on_validation, chosen_run, leading_arms
from reports.statistics.evidence import Evidence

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


def stages(evidence: Evidence) -> Section | None:
    arms = leading_arms(evidence.runs, evidence.facts.folds)
    if not arms:
        return None
    section = Section("Stage by stage")
    if best := best_on_validation(evidence.choices):
        caption = f"{best.label} on the test people: shares of each scored stage, and epochs, averaged over seeds."
        section.blocks.append(Picture("confusion", caption, draw_confusion(best.test.matrices.sum(1).mean(0))))
    rows: list[list[object]] = [
        [arm.label, *(arm.test.score(METRICS[f"f1_{stage}"]) for stage in STAGES)] for arm in arms
    ]
    section.blocks.append(
        Table("stages", "Test F1 of each stage. A dash is a stage that no test person has.", ["setting", *STAGES], rows)
    )
    if sample := evidence.results.sample:
        nights = {f"{sample['night_name']}, as scored": sample["night_true"], "as predicted": sample["night_predicted"]}
        caption = "The longest test night, by the run that `predict` uses. Blank stretches have no scored signal."
        section.blocks.append(Picture("hypnogram", caption, draw_hypnograms(sample["night_clock"], nights)))
    if evidence.facts.spectra:
        caption = (
            f"Median spectra of {evidence.facts.channels[0]} in some training nights: a check on units and labels."
        )
        section.blocks.append(Picture("spectra", caption, draw_spectra(evidence.facts.spectra)))
    return section


def embeddings(evidence: Evidence) -> Section | None:
    arms = [arm for arm in leading_arms(evidence.runs, evidence.facts.folds) if arm.first.embedding]
    if not arms:
        return None
    section, sample, run = (Section("What the embedding learned"), evidence.results.sample, chosen_run(evidence.runs))
    if run and sample and len(sample["components"]) >= MIN_POINTS and sample["components"].shape[1] > 1:
        caption = (
            f"Held-out epochs under {run.label}, seed {run.seed}. Distances between t-SNE's clusters mean nothing."
        )
        section.blocks.append(Picture("embeddings", caption, draw_maps(project(sample["components"]), sample)))
    names = [name for name in _TRAITS if all(name in run.embedding for arm in arms for run in arm.runs)]
    rows: list[list[object]] = [
        [arm.label, *(float(np.mean([run.embedding[name] for run in arm.runs])) for name in names)] for arm in arms
    ]
    caption = (
        "By nearest neighbours, on held-out people. A person is recognised across nights if all have two, and else "
        "across the halves of a night. Spread is the distance to a night's nearest fifth, in standard deviations."
    )
    section.blocks.append(Table("traits", caption, ["setting", *(_TRAITS[name] for name in names)], rows))
    if curves := [(arm.first.title, arm.runs) for arm in evidence.choices if arm.first.loss]:
        section.blocks.append(
            Picture("loss", "Training loss of each method's chosen setting, a line a run.", draw_losses(curves))
        )
    return section
