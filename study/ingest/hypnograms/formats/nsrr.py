"""Reads the XML of the National Sleep Research Resource, which lists stages among its scored events."""

from study.ingest.hypnograms.formats.base import Format, HypnogramFile
from study.ingest.hypnograms.hypnogram import Bout, Hypnogram, ReadContext
from study.ingest.hypnograms.labels import parse_rk_numbers
from study.ingest.recordings.recording import wrap_reader_errors


def read(file: HypnogramFile, context: ReadContext) -> Hypnogram:
    """Reads each event of the type `Stages`, whose concept ends in a number, as in `Stage 2 sleep|2`."""
    events = file.elements("ScoredEvent")
    events = [event for event in events if event.findtext("EventType", "").strip().lower().startswith("stages")]
    with wrap_reader_errors("XML"):
        onsets_s = [float(event.findtext("Start", "").replace(",", ".")) for event in events]
        durations_s = [float(event.findtext("Duration", "").replace(",", ".")) for event in events]
        numbers = [int(event.findtext("EventConcept", "").rpartition("|")[2]) for event in events]
    return Hypnogram(list(map(Bout, onsets_s, durations_s, parse_rk_numbers(numbers, context))))


FORMAT = Format((".xml",), lambda file: file.has_element("ScoredEvent/EventType"), read)
