"""Writes and loads `findings.csv`, which has a row for each thing that the report says."""

import os
from typing import TYPE_CHECKING

from reports.page.finding_rows import COLUMNS, finding_rows
from reports.page.tables import to_csv
from reports.statistics.questions import make_findings
from reports.statistics.study_results import StudyResults
from study.common.locations import Location
from study.record.folder import StudyFolder

if TYPE_CHECKING:
    import pandas as pd


def write_findings(study: StudyFolder, results: StudyResults) -> None:
    """Works out a study's findings, and writes them to `findings.csv` in its folder."""
    (study.root / "findings.csv").write(to_csv(COLUMNS, finding_rows(make_findings(results), results)))


def load_findings(study: str | os.PathLike[str]) -> "pd.DataFrame":
    """Returns the rows of a study's `findings.csv`. They are worked out from its runs, whether it has finished or not.

    Args:
        study: The study's folder.

    Returns:
        A row for each score, difference, effect or forecast, with its 95 % interval, its verdict and a sentence.

    Raises:
        StudyError: If the folder holds no study, or a damaged one.
    """
    import pandas as pd

    results = StudyFolder.open(Location.of(study)).read_results()
    table = pd.DataFrame(finding_rows(make_findings(results), results), columns=list(COLUMNS))
    return table.astype(dict.fromkeys(["estimate", "low", "high", "p"], float))
