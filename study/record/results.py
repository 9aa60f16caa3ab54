"""Writes and loads `results.csv`, which has a row for each run that has ended."""

import os
from typing import TYPE_CHECKING, Any

from reports.metrics import METRICS
from reports.page.tables import to_csv
from reports.runs import Run
from study.common.locations import Location
from study.record.folder import StudyFolder, sort_runs

if TYPE_CHECKING:
    import pandas as pd

#: The fields of a run that are the table's first columns, and those that are its last.
_FIRST_FIELDS = ("run_id", "method", "role", "status", "seed", "steps")
_LAST_FIELDS = (
    *("fold", "trial", "budget", "labelled_epochs", "labelled_people"),
    *("device", "precision", "message", "reused_from"),
)
_SIZE_COLUMNS = ("parameters", "flops", "subjects_seen", "unique_epochs", "epochs_seen")
_SCORE_COLUMNS = tuple(f"{group}_{name}" for group in ("val", "test") for name in METRICS)


def result_rows(runs: list[Run], simulated: bool) -> tuple[list[str], list[list[Any]]]:
    """Returns the header of `results.csv`, and a row for each run that has ended, with its parameters and scores."""
    ended = [run for run in sort_runs(runs) if run.ended]
    metrics = [run.metrics() for run in ended]
    columns = [*_FIRST_FIELDS, "epochs_per_second"]
    columns += [name for run in ended for name in run.used_params]
    columns += [
        *_SCORE_COLUMNS,
        *_SIZE_COLUMNS,
        *(name for of_run in metrics for name in of_run),
        *_LAST_FIELDS,
        "simulated",
    ]
    columns = list(dict.fromkeys(columns))
    rows = []
    for run, of_run in zip(ended, metrics, strict=True):
        fields = {name: getattr(run, name) for name in (*_FIRST_FIELDS, *_LAST_FIELDS)}
        values = run.used_params | of_run | fields | {"simulated": simulated}
        rows.append([values.get(column) for column in columns])
    return columns, rows


def write_results(study: StudyFolder, runs: list[Run]) -> None:
    """Writes these runs to `results.csv` in a study's folder."""
    (study.root / "results.csv").write(to_csv(*result_rows(runs, study.read_metadata().simulated)))


def load_results(study: str | os.PathLike[str]) -> "pd.DataFrame":
    """Returns the rows of a study's `results.csv`, whether it has finished or not.

    Args:
        study: The study's folder.

    Returns:
        A row for each run that has ended, with its parameters and its validation and test scores.

    Raises:
        StudyError: If the folder holds no study, or a damaged one.
    """
    import pandas as pd

    folder = StudyFolder.open(Location.of(study))
    columns, rows = result_rows(folder.read_runs(), folder.read_metadata().simulated)
    numeric = [*_SCORE_COLUMNS, *_SIZE_COLUMNS, "epochs_per_second"]
    return pd.DataFrame(rows, columns=columns).astype(dict.fromkeys(numeric, float))
