"""A closer look at the chosen model: its errors, and how it was trained."""

from collections import defaultdict

from reports.metrics import STAGES
from reports.page.figures.nights import draw_confusion, draw_hypnograms, draw_spectra, draw_views
from reports.page.figures.search import draw_losses
from reports.page.sections.parts import Picture, Report, Section
from reports.page.tables import Table
from reports.page.wording import listing
from reports.runs import Arrays
from reports.statistics.arms import Arm
from reports.statistics.choice import best_in_each_fold


def stages(report: Report) -> Section | None:
    arms = report.evidence.leading
    if not arms:
        return None
    section = Section("Stage by stage")
    if best := best_in_each_fold(report.evidence.featured, report.facts.folds):
        caption = f"The test people under {best.name}: shares of each scored stage, and epochs, averaged over seeds."
        section.blocks.append(Picture("confusion", caption, draw_confusion(best.test.matrices.sum(1).mean(0))))
    rows: list[list[object]] = [
        [arm.name, *(arm.test.under(f"f1_{stage}").score() for stage in STAGES)] for arm in arms
    ]
    section.blocks.append(
        Table("stages", "Test F1 of each stage. A dash is a stage that no test person has.", ["setting", *STAGES], rows)
    )
    if sample := report.results.sample:
        nights = {f"{sample['night_name']}, as scored": sample["night_true"], "as predicted": sample["night_predicted"]}
        caption = (
            "The longest test night, by the run that the predict command uses. Blank stretches have no scored signal."
        )
        section.blocks.append(Picture("hypnogram", caption, draw_hypnograms(sample["night_clock"], nights)))
    if report.facts.spectra:
        caption = f"Median spectra of {report.facts.channels[0]} in some training nights: a check on units and labels."
        section.blocks.append(Picture("spectra", caption, draw_spectra(report.facts.spectra)))
    return section


def _has_losses(arm: Arm) -> bool:
    return any(run.loss for run in arm.runs)


def training(report: Report) -> Section | None:
    section, views = Section("Training"), report.results.views
    if curves := [(arm.first.title, arm.runs) for arm in report.evidence.featured if _has_losses(arm)]:
        caption = "Training loss of each method's chosen setting, a line a run."
        section.blocks.append(Picture("loss", caption, draw_losses(curves)))
    by_method: dict[str, Arrays] = defaultdict(dict)
    for key in (key for key in views if "/" in key):
        title, _, name = key.rpartition("/")
        by_method[title][name] = views[key]
    alike: dict[bytes, list[str]] = defaultdict(list)
    for title, own in by_method.items():
        alike[b"".join(view.tobytes() for view in own.values())].append(title)
    for index, titles in enumerate(alike.values(), 1):
        caption = f"A training epoch of {report.facts.channels[0]} under each augmentation of {listing(titles)}."
        figure = draw_views(views["recorded"], by_method[titles[0]])
        section.blocks.append(Picture("augmentations" + f"-{index}" * (len(alike) > 1), caption, figure))
    return section
