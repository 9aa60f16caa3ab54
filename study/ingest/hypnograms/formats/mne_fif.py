"""Reads the annotations that MNE saves in a FIF file. Those that it saves as text are read as any table is."""

from study.ingest.hypnograms.annotations import annotations_to_bouts
from study.ingest.hypnograms.formats.base import Format, HypnogramFile
from study.ingest.hypnograms.hypnogram import Hypnogram, ReadContext
from study.ingest.recordings.recording import Annotation, StartTime, wrap_reader_errors

SUFFIXES = tuple(f"{separator}annot.fif{ending}" for separator in "-_" for ending in ("", ".gz"))


def read(file: HypnogramFile, context: ReadContext) -> Hypnogram:
    """Reads the annotations, whose onsets count from their `orig_time` if they have one."""
    import mne

    with wrap_reader_errors("MNE's annotations"), mne.use_log_level("error"):
        stored = mne.read_annotations(file.path)
    annotations = [Annotation(item["onset"], item["duration"], item["description"]) for item in stored]
    start = StartTime.of(stored.orig_time) if stored.orig_time else None
    return Hypnogram(annotations_to_bouts(annotations, context), start)


FORMAT = Format(SUFFIXES, lambda file: file.path.name.lower().endswith((".fif", ".fif.gz")), read)
