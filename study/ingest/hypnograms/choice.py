"""Which of a recording's hypnograms is used."""

import re
from contextlib import suppress
from pathlib import Path

import numpy as np

from study.common.errors import StudyError
from study.common.stages import EPOCH_S, UNSCORED
from study.ingest.hypnograms.formats import read_hypnogram, read_within
from study.ingest.hypnograms.marks import Markers
from study.ingest.hypnograms.reading import Conventions, NoStages, Predicted, Reading
from study.ingest.hypnograms.timeline import Scoring, place
from study.ingest.hypnograms.times import nearest_date, read_dates
from study.ingest.recordings.source import DAY_S, Source

NAMED_AS_ONE = re.compile(r"hyp|stag|stadi|scor|nsrr|profusion|label|(sleep|schlaf).?profil", re.IGNORECASE)
#: Two scorers of one night agree on about four epochs in five; two nights of one person, on about two.
SAME_NIGHT = 0.6


def _read(path: Path, source: Source, told: Conventions, name: str) -> Scoring:
    reading = Reading(source, told, {"file": path.name})
    dated = re.search(r"(?<!\d)((?:19|20)\d\d[-_.]?\d\d[-_.]?\d\d)(?!\d)", path.stem)
    date = (
        nearest_date(read_dates(dated[1].replace("_", "-")), source.start) if dated and dated[1] not in name else None
    )
    if date and source.start and source.start.date and abs((date - source.start.date).days) > 1 + source.end_s // DAY_S:
        raise NoStages(f"it is named for {date}, and the recording is of {source.start.date}.")
    return place(read_hypnogram(path, reading), reading)


def _agreement(first: Scoring, second: Scoring) -> float:
    clock = np.arange(int(first.reading.source.end_s // EPOCH_S))
    one, other = first.stages_at(clock), second.stages_at(clock)
    both = (one != UNSCORED) & (other != UNSCORED)
    return float(np.mean(one[both] == other[both])) if both.any() else 1.0


def find_scoring(source: Source, files: list[Path], told: Conventions, name: str = "") -> Scoring | None:
    """From the first of `files` that holds stages, else from within the recording of that `name`, else None."""
    for index, path in enumerate(files):
        try:
            scoring = _read(path, source, told, name)
        except (StudyError, OSError) as error:
            meant = not isinstance(error, NoStages) or NAMED_AS_ONE.search(path.name)
            if meant and not isinstance(error, Predicted):
                raise StudyError(f"hypnogram {path.name}: {error}") from error
            source.notes.append(f"{path.name} was passed over: {error}")
            continue
        for other in files[index + 1 :]:
            agreement = 1.0
            with suppress(StudyError, OSError):
                agreement = _agreement(scoring, _read(other, source, told, name))
            if agreement < SAME_NIGHT:
                raise StudyError(
                    f"its hypnograms {path.name} and {other.name} agree on only {agreement:.0%} of the epochs, so one "
                    "may be another night's. Move the wrong one away."
                )
            scoring.reading.notes.append(f"stages are from {path.name}, not {other.name}")
        return scoring
    reading = Reading(source, told)
    try:
        return place(read_within(source, reading), reading)
    except Markers as error:
        source.notes.append(f"its annotations give no stages: {error}")
    except NoStages:
        pass
    return None
