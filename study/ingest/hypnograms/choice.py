"""Chooses which of a recording's hypnograms to use, and reads it."""

import re
from pathlib import Path

import numpy as np

from study.common.errors import StudyError
from study.common.stages import EPOCH_S, UNSCORED
from study.ingest.hypnograms.annotations import EventMarkersError
from study.ingest.hypnograms.embedded import read_embedded_hypnogram
from study.ingest.hypnograms.formats import read_hypnogram
from study.ingest.hypnograms.formats.own import ReaderFailedError
from study.ingest.hypnograms.hypnogram import HypnogramOptions, NoStagesError, PredictionFileError, ReadContext
from study.ingest.hypnograms.lights import find_file_with_lights
from study.ingest.hypnograms.scorers import is_program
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


def _read_scoring(path: Path, context: ReadContext, recording_name: str) -> Scoring:
    """Reads a hypnogram file, and returns the stage that it gives each epoch of the recording."""
    _check_date_in_name(path, context.recording, recording_name)
    return score_epochs(read_hypnogram(path, context), context)


def _read_embedded_scoring(recording: Recording, options: HypnogramOptions) -> Scoring | None:
    """Returns each epoch's stage from the recording's own annotations or stage channel, or None if it has none."""
    context = ReadContext(recording, options)
    try:
        return score_epochs(read_embedded_hypnogram(recording, context), context, is_embedded=True)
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


def _program_in_name(path: Path, recording_name: str, files: list[Path]) -> str | None:
    """Returns the name of the file, or of a folder that sets it apart from the other `files`, if it is a program's."""
    own_words = path.stem.replace(Path(recording_name).stem, " ") if recording_name else path.stem
    if is_program(own_words):
        return path.name
    is_apart = any(other.parent != path.parent for other in files)
    return path.parent.name if is_apart and is_program(path.parent.name) else None


def _check_same_night(chosen: Scoring, others: list[Scoring]) -> None:
    """Raises StudyError if another person's hypnogram disagrees too much. Otherwise it notes which was taken."""
    name = chosen.context.inferred.get("file", "the recording itself")
    for other in others:
        other_name = other.context.inferred["file"]
        agreement = _agreement(chosen, other)
        if agreement < MIN_SAME_NIGHT_AGREEMENT and not other.context.program:
            raise StudyError(
                f"its hypnograms {name} and {other_name} agree on only {agreement:.0%} of the epochs, so one "
                "may be another night's. Move the wrong one away."
            )
        reason = ", which is a program's" if other.context.program else ""
        chosen.context.notes.append(f"stages are from {name}, not {other_name}{reason}")


def _must_be_read(path: Path, error: Exception) -> bool:
    """Returns whether a file that gave this error is evidently a hypnogram, so that the night is not unscored."""
    if isinstance(error, PredictionFileError):
        return False
    is_named_so = HYPNOGRAM_NAME.search(path.name) or path.suffix.lower() == ".rml"
    return isinstance(error, ReaderFailedError) or not isinstance(error, NoStagesError) or bool(is_named_so)


def find_scoring(
    recording: Recording, files: list[Path], options: HypnogramOptions, recording_name: str = ""
) -> Scoring | None:
    """Returns each epoch's stage from the first file that holds stages, else from the recording itself, else None.

    A program's stages are taken only if there are no others, and the night is then doubted.

    Args:
        recording: The opened recording. Files that are passed over are reported in its `notes`.
        files: The files that may be its hypnogram, the likeliest first.
        options: What the user says about the hypnograms.
        recording_name: The recording's file name.

    Raises:
        StudyError: If a file that is evidently a hypnogram cannot be read, or two hypnograms disagree too much.
    """
    scorings: list[Scoring] = []
    unread: list[StudyError] = []
    for path in files:
        program = _program_in_name(path, recording_name, files)
        has_namesake = [file.name for file in files].count(path.name) > 1
        context = ReadContext(recording, options, program=program)
        context.inferred["file"] = f"{path.parent.name}/{path.name}" if has_namesake else path.name
        context.lights_file = find_file_with_lights([file for file in files if file != path])
        try:
            scorings.append(_read_scoring(path, context, recording_name))
        except (StudyError, OSError) as error:
            refusal = StudyError(f"hypnogram {path.name}: {error}")
            is_first_choice = not program and all(scoring.context.program for scoring in scorings)
            if is_first_choice and not isinstance(error, NoStagesError):
                raise refusal from error
            if _must_be_read(path, error) and not (program and scorings):
                unread.append(refusal)
            recording.notes.append(f"{path.name} was passed over: {error}")
    chosen = next((scoring for scoring in scorings if not scoring.context.program), None)
    if chosen is None and unread:
        raise unread[0]
    chosen = chosen or _read_embedded_scoring(recording, options) or next(iter(scorings), None)
    if chosen is None:
        return None
    _check_same_night(chosen, [scoring for scoring in scorings if scoring is not chosen])
    if chosen.context.program:
        chosen.context.warnings.append(
            f"its only stages seem to be a program's, going by {chosen.context.program[:60]!r}"
        )
    return chosen
