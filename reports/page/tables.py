"""Formats tables for the page, for a spreadsheet and for LaTeX. Users' text stays text in all three."""

import csv
import io
import math
import re
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from itertools import chain

from reports.page import latex
from reports.page.score_columns import OVER_PEOPLE
from reports.statistics.estimates import Estimate, Spread


def _escape_formula(cell: object) -> object:
    """Puts an apostrophe before text that a spreadsheet would otherwise run as a formula."""
    if isinstance(cell, str) and re.match(r"\s*[=+@-]|[\t\r]", cell):
        return f"'{cell}"
    return cell


def to_csv(header: Sequence[str], rows: Iterable[Sequence[object]]) -> str:
    """Returns a table as CSV text in which no cell can act as a spreadsheet formula."""
    text = io.StringIO()
    writer = csv.writer(text, lineterminator="\n")
    writer.writerows([_escape_formula(cell) for cell in row] for row in chain([header], rows))
    return text.getvalue()


class ThreeDecimals(float):
    """A number that is always shown with three decimals, such as a p-value or a published score."""


def format_cell(cell: object, decimals: int = 3) -> str:
    """Returns a table's cell as text. A missing value is shown as a dash."""
    if isinstance(cell, ThreeDecimals):
        return "< 0.001" if cell < 0.001 else format_cell(float(cell))
    if cell is None or (isinstance(cell, float) and math.isnan(cell)):
        return "–"
    if isinstance(cell, float):
        return f"{cell:z.{decimals}f}".replace("-", "−")
    return f"{cell:,}" if isinstance(cell, int) else str(cell)


def _csv_headings(name: str, cells: list[object]) -> list[str]:
    """Returns the CSV headings of one column of a table: three for estimates, two for spreads, and else one."""
    if any(isinstance(cell, Estimate) for cell in cells):
        return [name.removesuffix(OVER_PEOPLE), f"{name} low", f"{name} high"]
    if any(isinstance(cell, Spread) for cell in cells):
        return [name.replace("mean ± SD", part) for part in ("mean", "SD")]
    return [name]


def _csv_cells(cell: object, count: int) -> list[object]:
    """Returns so many CSV cells for one cell of a table. NaN becomes empty."""
    cells: list[object] = [cell, *[None] * (count - 1)]
    if isinstance(cell, Estimate):
        cells = [cell.value, cell.low, cell.high]
    elif isinstance(cell, Spread):
        cells = list(cell)
    return [None if isinstance(value, float) and math.isnan(value) else value for value in cells]


@dataclass
class Table:
    """A table of the report. `name` is the stem of its files."""

    name: str
    caption: str
    header: list[str]
    rows: list[list[object]]
    #: Whether the page hides it until the reader opens it.
    folded: bool = False

    def format_row(self, row: Sequence[object]) -> list[str]:
        """Returns a row's cells as text.

        A bare number gets as many decimals as an estimate in its row, or else two. From 10 on it gets one.
        """
        decimals = min((cell.decimals for cell in row if isinstance(cell, Estimate)), default=2)
        return [format_cell(cell, 1 if isinstance(cell, float) and abs(cell) >= 10 else decimals) for cell in row]

    def csv(self, simulated: bool) -> str:
        """Returns the table as CSV, with three columns for an estimate, and one more that marks `simulated` data."""
        columns = [_csv_headings(name, [row[index] for row in self.rows]) for index, name in enumerate(self.header)]
        header = [heading for headings in columns for heading in headings]
        rows = [
            [value for cell, headings in zip(row, columns, strict=True) for value in _csv_cells(cell, len(headings))]
            for row in self.rows
        ]
        if simulated:
            return to_csv([*header, "simulated"], [[*row, True] for row in rows])
        return to_csv(header, rows)

    def latex(self, simulated: bool) -> str:
        """Returns the table as a LaTeX `table`, whose caption says so if the data is `simulated`."""
        rows = [[latex.escape(text) for text in self.format_row(row)] for row in self.rows]
        caption = f"Simulated data. {self.caption}" if simulated else self.caption
        return latex.table(caption, self.name, self.header, [rows], "l" * len(self.header))
