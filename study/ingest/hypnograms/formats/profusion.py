"""Reads the XML of Compumedics Profusion, which lists a Rechtschaffen and Kales number for each epoch."""

from study.common.stages import EPOCH_S
from study.ingest.hypnograms.formats.base import Format, HypnogramFile
from study.ingest.hypnograms.hypnogram import Bout, Hypnogram, ReadContext
from study.ingest.hypnograms.labels import parse_rk_numbers
from study.ingest.recordings.recording import wrap_reader_errors


def read(file: HypnogramFile, context: ReadContext) -> Hypnogram:
    """Reads each `SleepStage` element as one epoch."""
    with wrap_reader_errors("XML"):
        numbers = [int(element.text or "") for element in file.elements("SleepStage")]
        epoch_s = float(next((element.text for element in file.elements("EpochLength")), None) or EPOCH_S)
    context.inferred["rows"] = f"{epoch_s:g} s each, as the file states"
    stages = parse_rk_numbers(numbers, context)
    return Hypnogram([Bout(index * epoch_s, epoch_s, stage) for index, stage in enumerate(stages)])


def recognises(file: HypnogramFile) -> bool:
    """Returns whether the file has `SleepStage` elements that hold a value themselves."""
    return any((element.text or "").strip() for element in file.elements("SleepStage"))


FORMAT = Format((".xml",), recognises, read)
