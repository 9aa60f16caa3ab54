"""Formats tables for the page, for a spreadsheet and for LaTeX. Users' text stays text in all three."""

import csv
import io
import math
import re
from collections.abc import Sequence
from dataclasses import dataclass

from reports.statistics.estimates import Estimate

_LATEX = {character: f"\\{character}" for character in "&%$#_{}"} | {
    "\\": r"\textbackslash{}",
    "~": r"\textasciitilde{}",
    "^": r"\textasciicircum{}",
    "<": r"\textless{}",
    ">": r"\textgreater{}",
    "|": r"\textbar{}",
    "[": "{[}",
    "−": "$-$",
    "–": "--",
    "×": r"$\times$",
    "κ": r"$\kappa$",
    "σ": r"$\sigma$",
}


def _escape_formula(cell: object) -> object:
    """Puts an apostrophe before text that a spreadsheet would otherwise run as a formula."""
    if isinstance(cell, str) and re.match(r"\s*[=+@-]|[\t\r]", cell):
        return f"'{cell}"
    return cell


def _escape_latex(text: str) -> str:
    """Returns text on one line, with every character that is special to LaTeX escaped."""
    return "".join(_LATEX.get(character, character) for character in text.replace("\n", " "))


def to_csv(header: Sequence[str], rows: Sequence[Sequence[object]]) -> str:
    """Returns a table as CSV text in which no cell can act as a spreadsheet formula."""
    text = io.StringIO()
    writer = csv.writer(text, lineterminator="\n")
    writer.writerows([_escape_formula(cell) for cell in row] for row in (header, *rows))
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


def _csv_cells(cell: object, in_estimate_column: bool) -> list[object]:
    """Returns the CSV cells for one cell of a table: three in a column of estimates, else one. NaN becomes empty."""
    cells: list[object] = [cell]
    if isinstance(cell, Estimate):
        cells = [cell.value, cell.low, cell.high]
    elif in_estimate_column:
        cells = [cell, None, None]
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
        has_estimates = [
            any(isinstance(row[index], Estimate) for row in self.rows) for index in range(len(self.header))
        ]
        header = []
        for name, is_estimate in zip(self.header, has_estimates, strict=True):
            header += [name, f"{name} low", f"{name} high"] if is_estimate else [name]
        rows = []
        for row in self.rows:
            columns = zip(row, has_estimates, strict=True)
            rows.append([value for cell, is_estimate in columns for value in _csv_cells(cell, is_estimate)])
        if simulated:
            return to_csv([*header, "simulated"], [[*row, True] for row in rows])
        return to_csv(header, rows)

    def latex(self, simulated: bool) -> str:
        """Returns the table as a LaTeX `table`, whose caption says so if the data is `simulated`."""
        cells: list[Sequence[object]] = [self.header, *self.rows]
        header, *rows = (" & ".join(map(_escape_latex, self.format_row(row))) + r" \\" for row in cells)
        caption = f"Simulated data. {self.caption}" if simulated else self.caption
        lines = [
            "% Needs \\usepackage{booktabs}",
            r"\begin{table}\centering\small",
            f"\\caption{{{_escape_latex(caption)}}}",
            f"\\begin{{tabular}}{{{'l' * len(self.header)}}}",
            r"\toprule",
            header,
            r"\midrule",
            *rows,
            r"\bottomrule",
            r"\end{tabular}",
            r"\end{table}",
        ]
        return "\n".join(lines) + "\n"
