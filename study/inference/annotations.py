"""Writes a staged night as EDF+ annotations."""

import datetime

import edfio
import numpy as np

from study.common.stages import EPOCH_S, PREDICTION_EQUIPMENT

#: As Sleep-EDF and the EDF+ standard word them.
ANNOTATIONS = ("Sleep stage W", "Sleep stage N1", "Sleep stage N2", "Sleep stage N3", "Sleep stage R")


def to_edf_annotations(epoch_numbers: np.ndarray, stage: np.ndarray, start: datetime.time | None) -> bytes:
    """Returns an EDF+ file with an annotation for each unbroken bout of a stage. It has no date and no name."""
    bout_starts = np.flatnonzero((np.diff(stage, prepend=-1) != 0) | (np.diff(epoch_numbers, prepend=-2) != 1))
    annotations = [
        edfio.EdfAnnotation(int(epoch_numbers[first]) * EPOCH_S, int(length) * EPOCH_S, ANNOTATIONS[stage[first]])
        for first, length in zip(bout_starts, np.diff(bout_starts, append=len(epoch_numbers)), strict=True)
    ]
    recording = edfio.Recording(equipment_code=PREDICTION_EQUIPMENT)
    return edfio.Edf([], recording=recording, annotations=annotations, starttime=start).to_bytes()
