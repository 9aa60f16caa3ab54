"""Reads Wonambi's XML, which has a list of epochs for each rater."""

from study.ingest.hypnograms.annotations import annotations_to_bouts
from study.ingest.hypnograms.formats.base import Format, HypnogramFile
from study.ingest.hypnograms.hypnogram import Hypnogram, NoStagesError, ReadContext
from study.ingest.hypnograms.scorers import choose_scorer
from study.ingest.recordings.recording import Annotation, wrap_reader_errors


def read(file: HypnogramFile, context: ReadContext) -> Hypnogram:
    """Reads one rater's epochs. A rater who has left them all `Unknown` is passed over."""
    raters = [
        rater
        for rater in file.elements("rater")
        if any((stage.text or "Unknown").strip() != "Unknown" for stage in rater.iter("stage"))
    ]
    if not raters:
        raise NoStagesError("no rater has scored it.")
    rater = raters[choose_scorer([rater.get("name", "") for rater in raters], context)]
    annotations = []
    with wrap_reader_errors("Wonambi's XML"):
        for epoch in rater.iter("epoch"):
            start_s = float(epoch.findtext("epoch_start", ""))
            end_s = float(epoch.findtext("epoch_end", ""))
            annotations.append(Annotation(start_s, end_s - start_s, epoch.findtext("stage", "").strip() or "?"))
    return Hypnogram(annotations_to_bouts(annotations, context, is_stage_column=True))


FORMAT = Format((".xml",), lambda file: file.has_element("rater/stages"), read)
