"""Defines `Hypnogram`, which the reader of every format returns, and the context that the readers share."""

from dataclasses import dataclass, field
from typing import NamedTuple

from study.common.errors import StudyError
from study.common.stages import UNSCORED, StageCodes
from study.ingest.recordings.recording import Recording, StartTime

#: The epoch lengths that laboratories score in, or that their programs write one row for.
ROW_LENGTHS_S = (1, 2, 3, 4, 5, 6, 10, 15, 20, 30, 60)
#: Headers give the start time to the second, so smaller differences are rounding.
TOLERANCE_S = 0.999


class NoStagesError(StudyError):
    """Says that a file holds nothing like a hypnogram."""


class UnknownFormatError(NoStagesError):
    """Says that a file is in no format that we read. It may well hold stages."""

    def __init__(self, kind: str) -> None:
        super().__init__(
            f"its format is not one that we know: it is {kind}. Export the stages as a table, or give a function that "
            "reads it with --reader."
        )


class PredictionFileError(NoStagesError):
    """Says that `predict` wrote the file. Using it as labels would test a model against a model."""

    def __init__(self) -> None:
        super().__init__("it holds the stages that `predict` gave, which are no labels.")


class Bout(NamedTuple):
    """Holds a period of time that has one sleep stage."""

    onset_s: float
    duration_s: float
    stage: int


@dataclass(frozen=True)
class HypnogramOptions:
    """Holds what the user's flags or the cohort's card say about its hypnograms.

    Attributes:
        stage_codes: The stage of each number or word, from `--stage-codes`.
        row_s: The seconds that one row lasts, from `--scored-every`.
        reader: The user's own reader, from `--reader`.
    """

    stage_codes: StageCodes = field(default_factory=dict)
    row_s: float | None = None
    reader: str | None = None


@dataclass
class ReadContext:
    """Holds the inputs for reading one hypnogram, and collects what each step reports to the user.

    Attributes:
        recording: The recording that the hypnogram belongs to.
        options: What the user says about the hypnogram.
        inferred: How it was read, as a phrase under each of the keys `file`, `columns`, `rows` and `times`.
        label_stages: The name of the stage that each label was read as.
        notes: Messages for information.
        warnings: Reasons to look at this night before trusting its labels.
        program: The name that shows a program to have given these stages, if any does.
        pause_marks_s: When the hypnogram says that the recording was paused or resumed, by its own times.
        lights_file: The name of another file beside the recording that mentions lights off, if one does.
        rows_are_placed: Whether its rows had no times, and have been placed with the recording's gaps in mind.
    """

    recording: Recording
    options: HypnogramOptions = field(default_factory=HypnogramOptions)
    inferred: dict[str, str] = field(default_factory=dict)
    label_stages: dict[str, str] = field(default_factory=dict)
    notes: list[str] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)
    program: str | None = None
    pause_marks_s: list[float] = field(default_factory=list)
    lights_file: str | None = None
    rows_are_placed: bool = False


@dataclass
class Hypnogram:
    """Holds the stages as a file gives them, before they are aligned with the recording.

    Attributes:
        bouts: The stages. Onsets count from `start`, or from the recording's start if that is None.
        start: The date and time of day at which the onset is 0.
        has_clock_times: Whether the rows give times of day. `start` is then only the time of the earliest row, and
            does not say when the recording began.
        may_be_elapsed: Whether those times, such as `00:10:30`, could also be the time since the recording began.
        has_time_zone: Whether those times name a time zone.
    """

    bouts: list[Bout]
    start: StartTime | None = None
    has_clock_times: bool = False
    may_be_elapsed: bool = False
    has_time_zone: bool = False

    def scored_range_s(self) -> tuple[float, float]:
        """Returns when the first scored stage begins and the last ends. Raises NoStagesError if none is scored."""
        scored = [bout for bout in self.bouts if bout.stage != UNSCORED]
        if not scored:
            raise NoStagesError("it holds no sleep stages.")
        return min(bout.onset_s for bout in scored), max(bout.onset_s + bout.duration_s for bout in scored)
