"""Reads a hypnogram in any known format. Each format has a file here, which ends with its `Format`.

May import the rest of `ingest.hypnograms`, and all below that.
"""

from pathlib import Path

from study.ingest.hypnograms.formats import (
    alice,
    edf,
    embla,
    json_numpy,
    matlab,
    mne_fif,
    nsrr,
    own,
    profusion,
    text,
    wfdb,
    wonambi,
)
from study.ingest.hypnograms.formats.base import HypnogramFile
from study.ingest.hypnograms.hypnogram import Hypnogram, ReadContext, UnknownFormatError

#: A file is read by the first of these that recognises it.
FORMATS = (
    edf.FORMAT,
    mne_fif.FORMAT,
    matlab.FORMAT,
    wfdb.FORMAT,
    json_numpy.NUMPY_FORMAT,
    profusion.FORMAT,
    nsrr.FORMAT,
    embla.FORMAT,
    wonambi.FORMAT,
    alice.FORMAT,
    json_numpy.JSON_FORMAT,
    text.FORMAT,
)
HYPNOGRAM_SUFFIXES = tuple(suffix for known in FORMATS for suffix in known.suffixes)


def read_hypnogram(path: Path, context: ReadContext) -> Hypnogram:
    """Reads a hypnogram file: with the user's own reader if that takes it, and else with that of its format.

    Raises:
        StudyError: If the file cannot be used. The message gives the reason, and the caller adds the file's name.
    """
    if context.options.reader:
        hypnogram = own.read(context.options.reader, path, context)
        if hypnogram:
            return hypnogram
    file = HypnogramFile(path)
    for known in FORMATS:
        if known.recognises(file):
            return known.read(file, context)
    raise UnknownFormatError("a binary file" if file.xml is None else f"XML that begins with <{file.xml.tag[:40]}>")
