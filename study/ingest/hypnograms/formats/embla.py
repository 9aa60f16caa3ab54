"""Reads the XML that Embla's RemLogic exports: events with a type, and the dates and times of their start and stop."""

from study.ingest.hypnograms.formats.base import Format, HypnogramFile
from study.ingest.hypnograms.hypnogram import Hypnogram, ReadContext
from study.ingest.hypnograms.tables import read_table


def read(file: HypnogramFile, context: ReadContext) -> Hypnogram:
    """Reads the events as the rows of a table."""
    tags = ["Type", "StartTime", "StopTime"]
    rows = [[event.findtext(tag, "").strip() for tag in tags] for event in file.elements("Event")]
    return read_table([tags, *rows], context)


FORMAT = Format((".xml",), lambda file: file.has_element("Event[Type][StartTime][StopTime]"), read)
