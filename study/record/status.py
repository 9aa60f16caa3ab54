"""Says how far studies are. It reads only `facts.json` and `results.csv`, so that it answers at once."""

import csv
import io
import shlex
from collections import Counter, defaultdict
from dataclasses import dataclass
from statistics import fmean
from typing import Any

from reports.formatting import format_duration, format_value
from study.common.errors import StudyError
from study.common.locations import Location
from study.common.terminal import print_line, print_table
from study.record.heartbeat import Progress, read_progress
from study.record.lock import is_running
from study.record.workspaces import studies_in

MAX_REASONS = 5


@dataclass
class Status:
    """What is known of a study at one moment."""

    root: Location
    #: The content of `facts.json`.
    metadata: dict[str, Any]
    #: The rows of `results.csv`: one for each run that has ended.
    rows: list[dict[str, str]]
    is_running: bool
    progress: Progress | None

    @classmethod
    def read(cls, root: Location) -> "Status":
        """Reads a study's status. Raises StudyError if its files are damaged."""
        metadata = (root / "facts.json").read_json()
        if not (isinstance(metadata, dict) and {"plan", "methods", "expected_runs", "axes"} <= metadata.keys()):
            raise StudyError(f"{root / 'facts.json'} is damaged.")
        table = root / "results.csv"
        text = table.read().decode("utf-8-sig", "replace") if table.exists() else ""
        rows = list(csv.DictReader(io.StringIO(text, newline=""), restval=""))
        if rows and not {"method", "role", "status", "message"} <= rows[0].keys():
            raise StudyError(
                f"{table} is not as a study writes it. `sleepsweep report {shlex.quote(root.uri)}` mends it."
            )
        progress = read_progress(root)
        try:
            running = is_running(root)
        except OSError:
            running = progress is not None
        return cls(root, metadata, rows, running, progress if running else None)

    @property
    def expected_count(self) -> int:
        """The number of runs that are planned."""
        return max(self.metadata["expected_runs"], len(self.rows))

    @property
    def failures(self) -> list[dict[str, str]]:
        """The rows of the runs that failed."""
        return [row for row in self.rows if row["status"] == "failed"]

    @property
    def state(self) -> str:
        """`running`, `finished`, or `stopped` if it has runs left and no driver."""
        if self.is_running:
            return "running"
        return "stopped" if self.metadata.get("in_progress") or len(self.rows) < self.expected_count else "finished"

    @property
    def time_left(self) -> str:
        """The time that it has left in words, or nothing if that is not known."""
        return f"about {format_duration(self.progress.left_s)}" if self.progress and self.progress.left_s else ""

    def _label(self, row: dict[str, str]) -> str:
        """Returns a run's method, with its values of the parameters that the study varies."""
        method = row["method"]
        names = [*self.metadata["axes"].get(method, {}), *self.metadata.get("tuned", {}).get(method, {})]
        values = [row["budget"] if name == "steps" else row.get(name, "") for name in names]
        return " ".join([method, *(f"{name}={_short(value)}" for name, value in zip(names, values, strict=True))])

    def best(self) -> tuple[str, str, str] | None:
        """Returns in words the setting with the best mean validation score so far, that score, and its runs.

        The mean of a setting's survivors flatters it. So one with failed runs is named only if all have some.
        A search's trial counts until its setting has run on fresh seeds.
        """
        metric = self.metadata.get("metric", "macro_f1")
        confirmed = {self._label(row) for row in self.rows if row["role"] == "confirmation"}
        rows = [row for row in self.rows if row["role"] == "confirmation" or self._label(row) not in confirmed]
        rows = [row for row in rows if row["role"] != "control"]
        failures = Counter(self._label(row) for row in rows if row["status"] == "failed")
        scores = defaultdict(list)
        for row in rows:
            if row["status"] == "finished" and row.get(f"val_{metric}", "") not in ("", "nan"):
                scores[self._label(row)].append(float(row[f"val_{metric}"]))
        if not scores:
            return None
        choose = min if metric.endswith("_mae") else max
        label = choose([one for one in scores if not failures[one]] or scores, key=lambda one: fmean(scores[one]))
        runs = "1 run" if len(scores[label]) == 1 else f"mean of {len(scores[label])} runs"
        if failures[label]:
            runs += f", besides {failures[label]} that failed"
        return label, f"{metric} {fmean(scores[label]):.3f}", runs


def _short(value: str) -> str:
    """Returns a parameter's value from `results.csv` as pages show it."""
    try:
        return format_value(float(value))
    except ValueError:
        return value or "all"


def print_study(root: Location) -> None:
    """Prints one study's state, runs, failures, time left and best setting so far."""
    status = Status.read(root)
    metadata = status.metadata
    print_line(f"{root.name}: {status.state}", "bold")
    simulated = ". The data is simulated" if metadata.get("simulated") else ""
    print_line(
        f"The {metadata['plan']} plan for {', '.join(metadata['methods'])}, on {metadata.get('cohort')}{simulated}."
    )
    counts = ", ".join(f"{count} {name}" for name, count in Counter(row["status"] for row in status.rows).items())
    print_line(f"{len(status.rows)} of {status.expected_count} runs have ended{': ' if counts else ''}{counts}.")
    if status.progress:
        left = f"Time left: {status.time_left}." if status.time_left else "The time left is not yet known."
        print_line(f"{status.progress.share:.0%} of the work is done. {left}")
    elif status.is_running:
        print_line("Nothing is training at the moment: it is starting, waiting for machines or writing its report.")
    reasons = Counter((row["method"], row["message"]) for row in status.failures)
    for (method, reason), count in reasons.most_common(MAX_REASONS):
        print_line(f"Failed ({count} of {method}): {reason}", "red")
    if len(reasons) > MAX_REASONS:
        print_line(f"{root / 'results.csv'} has the other reasons.", "red")
    best = status.best()
    if best:
        label, score, runs = best
        print_line(f"Best so far on the validation people: {label}, with {score} ({runs}). Its lead may be chance.")
    if status.state == "stopped":
        words = ["--config", (root / "study.yaml").uri, "--workspace", root.parent.uri, "--name", root.name]
        print_line(f"To go on with it:\n  sleepsweep sweep {shlex.join(words)}")
    elif status.state == "finished" and (root / "report.html").exists():
        print_line(f"Report: {root / 'report.html'}")


def _table_row(root: Location) -> list[str]:
    """Returns a study's cells in the list of all studies."""
    try:
        status = Status.read(root)
        best = status.best()
    except (StudyError, OSError, ValueError):
        return [root.name, "unreadable"]
    runs = f"{len(status.rows)} of {status.expected_count}"
    cells = [status.state, status.metadata["plan"], runs, str(len(status.failures)), status.time_left]
    return [root.name, *cells, best[1] if best else ""]


def print_studies(places: list[Location]) -> None:
    """Prints a table of the studies in each of these workspaces."""
    found = {place: folders for place in places if (folders := studies_in(place))}
    if not found:
        print_line(f"There is no study in {places[0]}. If yours are elsewhere, give their --workspace.")
    for place, folders in found.items():
        print_line(f"Studies in {place}", "bold")
        header = ["name", "state", "plan", "runs ended", "failed", "time left", "best on validation"]
        print_table(header, [_table_row(folder) for folder in folders])
