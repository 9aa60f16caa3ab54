"""What sections are made of, and what they are given."""

from dataclasses import dataclass, field

from matplotlib.figure import Figure

from reports.metrics import TITLES
from reports.page.next_steps import Adviser
from reports.page.tables import Exact, Table
from reports.page.wording import needs_of
from reports.runs import Results
from reports.statistics.arms import Arm
from reports.statistics.evidence import Evidence
from reports.statistics.findings import Finding, find

VERDICT_HEADER = ["difference", "corrected p", "verdict", "needs"]


@dataclass
class Picture:
    name: str
    caption: str
    figure: Figure


Block = str | Picture | Table


@dataclass
class Section:
    title: str
    blocks: list[Block] = field(default_factory=list)


class Report:
    """A study's results, and what the statistics made of them."""

    def __init__(self, results: Results) -> None:
        self.results, self.facts, self.runs = results, results.facts, results.runs
        self.evidence = Evidence(self.facts, self.runs)
        self.findings = find(self.evidence)
        self.adviser = Adviser(self.evidence, self.findings, results.folder)
        self.metric = TITLES[self.facts.metric]

    def on(self, *topics: str) -> list[Finding]:
        return [finding for finding in self.findings if finding.topic in topics]

    def control_lines(self, arm: Arm | None, group: str) -> list[tuple[str, str, float]]:
        controls = dict.fromkeys([*self.evidence.controls_of(arm).values(), arm.majority()] if arm else [])
        return [(c.first.method, c.first.title, getattr(c, group).score()) for c in controls if getattr(c, group)]


def cells(finding: Finding) -> list[object]:
    """Under `VERDICT_HEADER`."""
    return [finding.estimate, Exact(finding.p), finding.verdict, needs_of(finding)]


def paired_caption(findings: list[Finding]) -> str:
    """Returns what the caption of a table of these differences says about them."""
    said = "Paired by seed and person. Each p is corrected for all the study's questions."
    said += " Differences are taken before rounding."
    if any(finding.paired_scores for finding in findings):
        said += " A difference takes only the seeds that both sides have, so it can depart from that of their scores."
    if any(finding.failures for finding in findings):
        said += " Failed runs are included, and score as the majority class."
    return said
