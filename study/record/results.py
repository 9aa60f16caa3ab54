"""Writes and loads `results.csv`, which has a row for each run that has ended."""

import os
from typing import TYPE_CHECKING, Any

from reports.metadata import StudyMetadata
from reports.metrics import METRICS, logged_name
from reports.page.tables import to_csv
from reports.runs import Run
from study.common.locations import Location
from study.plans.registry import results_of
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
_LOGGED_NAMES = {f"{group}_{name}": f"{group}_{logged_name(name)}" for group in ("val", "test") for name in METRICS}
_SCORE_COLUMNS = tuple(dict.fromkeys([*_LOGGED_NAMES.values(), *_LOGGED_NAMES]))


def result_rows(runs: list[Run], metadata: StudyMetadata) -> tuple[list[str], list[list[Any]]]:
    """Returns the header of `results.csv`, and a row for each run that has ended, with its parameters and scores."""
    ended = [run for run in sort_runs(runs) if run.ended]
    chosen = {run.key for arm in results_of(metadata, ended).representative_arms for run in arm.runs}
    metrics = [run.metrics() for run in ended]
    columns = [*_FIRST_FIELDS, "epochs_per_second"]
    columns += [name for run in ended for name in run.used_params]
    columns += [
        *_SCORE_COLUMNS,
        *_SIZE_COLUMNS,
        *(name for of_run in metrics for name in of_run),
        *_LAST_FIELDS,
        "chosen",
        "simulated",
    ]
    columns = list(dict.fromkeys(columns))
    rows = []
    for run, of_run in zip(ended, metrics, strict=True):
        fields = {name: getattr(run, name) for name in (*_FIRST_FIELDS, *_LAST_FIELDS)}
        values = run.used_params | of_run | fields | {"chosen": run.key in chosen, "simulated": metadata.simulated}
        rows.append([values.get(_LOGGED_NAMES.get(column, column)) for column in columns])
    return columns, rows


def write_results(study: StudyFolder, runs: list[Run], metadata: StudyMetadata) -> None:
    """Writes these runs to `results.csv` in a study's folder."""
    (study.root / "results.csv").write(to_csv(*result_rows(runs, metadata)))


def load_results(study: str | os.PathLike[str]) -> "pd.DataFrame":
    """Returns the rows of a study's `results.csv`, whether it has finished or not.

    Args:
        study: The study's folder.

    Returns:
        A row for each run that has ended, with its parameters and its validation and test scores. `chosen` marks the
        runs that stand for their method in the report: with folds, those of each fold's own choice.

    Raises:
        StudyError: If the folder holds no study, or a damaged one.
    """
    import pandas as pd

    folder = StudyFolder.open(Location.of(study))
    columns, rows = result_rows(folder.read_runs(), folder.read_metadata())
    numeric = [*_SCORE_COLUMNS, *_SIZE_COLUMNS, "epochs_per_second"]
    return pd.DataFrame(rows, columns=columns).astype(dict.fromkeys(numeric, float))
