"""Writes and loads the numbers behind a report: each person's scores, and each run's curves."""

import os
from collections.abc import Iterator
from typing import TYPE_CHECKING, Any

import numpy as np

from reports.metrics import METRICS, STAGES
from reports.page.tables import to_csv
from reports.runs import STAGING, Run, Scores
from study.common.locations import Location
from study.record.folder import StudyFolder

if TYPE_CHECKING:
    import pandas as pd

_RUN_COLUMNS = ("run_id", "method", "setting", "role", "seed", "fold", "trial")
_CONFUSION_COLUMNS = tuple(f"{scored}_as_{predicted}" for scored in STAGES for predicted in STAGES)
SCORE_COLUMNS = (*_RUN_COLUMNS, "group", "subject", "epochs", *METRICS, *_CONFUSION_COLUMNS, "simulated")
CURVE_COLUMNS = (*_RUN_COLUMNS, "name", "step", "value", "time")


def _run_cells(run: Run) -> list[Any]:
    return [run.run_id, run.method, run.label, run.role, run.seed, run.fold, run.trial]


def _score_rows(runs: list[Run], simulated: bool) -> Iterator[list[Any]]:
    """Yields a row for each finished run and each person whom it staged."""
    for run in (run for run in runs if run.status == "finished"):
        for group, scores in run.outcomes.get(STAGING, {}).items():
            if isinstance(scores, Scores) and scores.subjects:
                matrices = np.array(scores.confusion)
                metrics = np.stack([metric(matrices) for metric in METRICS.values()], 1)
                known = metrics.astype(object)
                known[np.isnan(metrics)] = None
                counts = matrices.reshape(len(matrices), -1).tolist()
                cells = _run_cells(run)
                for subject, values, of_person in zip(scores.subjects, known.tolist(), counts, strict=True):
                    yield [*cells, group, subject, sum(of_person), *values, *of_person, simulated]


def write_scores(study: StudyFolder, runs: list[Run], simulated: bool) -> None:
    """Writes `scores.csv` in a study's folder."""
    (study.root / "scores.csv").write(to_csv(SCORE_COLUMNS, _score_rows(runs, simulated)))


def load_scores(study: str | os.PathLike[str]) -> "pd.DataFrame":
    """Returns the rows of a study's `scores.csv`, whether it has finished or not.

    Args:
        study: The study's folder.

    Returns:
        A row for each finished run and each person whom it staged. `group` is `validation`, `test` or the name of a
        `--test-data`. The confusion matrix is in 25 columns: `N1_as_W` counts epochs scored as N1 and predicted as W.
        The report's scores come from the sum of these matrices, and not from the mean of the people's scores.

    Raises:
        StudyError: If the folder holds no study, or a damaged one.
    """
    import pandas as pd

    folder = StudyFolder.open(Location.of(study))
    rows = _score_rows(folder.read_runs(), folder.read_metadata().simulated)
    return pd.DataFrame(list(rows), columns=list(SCORE_COLUMNS)).astype(dict.fromkeys(METRICS, float))


def load_curves(study: str | os.PathLike[str]) -> "pd.DataFrame":
    """Returns the curves of a study's trainings: `loss`, `lr`, `grad_norm`, and whatever else was logged.

    Args:
        study: The study's folder.

    Returns:
        A row for each run, `name` and `step`, with the `value`, and the `time` at which that step ended.

    Raises:
        StudyError: If the folder holds no study, or a damaged one.
    """
    import pandas as pd

    rows = [
        [*_run_cells(run), name, step, value, run.times.get(step)]
        for run in StudyFolder.open(Location.of(study)).read_runs()
        for name, by_step in run.series.items()
        for step, value in by_step.items()
    ]
    curves = pd.DataFrame(rows, columns=list(CURVE_COLUMNS))
    return curves.assign(time=pd.to_datetime(curves.time.astype(float), unit="s", utc=True))
