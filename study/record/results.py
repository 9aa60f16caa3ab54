"""`results.csv`: a row for each run that has ended."""

import os
from typing import TYPE_CHECKING, Any

from reports.metrics import METRICS
from reports.page.tables import to_csv
from reports.runs import Run
from study.common.locations import Location
from study.record.folder import StudyFolder, in_order

if TYPE_CHECKING:
    import pandas as pd

_FIRST = ("run_id", "method", "role", "status", "seed", "steps", "epochs_per_second")
_SCORES = tuple(f"{group}_{name}" for group in ("val", "test") for name in METRICS)
_LAST = (
    "fold",
    "trial",
    "budget",
    "labelled_epochs",
    "labelled_people",
    "device",
    "precision",
    "message",
    "reused_from",
)


def result_rows(runs: list[Run], simulated: bool) -> tuple[list[str], list[list[Any]]]:
    ended = [run for run in in_order(runs) if run.ended]
    figures = [run.figures() for run in ended]
    params = [name for run in ended for name in run.used_params]
    others = [name for found in figures for name in found]
    columns = list(dict.fromkeys([*_FIRST, *params, *_SCORES, *others, *_LAST, "simulated"]))
    rows = [
        run.used_params
        | found
        | {name: getattr(run, name) for name in (*_FIRST[:-1], *_LAST)}
        | {"simulated": simulated}
        for run, found in zip(ended, figures, strict=True)
    ]
    return columns, [[row.get(column) for column in columns] for row in rows]


def write_results(study: StudyFolder, runs: list[Run]) -> None:
    (study.root / "results.csv").write(to_csv(*result_rows(runs, study.facts().simulated)))


def load_results(study: str | os.PathLike[str]) -> "pd.DataFrame":
    """The rows of a study's `results.csv`, whether it has finished or not."""
    import pandas as pd

    folder = StudyFolder.open(Location.of(study))
    columns, rows = result_rows(folder.runs(), folder.facts().simulated)
    return pd.DataFrame(rows, columns=columns).astype(dict.fromkeys([*_SCORES, "epochs_per_second"], float))
