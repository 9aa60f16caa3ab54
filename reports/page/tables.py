"""Tables, as the page, a spreadsheet and LaTeX want them. Users' text stays text in all three."""

import csv
import io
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


def _inert(cell: object) -> object:
    """A spreadsheet would run text that starts like a formula."""
    return f"'{cell}" if isinstance(cell, str) and re.match(r"\s*[=+@-]|[\t\r]", cell) else cell


def to_csv(header: Sequence[str], rows: Sequence[Sequence[object]]) -> str:
    text = io.StringIO()
    csv.writer(text, lineterminator="\n").writerows([_inert(cell) for cell in row] for row in (header, *rows))
    return text.getvalue()


class Exact(float):
    """A p-value or a published figure: it keeps three decimals beside any interval."""


def show(cell: object, decimals: int = 3) -> str:
    if isinstance(cell, Exact):
        return "< 0.001" if cell < 0.001 else show(float(cell))
    if isinstance(cell, float):
        return "–" if cell != cell else f"{cell:z.{decimals}f}".replace("-", "−")
    return "–" if cell is None else f"{cell:,}" if isinstance(cell, int) else str(cell)


@dataclass
class Table:
    name: str
    caption: str
    header: list[str]
    rows: list[list[object]]
    #: Long tables start folded on the page.
    folded: bool = False

    def shown(self, row: Sequence[object]) -> list[str]:
        """A bare number gets the decimals of an estimate in its row; else two, or from 10 on one."""
        decimals = min((cell.decimals for cell in row if isinstance(cell, Estimate)), default=2)
        return [show(cell, 1 if isinstance(cell, float) and abs(cell) >= 10 else decimals) for cell in row]

    def csv(self, simulated: bool) -> str:
        """An estimate becomes three columns of numbers."""
        wide = [any(isinstance(row[index], Estimate) for row in self.rows) for index in range(len(self.header))]

        def spread(cell: object, is_wide: bool) -> list[object]:
            cells = [cell.value, cell.low, cell.high] if isinstance(cell, Estimate) else [cell, *[None] * 2 * is_wide]
            return [None if part != part else part for part in cells]

        header = [
            name + end for name, w in zip(self.header, wide, strict=True) for end in ("", " low", " high")[: 1 + 2 * w]
        ]
        rows = [[part for pair in zip(row, wide, strict=True) for part in spread(*pair)] for row in self.rows]
        return to_csv(header + ["simulated"] * simulated, [row + [True] * simulated for row in rows])

    def latex(self, simulated: bool) -> str:
        def escape(cell: object) -> str:
            return "".join(_LATEX.get(character, character) for character in show(cell).replace("\n", " "))

        cells: list[Sequence[object]] = [self.header, *self.rows]
        header, *rows = (" & ".join(map(escape, self.shown(row))) + r" \\" for row in cells)
        lines = [
            "% Needs \\usepackage{booktabs}",
            r"\begin{table}\centering\small",
            f"\\caption{{{escape('Simulated data. ' * simulated + self.caption)}}}",
            f"\\begin{{tabular}}{{{'l' * len(self.header)}}}",
            *[r"\toprule", header, r"\midrule", *rows, r"\bottomrule"],
            r"\end{tabular}",
            r"\end{table}",
        ]
        return "\n".join(lines) + "\n"
