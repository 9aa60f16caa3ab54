"""What sections are made of, and the wording that they share."""

from collections.abc import Iterable
from dataclasses import dataclass, field

from matplotlib.figure import Figure

from reports.page.tables import Table
from reports.statistics.estimates import ALPHA, Estimate
from reports.statistics.evidence import Contrast


@dataclass
class Picture:
    name: str
    caption: str
    figure: Figure


@dataclass
class Section:
    title: str
    answers: list[str] = field(default_factory=list)
    blocks: list[str | Picture | Table] = field(default_factory=list)


def against(contrast: Contrast, other: str) -> str:
    """The rest of a sentence about the first arm."""
    gap = contrast.gap
    if not contrast.tested:
        return f"differs from {other} by {Estimate(gap.value).spell('+')}, which one seed cannot tell from noise"
    relation = f"is {contrast.verdict} than" if contrast.clear else "cannot be told from"
    corrected = " once the number of comparisons is allowed for" * (gap.p < ALPHA and not contrast.clear)
    return f"{relation} {other}{corrected}, at {gap.spell('+')}"


def cells(contrast: Contrast) -> list[object]:
    return [contrast.gap, contrast.p, contrast.verdict]


CONTRAST_HEADER = ["difference", "corrected p", "verdict"]


def listing(items: Iterable[object]) -> str:
    *first, last = map(str, items)
    return f"{', '.join(first)} and {last}" if first else last
