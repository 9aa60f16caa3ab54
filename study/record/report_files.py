"""Writes a study's report from its stored runs."""

import io
import os

import numpy as np

from reports.metadata import StudyMetadata
from reports.metrics import METRIC_TITLES, metric_name
from reports.runs import Arrays
from reports.statistics.study_results import StudyResults
from reports.targets import is_target_metric
from study.common.errors import StudyError
from study.common.locations import Location, digest
from study.common.terminal import print_line
from study.plans.registry import results_of
from study.record.findings import write_findings
from study.record.folder import StudyFolder
from study.record.results import write_results
from study.record.scores import write_scores

REPORT = "report.html"
REPORT_FOLDERS = ("figures", "tables", "paper")
MAX_STUDIES = 12


def _read_arrays(file: Location) -> Arrays:
    """Returns the arrays in an `.npz` file, or none if it does not exist."""
    return dict(np.load(io.BytesIO(file.read()))) if file.exists() else {}


def _write_files(root: Location, files: dict[str, str | bytes]) -> str:
    """Writes a report's files, deletes those that only its previous version had, and returns the page's URI."""
    index = root / ".report-files"
    earlier = set(index.read().decode().split("\n")) if index.exists() else set()
    for name, content in files.items():
        (root / name).write(content)
    outdated = earlier - files.keys()
    for folder in REPORT_FOLDERS:
        for file in (root / folder).children():
            if f"{folder}/{file.name}" in outdated:
                file.delete()
    index.write("\n".join(files))
    return (root / REPORT).uri


def _build_comparison(folders: list[StudyFolder], out: Location | None, metric: str | None) -> str:
    """Writes the page that compares several studies, by default under the first one's metric, and returns its path."""
    from reports.page.side_by_side import render_side_by_side

    if len(folders) > MAX_STUDIES:
        raise StudyError(f"up to {MAX_STUDIES} studies can be set side by side, not {len(folders)}.")
    metric = _scored_by(folders[0], metric).staging_metric
    studies = []
    for folder in folders:
        if not folder.read_metadata().has_stages:
            raise StudyError(f"studies are set side by side by their staging, and {folder.root} has no hypnograms.")
        studies.append(results_of(folder.read_metadata().replace(metric=metric), folder.read_runs()))
        if not studies[-1].representative_arms:
            raise StudyError(
                f"no setting of {folder.root} has finished, so there is nothing to compare. Resume it first."
            )
    names = [folder.root.name for folder in folders]
    paths = [folder.root.uri for folder in folders]
    out = out or folders[0].workspace / "_comparisons" / f"{names[0][:60]}-and-others-{digest(paths, length=6)}"
    if StudyFolder(out).exists():
        raise StudyError(f"--out {out} is a study, whose own report this would replace. Give another folder.")
    files, answers = render_side_by_side(studies, names if len(set(names)) == len(names) else paths)
    for answer in answers:
        print_line(answer)
    return _write_files(out, files)


def project_best_run(folder: StudyFolder, results: StudyResults) -> None:
    """Maps the best run's embeddings to two dimensions, so that a report in this process finds that done."""
    from reports.page.figures.embeddings import project_to_2d
    from reports.page.sections.embedding import can_project

    sample = _read_arrays(folder.sample_file(results.best_run)) if results.best_run else {}
    if can_project(sample):
        project_to_2d(sample["components"])


def _scored_by(folder: StudyFolder, metric: str | None) -> StudyMetadata:
    """Returns a study's metadata, with this metric if one is given. Raises StudyError if it has no such scores."""
    metadata = folder.read_metadata()
    if metric is None:
        return metadata
    known = [*(METRIC_TITLES if metadata.has_stages else ()), *(target.metric for target in metadata.targets)]
    name = metric_name(metric)
    if name not in known:
        raise StudyError(f"--metric {metric}: {folder.root.name} has {', '.join(known)}.")
    if name != metadata.metric and is_target_metric(name) and not metadata.targets_on_test_group:
        raise StudyError(
            f"--metric {name} would choose on people who test that target. Give `sweep --from {folder.root} --metric "
            f"{name}`, which scores the same networks again."
        )
    return metadata.replace(metric=name, search_metric=metadata.metric)


def _build_study_report(folder: StudyFolder, metric: str | None) -> str:
    """Writes one study's page, figures, tables, files for a paper and CSV files, and returns the page's path."""
    from reports.page.render import render
    from reports.page.sections.base import ReportInputs

    results = results_of(_scored_by(folder, metric), folder.read_runs())
    inputs = ReportInputs(
        results.metadata, results.runs, results.plan, folder.config_file.read().decode(), folder.root.uri
    )
    inputs.splits = folder.read_splits()
    inputs.augmented_epochs = _read_arrays(folder.augmented_epochs_file)
    if results.best_run:
        inputs.best_sample = _read_arrays(folder.sample_file(results.best_run))
    if results.metadata.figures:
        for run in results.best_run_per_method:
            inputs.samples[run.key] = _read_arrays(folder.sample_file(run))
            inputs.snapshots[run.key] = {
                step: _read_arrays(folder.snapshot_file(run, step)) for step in run.snapshot_steps
            }
    page = _write_files(folder.root, render(inputs))
    write_results(folder, results.runs, results.metadata)
    write_scores(folder, results.runs, results.metadata.simulated)
    write_findings(folder, results)
    return page


def build_report(
    study: str | os.PathLike[str],
    *others: str | os.PathLike[str],
    out: str | os.PathLike[str] | None = None,
    metric: str | None = None,
) -> str:
    """Rebuilds the report, figures and tables of a finished or half-finished study, without training.

    Args:
        study: The study's folder.
        *others: Further studies. With any, it writes one page that compares them all instead.
        out: The folder for such a comparison. By default that is a new one in the first study's workspace.
        metric: The score to report, if not the study's own. It needs no shards, and the study keeps its own.

    Returns:
        The path of the page.

    Raises:
        StudyError: If a folder holds no study, or the studies cannot be compared.
    """
    folders = [StudyFolder.open(root) for root in dict.fromkeys(map(Location.of, (study, *others)))]
    if len(folders) > 1:
        return _build_comparison(folders, Location.of(out) if out else None, metric)
    if out or others:
        raise StudyError("setting studies side by side takes two or more; one study's report goes in its own folder.")
    return _build_study_report(folders[0], metric)
