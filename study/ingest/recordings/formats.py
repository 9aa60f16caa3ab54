"""Opens a recording with the reader for its format."""

from pathlib import Path

from study.common.errors import StudyError
from study.ingest.recordings.dreem import DREEM_SUFFIXES, open_dreem
from study.ingest.recordings.edf import is_edf, read_edf
from study.ingest.recordings.matlab import open_matlab
from study.ingest.recordings.mne_formats import open_with_mne
from study.ingest.recordings.npz import open_npz
from study.ingest.recordings.recording import MAX_SPAN_S, Recording, wrap_reader_errors
from study.ingest.recordings.wfdb import open_wfdb

EDF_SUFFIXES = (".edf", ".bdf", ".rec")
#: These formats hold a night that a script has converted, and say nothing of whose it is.
ARRAY_SUFFIXES = (".npz", *DREEM_SUFFIXES)
_READERS = {".hea": open_wfdb, ".mat": open_matlab, **dict.fromkeys(DREEM_SUFFIXES, open_dreem)}


def open_recording(path: Path, *, header_only: bool = False, rate_hz: float | None = None) -> Recording:
    """Opens a recording with the reader for its format. Samples are read later, channel by channel.

    Args:
        path: The recording's file.
        header_only: Whether to skip an EDF file's annotations and gaps.
        rate_hz: The rate of epochs in a file that does not state theirs.

    Raises:
        StudyError: If the file cannot be used. The message gives the reason, and the caller adds the file's name.
    """
    suffix = path.suffix.lower()
    try:
        if path.is_file() and is_edf(path):
            recording = read_edf(path, header_only=header_only)
        elif suffix in EDF_SUFFIXES:
            path.stat()  # raises OSError for a missing file, which has a message of its own
            raise StudyError("it does not begin with an EDF or BDF header; copy or export it again.")
        else:
            with wrap_reader_errors(suffix or "a recording"):
                recording = open_npz(path, rate_hz) if suffix == ".npz" else _READERS.get(suffix, open_with_mne)(path)
    except OSError as error:
        raise StudyError(f"it cannot be opened: {error.strerror}.") from error
    if not recording.channels:
        raise StudyError("it holds no signal.")
    if recording.end_s > MAX_SPAN_S:
        raise StudyError("it spans more than the limit of 14 days; cut it into shorter recordings.")
    return recording
