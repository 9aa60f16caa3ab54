"""Reads the stages from an annotation file in PhysioNet's WFDB format."""

from study.common.errors import StudyError
from study.common.stages import parse_stage_word
from study.ingest.hypnograms.annotations import annotations_to_bouts
from study.ingest.hypnograms.formats.base import Format, HypnogramFile
from study.ingest.hypnograms.hypnogram import Hypnogram, ReadContext
from study.ingest.recordings.recording import Annotation, wrap_reader_errors

SUFFIXES = (".arousal", ".st", ".atr", ".ann", ".stg")


def read(file: HypnogramFile, context: ReadContext) -> Hypnogram:
    """Reads the stages from the annotations' notes."""
    import wfdb

    path = file.path
    annotations = []
    with wrap_reader_errors("WFDB annotations"):
        content = wfdb.rdann(str(path.with_suffix("")), path.suffix[1:])
        if not content.fs:
            raise StudyError("its sampling rate is unknown; put the record's .hea file beside it.")
        for sample, note in zip(content.sample, content.aux_note, strict=True):
            text = note.strip("\0 ")
            if parse_stage_word(text) is None:  # more may follow the stage, as in `2 LA` or `SLEEP-S2 30 S2`
                text = text.partition(" ")[0]
            if text:
                annotations.append(Annotation(sample / content.fs, 0, text))
    # An `.arousal` file gives only the changes of stage, so its last stage lasts until the recording ends.
    end_s = context.recording.end_s if path.suffix == ".arousal" else None
    return Hypnogram(annotations_to_bouts(annotations, context, end_s=end_s))


FORMAT = Format(SUFFIXES, lambda file: file.suffix in SUFFIXES, read)
