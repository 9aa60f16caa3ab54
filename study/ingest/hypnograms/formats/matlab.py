"""Reads the MGH cohort's labels: a MATLAB file whose array `stage` has a code for every sample."""

from study.ingest.hypnograms.embedded import samples_to_bouts
from study.ingest.hypnograms.formats.base import Format, HypnogramFile
from study.ingest.hypnograms.hypnogram import Hypnogram, ReadContext, UnknownFormatError
from study.ingest.recordings.matlab import MATLAB_RATE_HZ, read_matlab_array, read_matlab_shapes
from study.ingest.recordings.recording import wrap_reader_errors


def read(file: HypnogramFile, context: ReadContext) -> Hypnogram:
    """Reads the array `stage`."""
    with wrap_reader_errors("a MATLAB file"):
        if "stage" not in read_matlab_shapes(file.path):
            raise UnknownFormatError("a MATLAB file without an array `stage`")
    return Hypnogram(samples_to_bouts(read_matlab_array(file.path, "stage"), 1 / MATLAB_RATE_HZ, context))


#: Only a card names such files, as most MATLAB files beside a recording are no hypnograms.
FORMAT = Format((), lambda file: file.suffix == ".mat", read)
