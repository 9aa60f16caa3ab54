"""Defines what a section is made of, and what it is built from."""

from dataclasses import dataclass, field
from itertools import takewhile

from matplotlib.figure import Figure

from reports.metadata import StudyMetadata
from reports.metrics import score_title
from reports.page.figures.scores import ControlLine
from reports.page.next_steps import NextStep, NextSteps
from reports.page.sentences import describe_needs
from reports.page.tables import Table, ThreeDecimals
from reports.runs import Arrays, Run
from reports.statistics.arms import Arm
from reports.statistics.findings import Finding
from reports.statistics.questions import make_findings
from reports.statistics.study_results import Questions, StudyResults

VERDICT_HEADER = ["difference", "corrected p", "verdict", "needs"]


@dataclass
class CaptionedFigure:
    """A figure of the report. `name` is the stem of its file."""

    name: str
    caption: str
    figure: Figure


#: A part of a section. Text is a paragraph.
Block = str | CaptionedFigure | Table | NextStep


@dataclass
class Section:
    """A titled part of the page."""

    title: str
    blocks: list[Block] = field(default_factory=list)
    #: Whether the reader must click on its title to see it.
    folded: bool = False

    @property
    def introduction_length(self) -> int:
        """The number of blocks that come before its terms are defined: its opening text, or else its first block."""
        texts = takewhile(lambda block: isinstance(block, str | NextStep), self.blocks)
        return max(1, len(list(texts)))


@dataclass
class ReportInputs:
    """Everything that a report is made from, as read from a study's folder."""

    metadata: StudyMetadata
    runs: list[Run]
    plan: type[Questions]
    #: The text of `study.yaml`.
    config: str = ""
    folder: str = "STUDY"
    #: For each fold, the people in each group.
    splits: list[dict[str, list[str]]] = field(default_factory=list)
    #: For the study's best run: a sample of its embeddings, and one night's true and predicted stages.
    best_sample: Arrays = field(default_factory=dict)
    #: The same, by run key, for each method's best run.
    samples: dict[str, Arrays] = field(default_factory=dict)
    #: By run key and step, a sample of the embeddings during training.
    snapshots: dict[str, dict[int, Arrays]] = field(default_factory=dict)
    #: One epoch under the key `recorded`, and under `METHOD TITLE/AUGMENTATION` each augmentation of it.
    augmented_epochs: Arrays = field(default_factory=dict)


class Report:
    """A report's inputs together with their statistics. Every section is built from one of these."""

    def __init__(self, inputs: ReportInputs) -> None:
        self.inputs = inputs
        self.metadata = inputs.metadata
        self.runs = inputs.runs
        self.results = StudyResults(self.metadata, self.runs, inputs.plan)
        self.findings = make_findings(self.results)
        self.next_steps = NextSteps(self.results, self.findings, inputs.folder, inputs.config)
        #: The study's metric, as the page names it.
        self.metric = score_title(self.metadata.metric)

    def findings_about(self, *topics: str) -> list[Finding]:
        """Returns the findings that have any of these topics, and are about the study's own metric and cohort."""
        return [finding for finding in self.findings if finding.topic in topics and not finding.is_further]

    def control_lines(self, arm: Arm | None, group: str) -> list[ControlLine]:
        """Returns the scores of an arm's controls, and last of the majority class, on the validation or test group."""
        if arm is None:
            return []
        controls = dict.fromkeys([*self.results.controls_of(arm).values(), arm.majority_baseline()])
        return [
            ControlLine(control.first_run.method, control.first_run.title, getattr(control, group).score())
            for control in controls
            if getattr(control, group)
        ]


def verdict_cells(finding: Finding) -> list[object]:
    """Returns a finding's table cells for the columns of `VERDICT_HEADER`."""
    return [finding.estimate, ThreeDecimals(finding.p_value), finding.verdict, describe_needs(finding)]


def paired_caption(findings: list[Finding]) -> str:
    """Returns the sentences that explain, in a table's caption, how these differences were computed."""
    text = (
        "Both sides are scored on the same people and seeds. Each p is corrected for multiple comparisons and the "
        "intervals are not, so an interval can leave out zero while its verdict is undecided."
    )
    if any(finding.paired_scores for finding in findings):
        text += " A difference takes only the seeds that both sides have, so it can depart from that of their scores."
    if any(finding.failure_count for finding in findings):
        text += " Failed runs are included, and score as the majority class."
    return text


def name_suffix(index: int, total: int) -> str:
    """Returns `-INDEX` to tell the files of several figures or tables apart, or nothing if there is only one."""
    return f"-{index}" if total > 1 else ""
