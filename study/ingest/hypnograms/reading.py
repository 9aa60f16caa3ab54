"""What every hypnogram format is reduced to, and the account of how it was read."""

from dataclasses import dataclass, field
from typing import NamedTuple

from study.common.errors import StudyError
from study.common.stages import UNSCORED, Codes
from study.ingest.recordings.source import Source, Start

#: The lengths in seconds that laboratories score in, or that their programs write a row for.
ROW_LENGTHS_S = (1, 2, 3, 4, 5, 6, 10, 15, 20, 30, 60)
#: Headers give the start to the second, so smaller differences are rounding.
SLACK_S = 0.999


class NoStages(StudyError):
    """The file holds nothing like a hypnogram."""


class Predicted(NoStages):
    """The file is one that `predict` wrote. As labels, it would test a model against a model."""

    def __init__(self) -> None:
        super().__init__("it holds the stages that `predict` gave, which are no labels.")


class Bout(NamedTuple):
    onset_s: float
    duration_s: float
    stage: int


@dataclass(frozen=True)
class Conventions:
    """What the user or the card says of a cohort's hypnograms."""

    codes: Codes = field(default_factory=dict)
    row_s: float | None = None


@dataclass
class Reading:
    """One hypnogram being read against its recording. Each step adds what it inferred."""

    source: Source
    told: Conventions = field(default_factory=Conventions)
    #: Under `file`, `columns`, `rows` and `times`, a phrase each.
    inferred: dict[str, str] = field(default_factory=dict)
    #: The stage that each label was taken for.
    words: dict[str, str] = field(default_factory=dict)
    notes: list[str] = field(default_factory=list)
    #: Reasons to look at this night before trusting it.
    doubts: list[str] = field(default_factory=list)


@dataclass
class Hypnogram:
    """Onsets count from `start`, or without one from the recording's."""

    bouts: list[Bout]
    start: Start | None = None
    #: Whether `start` is only the first row's time of day, and not a statement of when the recording began.
    by_clock: bool = False
    #: Whether that time of day could as well be the time since the recording began.
    may_be_elapsed: bool = False
    zoned: bool = False

    def extent_s(self) -> tuple[float, float]:
        """From the first scored moment to the last."""
        scored = [bout for bout in self.bouts if bout.stage != UNSCORED]
        if not scored:
            raise NoStages("it holds no sleep stages.")
        return min(bout.onset_s for bout in scored), max(bout.onset_s + bout.duration_s for bout in scored)
