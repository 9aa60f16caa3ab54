"""Builds the sections on the best model's errors in each stage, and on how the methods trained."""

from collections import defaultdict
from collections.abc import Iterator

from reports.metrics import STAGE_METRICS, STAGES
from reports.page.figures.nights import draw_augmentations, draw_confusion, draw_hypnograms, draw_spectra
from reports.page.figures.search import draw_curves
from reports.page.phrases import join_words
from reports.page.sections.base import CaptionedFigure, Report, Section, name_suffix
from reports.page.tables import Table
from reports.runs import Arrays
from reports.statistics.arms import Arm


def _confusion_figures(report: Report) -> Iterator[CaptionedFigure]:
    """Yields each method's confusion matrix."""
    arms = report.results.representative_arms
    for index, arm in enumerate(arms, 1):
        caption = (
            f"How {arm.short_label} staged the test people's epochs, averaged over seeds. Each row is a scored stage. "
            "The diagonal is what it got right, and the other cells show which stages it confuses."
        )
        figure = draw_confusion(arm.confusion("test").matrices.sum(1).mean(0))
        yield CaptionedFigure(f"confusion{name_suffix(index, len(arms))}", caption, figure)


def stages_section(report: Report) -> Section | None:
    """Returns confusion matrices, each stage's F1, a hypnogram and the spectra, or None without results."""
    metadata = report.metadata
    arms = report.results.main_arms
    if not arms or not metadata.has_stages:
        return None
    section = Section("Stage by stage")
    section.blocks += _confusion_figures(report)
    rows: list[list[object]] = [
        [arm.short_label, *(Arm(arm.runs, metric).test.estimate() for metric in STAGE_METRICS)] for arm in arms
    ]
    caption = "Test F1 of each stage, with its 95 % interval. A dash is a stage that no test person has."
    section.blocks.append(Table("stages", caption, ["setting", *STAGES], rows))
    sample = report.inputs.best_sample
    if "night_name" in sample:
        nights = {f"{sample['night_name']}, as scored": sample["night_true"], "as predicted": sample["night_predicted"]}
        caption = (
            "The longest test night as it was scored, and as the best run stages it. The two should look alike. Blank "
            "stretches have no scored signal."
        )
        section.blocks.append(CaptionedFigure("hypnogram", caption, draw_hypnograms(sample["night_clock"], nights)))
    if metadata.spectra:
        caption = (
            f"Median spectra of {metadata.channels[0]} in some training nights. N3 should have the most power below "
            "4 Hz; if it does not, check the labels."
        )
        section.blocks.append(CaptionedFigure("spectra", caption, draw_spectra(metadata.spectra)))
    return section


def _augmentation_figures(report: Report) -> Iterator[CaptionedFigure]:
    """Yields figures of one epoch under each augmentation. Methods with the same augmentations share a figure."""
    epochs = report.inputs.augmented_epochs
    by_method: dict[str, Arrays] = defaultdict(dict)
    for key, epoch in epochs.items():
        if "/" in key:
            title, _, augmentation = key.rpartition("/")
            by_method[title][augmentation] = epoch
    titles_by_content: dict[bytes, list[str]] = defaultdict(list)
    for title, augmented in by_method.items():
        titles_by_content[b"".join(epoch.tobytes() for epoch in augmented.values())].append(title)
    for index, titles in enumerate(titles_by_content.values(), 1):
        caption = f"A training epoch of {report.metadata.channels[0]} under each augmentation of {join_words(titles)}."
        caption += " The original is behind in grey. Its sleep stage should still be recognisable."
        if "flip" in by_method[titles[0]]:
            caption += " In ContraWR, flip swaps the channels; in mulEEG, it reverses time."
        figure = draw_augmentations(epochs["recorded"], by_method[titles[0]])
        yield CaptionedFigure(f"augmentations{name_suffix(index, len(titles_by_content))}", caption, figure)


def _loss_title(arm: Arm) -> str:
    """Returns the title of an arm's plot of its loss, which tells a search's winner from its base setting."""
    run = arm.first_run
    return f"tuned {run.title}" if run.role == "confirmation" and run.overrides else run.title


def training_section(report: Report) -> Section:
    """Returns each method's loss curves and augmentations. The section is empty if no method has either."""
    section = Section("Training")
    trained = [arm for arm in report.results.representative_arms if any(run.loss for run in arm.runs)]
    if trained:
        caption = (
            f"The training loss of {join_words(arm.short_label for arm in trained)}, with a line for each of its runs. "
            "If it still falls at the right while the learning rate holds, training was too short."
        )
        figure = draw_curves([(_loss_title(arm), [run.loss for run in arm.runs]) for arm in trained], "training loss")
        section.blocks.append(CaptionedFigure("loss", caption, figure))
    for index, arm in enumerate(trained, 1):
        names = list(dict.fromkeys(name for run in arm.runs for name in run.curves))
        if names:
            caption = (
                f"The training of {arm.short_label}: its learning rate (lr), the norm of its gradient before any "
                "clipping (grad_norm), any score on the validation people (val), and whatever the method logs."
            )
            figure = draw_curves([(name, [run.curves.get(name, {}) for run in arm.runs]) for name in names])
            section.blocks.append(CaptionedFigure(f"curves{name_suffix(index, len(trained))}", caption, figure))
    section.blocks += _augmentation_figures(report)
    return section
