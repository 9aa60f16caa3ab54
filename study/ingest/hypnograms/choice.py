"""Chooses which of a recording's hypnograms to use, and reads it."""

import re
from pathlib import Path

import numpy as np

from study.common.errors import StudyError
from study.common.stages import EPOCH_S, UNSCORED
from study.ingest.hypnograms.annotations import EventMarkersError
from study.ingest.hypnograms.formats import read_embedded_hypnogram, read_hypnogram
from study.ingest.hypnograms.hypnogram import HypnogramOptions, NoStagesError, PredictionFileError, ReadContext
from study.ingest.hypnograms.scoring import Scoring, score_epochs
from study.ingest.hypnograms.times import nearest_date, parse_dates
from study.ingest.recordings.recording import DAY_S, Recording

#: Matches a file name that suggests a hypnogram.
HYPNOGRAM_NAME = re.compile(r"hyp|stag|stadi|scor|nsrr|profusion|label|(sleep|schlaf).?profil", re.IGNORECASE)
#: Two scorers of one night agree on about four epochs in five; two nights of one person, on about two.
MIN_SAME_NIGHT_AGREEMENT = 0.6


def _check_date_in_name(path: Path, recording: Recording, recording_name: str) -> None:
    """Raises NoStagesError if a hypnogram's file name has a date that is not near the recording's start date.

    A date that the recording's own file name has too is accepted.
    """
    match = re.search(r"(?<!\d)((?:19|20)\d\d[-_.]?\d\d[-_.]?\d\d)(?!\d)", path.stem)
    if not match or match[1] in recording_name or not (recording.start and recording.start.date):
        return
    date = nearest_date(parse_dates(match[1].replace("_", "-")), recording.start)
    if date and abs((date - recording.start.date).days) > 1 + recording.end_s // DAY_S:
        raise NoStagesError(f"it is named for {date}, and the recording is of {recording.start.date}.")


def _read_scoring(path: Path, recording: Recording, options: HypnogramOptions, recording_name: str) -> Scoring:
    """Reads a hypnogram file, and returns the stage that it gives each epoch of the recording."""
    _check_date_in_name(path, recording, recording_name)
    context = ReadContext(recording, options, {"file": path.name})
    return score_epochs(read_hypnogram(path, context), context)


def _read_embedded_scoring(recording: Recording, options: HypnogramOptions) -> Scoring | None:
    """Returns each epoch's stage from the recording's own annotations or stage channel, or None if it has none."""
    context = ReadContext(recording, options)
    try:
        return score_epochs(read_embedded_hypnogram(recording, context), context)
    except EventMarkersError as error:
        recording.notes.append(f"its annotations give no stages: {error}")
    except NoStagesError:
        pass
    return None


def _agreement(first: Scoring, second: Scoring) -> float:
    """Returns the share of the epochs scored in both hypnograms that have the same stage, or 1 if there are none."""
    epoch_indices = np.arange(int(first.context.recording.end_s // EPOCH_S))
    first_stages = first.stages_at(epoch_indices)
    second_stages = second.stages_at(epoch_indices)
    in_both = (first_stages != UNSCORED) & (second_stages != UNSCORED)
    return float(np.mean(first_stages[in_both] == second_stages[in_both])) if in_both.any() else 1.0


def find_scoring(
    recording: Recording, files: list[Path], options: HypnogramOptions, recording_name: str = ""
) -> Scoring | None:
    """Returns each epoch's stage from the first file that holds stages, else from the recording itself, else None.

    Args:
        recording: The opened recording. Files that are passed over are reported in its `notes`.
        files: The files that may be its hypnogram, the likeliest first.
        options: What the user says about the hypnograms.
        recording_name: The recording's file name.

    Raises:
        StudyError: If a file that is evidently a hypnogram cannot be read, or two hypnograms disagree too much.
    """
    for index, path in enumerate(files):
        try:
            scoring = _read_scoring(path, recording, options, recording_name)
        except (StudyError, OSError) as error:
            is_hypnogram = not isinstance(error, NoStagesError) or HYPNOGRAM_NAME.search(path.name)
            if is_hypnogram and not isinstance(error, PredictionFileError):
                raise StudyError(f"hypnogram {path.name}: {error}") from error
            recording.notes.append(f"{path.name} was passed over: {error}")
            continue
        for other in files[index + 1 :]:
            try:
                agreement = _agreement(scoring, _read_scoring(other, recording, options, recording_name))
            except (StudyError, OSError):
                agreement = 1.0  # a file that cannot be read contradicts nothing
            if agreement < MIN_SAME_NIGHT_AGREEMENT:
                raise StudyError(
                    f"its hypnograms {path.name} and {other.name} agree on only {agreement:.0%} of the epochs, so one "
                    "may be another night's. Move the wrong one away."
                )
            scoring.context.notes.append(f"stages are from {path.name}, not {other.name}")
        return scoring
    return _read_embedded_scoring(recording, options)
