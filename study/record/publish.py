"""Writes a study's report from its stored runs."""

import io
import os
import shlex

import numpy as np

from reports.runs import Arrays, Results
from study.common.locations import Location
from study.record.findings import write_findings
from study.record.folder import StudyFolder
from study.record.results import write_results

REPORT = "report.html"
REPORT_FOLDERS = ("figures", "tables")


def _arrays(file: Location) -> Arrays:
    return dict(np.load(io.BytesIO(file.read()))) if file.exists() else {}


def build_report(study: str | os.PathLike[str]) -> str:
    """Rebuilds the report, figures and tables of a finished or half-finished study. Returns the page's path."""
    folder = StudyFolder.open(Location.of(study))
    from reports.page.render import render

    evidence = folder.evidence()
    runs = evidence.runs
    command = f"sleepsweep sweep --config study.yaml --name {shlex.quote(folder.root.name[:90] + '-again')}"
    results = Results(evidence.facts, runs, folder.config_file.read().decode(), command)
    results.views = _arrays(folder.views)
    if best := evidence.chosen_run:
        results.sample = _arrays(folder.sample(best))
    for run in evidence.shown_runs if evidence.facts.figures else []:
        results.samples[run.key] = _arrays(folder.sample(run))
        results.snapshots[run.key] = {
            step: own for step in run.snapshots if (own := _arrays(folder.snapshot(run, step)))
        }
    files, index = render(results), folder.root / ".report-files"
    listed = set(index.read().decode().split("\n")) if index.exists() else set()
    for name, content in files.items():
        (folder.root / name).write(content)
    for name in REPORT_FOLDERS:  # what only an earlier report drew must not pass for current
        for file in (folder.root / name).children():
            if f"{name}/{file.name}" in listed - files.keys():
                file.delete()
    index.write("\n".join(files))
    write_results(folder, runs)
    write_findings(folder, evidence)
    return (folder.root / REPORT).uri
