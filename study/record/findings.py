"""`findings.csv`: a row for each thing that the report says."""

import os
from typing import TYPE_CHECKING

from reports.page.tables import to_csv
from reports.page.wording import COLUMNS, rows
from reports.statistics.evidence import Evidence
from reports.statistics.findings import find
from study.common.locations import Location
from study.record.folder import StudyFolder

if TYPE_CHECKING:
    import pandas as pd

FINDINGS = "findings.csv"


def write_findings(study: StudyFolder, evidence: Evidence) -> None:
    (study.root / FINDINGS).write(to_csv(COLUMNS, rows(find(evidence), evidence)))


def load_findings(study: str | os.PathLike[str]) -> "pd.DataFrame":
    """The rows of a study's `findings.csv`, worked out from its runs, whether it has finished or not."""
    import pandas as pd

    evidence = StudyFolder.open(Location.of(study)).evidence()
    table = pd.DataFrame(rows(find(evidence), evidence), columns=list(COLUMNS))
    return table.astype(dict.fromkeys(["estimate", "low", "high", "p"], float))
