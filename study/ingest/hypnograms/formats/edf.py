"""Reads a hypnogram in an EDF file of its own: as EDF+ annotations, or as a channel of stage codes."""

from study.common.stages import PREDICTION_EQUIPMENT
from study.ingest.hypnograms.embedded import read_embedded_hypnogram
from study.ingest.hypnograms.formats.base import HYP_AND_STA_CODES, Format, HypnogramFile
from study.ingest.hypnograms.hypnogram import Hypnogram, PredictionFileError, ReadContext
from study.ingest.recordings.edf import is_edf, names_equipment, read_edf


def read(file: HypnogramFile, context: ReadContext) -> Hypnogram:
    """Reads the stages and the start time. Raises PredictionFileError if `predict` wrote the file."""
    if names_equipment(file.path, PREDICTION_EQUIPMENT):
        raise PredictionFileError
    edf = read_edf(file.path)
    hypnogram = read_embedded_hypnogram(edf, context, HYP_AND_STA_CODES if file.suffix == ".hyp" else None)
    hypnogram.start = edf.start
    context.notes += [f"hypnogram: {note}" for note in edf.notes]
    return hypnogram


FORMAT = Format((".hyp",), lambda file: is_edf(file.path), read)
