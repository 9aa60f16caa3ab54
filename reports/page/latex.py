"""Writes LaTeX, in which users' text stays text."""

import unicodedata
from collections.abc import Sequence

_GREEK = "αβγδεζηθικλμνξπρστυφχψωΓΔΘΛΞΠΣΦΨΩ"


def _greek_command(letter: str) -> str:
    """Returns the LaTeX of a Greek letter, from its name in Unicode."""
    name = unicodedata.name(letter).split()[-1].lower().replace("lamda", "lambda")
    return f"$\\{name.capitalize() if letter.isupper() else name}$"


_ESCAPES = {
    **{character: f"\\{character}" for character in "&%$#_{}"},
    **{letter: _greek_command(letter) for letter in _GREEK},
    "\\": r"\textbackslash{}",
    "~": r"\textasciitilde{}",
    "^": r"\textasciicircum{}",
    "<": r"\textless{}",
    ">": r"\textgreater{}",
    "|": r"\textbar{}",
    "[": "{[}",
    "*": "{*}",
    "−": "$-$",
    "–": "--",
    "×": r"$\times$",
    "±": r"$\pm$",
    "≥": r"$\geq$",
    "≤": r"$\leq$",
}


def escape(text: str) -> str:
    """Returns text on one line, with every character that is special to LaTeX escaped."""
    composed = unicodedata.normalize("NFC", text.replace("\n", " "))
    return "".join(_ESCAPES.get(character, character) for character in composed)


def table(caption: str, label: str, header: Sequence[str], groups: list[list[list[str]]], columns: str) -> str:
    """Returns a `table` that is scaled down if it is wider than the text.

    Args:
        caption: Plain text.
        label: What follows `tab:` in its label.
        header: Plain text.
        groups: Its rows, whose cells are LaTeX, in groups with a rule above each.
        columns: Their alignments.
    """
    lines = [
        r"% Needs \usepackage{booktabs,graphicx}",
        r"\begin{table}[htbp]\centering\small",
        f"\\caption{{{escape(caption)}}}\\label{{tab:{label}}}",
        r"\resizebox{\ifdim\width>\linewidth\linewidth\else\width\fi}{!}{%",
        f"\\begin{{tabular}}{{{columns}}}",
        r"\toprule",
        " & ".join(map(escape, header)) + r" \\",
    ]
    for rows in filter(None, groups):
        lines += [r"\midrule", *(" & ".join(row) + r" \\" for row in rows)]
    return "\n".join([*lines, r"\bottomrule", r"\end{tabular}}", r"\end{table}", ""])


def figure(caption: str, name: str) -> str:
    """Returns a `figure` that shows `NAME.pdf` at its own size, with a caption of plain text and a label."""
    lines = [
        r"\begin{figure}[htbp]\centering",
        f"\\includegraphics{{{name}.pdf}}",
        f"\\caption{{{escape(caption)}}}\\label{{fig:{name}}}",
        r"\end{figure}",
    ]
    return "\n".join([*lines, ""])
