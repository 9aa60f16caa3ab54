"""Writes a study's report from its stored runs."""

import io
import os

import numpy as np

from reports.runs import Arrays, Results
from reports.statistics.evidence import Evidence
from study.common.errors import StudyError
from study.common.locations import Location, digest
from study.common.terminal import say
from study.record.findings import write_findings
from study.record.folder import StudyFolder
from study.record.results import write_results

REPORT = "report.html"
REPORT_FOLDERS = ("figures", "tables")
MAX_STUDIES = 12


def _arrays(file: Location) -> Arrays:
    return dict(np.load(io.BytesIO(file.read()))) if file.exists() else {}


def _write(root: Location, files: dict[str, str | bytes]) -> str:
    index = root / ".report-files"
    listed = set(index.read().decode().split("\n")) if index.exists() else set()
    for name, content in files.items():
        (root / name).write(content)
    for name in REPORT_FOLDERS:  # what only an earlier report drew must not pass for current
        for file in (root / name).children():
            if f"{name}/{file.name}" in listed - files.keys():
                file.delete()
    index.write("\n".join(files))
    return (root / REPORT).uri


def _compare(folders: list[StudyFolder], out: Location | None) -> str:
    from reports.page.side_by_side import side_by_side

    if len(folders) > MAX_STUDIES:
        raise StudyError(f"up to {MAX_STUDIES} studies can be set side by side, not {len(folders)}.")
    metric, names = folders[0].facts().metric, [folder.root.name for folder in folders]
    studies = [Evidence(folder.facts().model_copy(update={"metric": metric}), folder.runs()) for folder in folders]
    if empty := [folder.root for folder, study in zip(folders, studies, strict=True) if not study.featured]:
        raise StudyError(f"no setting of {empty[0]} has finished, so there is nothing to compare. Resume it first.")
    place = f"{names[0][:60]}-and-others-{digest([folder.root.uri for folder in folders], length=6)}"
    out = out or Location(folders[0].root.uri.rpartition("/")[0]) / "_comparisons" / place
    if StudyFolder(out).exists():
        raise StudyError(f"--out {out} is a study, whose own report this would replace. Give another folder.")
    files, answers = side_by_side(
        studies, names if len(set(names)) == len(names) else [one.root.uri for one in folders]
    )
    for answer in answers:
        say(answer)
    return _write(out, files)


def build_report(
    study: str | os.PathLike[str], *others: str | os.PathLike[str], out: str | os.PathLike[str] | None = None
) -> str:
    """Rebuilds the report, figures and tables of a finished or half-finished study. Returns the page's path.

    With `others`, it sets the studies side by side, in the folder `out` or else in the first one's workspace.
    """
    folder, *more = (StudyFolder.open(root) for root in dict.fromkeys(map(Location.of, (study, *others))))
    if more:
        return _compare([folder, *more], Location.of(out) if out else None)
    if out or others:
        raise StudyError("setting studies side by side takes two or more; one study's report goes in its own folder.")
    from reports.page.render import render

    evidence = folder.evidence()
    runs = evidence.runs
    results = Results(evidence.facts, runs, folder.config_file.read().decode(), folder.root.uri)
    results.views = _arrays(folder.views)
    if best := evidence.chosen_run:
        results.sample = _arrays(folder.sample(best))
    for run in evidence.shown_runs if evidence.facts.figures else []:
        results.samples[run.key] = _arrays(folder.sample(run))
        results.snapshots[run.key] = {
            step: own for step in run.snapshots if (own := _arrays(folder.snapshot(run, step)))
        }
    page = _write(folder.root, render(results))
    write_results(folder, runs)
    write_findings(folder, evidence)
    return page
