"""Builds the section on the values that `--tune` chose."""

from reports.formatting import format_value
from reports.page.sections.base import Report, Section
from reports.page.tables import Table
from reports.statistics.nuisance import chosen_values


def tuned_section(report: Report) -> Section | None:
    """Returns a table of the value that each setting chose for each tuned parameter, or None if none is tuned."""
    rows: list[list[object]] = []
    for method, tuned in report.metadata.tuned.items():
        for arm in report.results.arms_of(method):
            for name, values in tuned.items():
                chosen = " or ".join(map(format_value, chosen_values(arm, name)))
                rows.append([arm.label, name, chosen, ", ".join(map(format_value, values))])
    if not rows:
        return None
    caption = (
        "At every setting, each tuned parameter has the value with the best validation score. All other figures and "
        "tables show those runs alone; results.csv has the rest."
    )
    table = Table("tuned", caption, ["setting", "parameter", "chosen", "from"], rows, folded=len(rows) > 12)
    return Section("What was tuned", [table])
