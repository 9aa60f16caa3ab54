"""Opens a recording in any supported format: EDF and BDF, WFDB, MATLAB, or one that MNE reads."""

import re
from collections.abc import Iterator
from contextlib import contextmanager
from functools import partial
from pathlib import Path

import numpy as np

from study.common.errors import StudyError
from study.ingest.recordings.edf import is_edf, read_edf
from study.ingest.recordings.recording import (
    MAX_SPAN_S,
    Annotation,
    Channel,
    Recording,
    StartTime,
    date_unless_placeholder,
)

EDF_SUFFIXES = (".edf", ".bdf", ".rec")
MNE_SUFFIXES = (".fif", ".fif.gz", ".vhdr", ".set", ".gdf", ".cnt", ".nxe", ".lay", ".nedf", ".cdt", ".mff")
#: MATLAB files state neither rate nor unit. Both layouts that we know, of the MGH and ISRUC cohorts, are 200 Hz in µV.
MATLAB_RATE_HZ = 200
MGH_CHANNELS = ("F3-M2", "F4-M1", "C3-M2", "C4-M1", "O1-M2", "O2-M1")


@contextmanager
def wrap_reader_errors(format_name: str) -> Iterator[None]:
    """Turns any exception from a library's file reader into a StudyError that says the file cannot be read."""
    try:
        yield
    except (StudyError, MemoryError):
        raise
    except Exception as error:
        raise StudyError(f"it cannot be read as {format_name}: {str(error) or type(error).__name__}") from error


def _open_wfdb(path: Path) -> Recording:
    """Opens a record in PhysioNet's WFDB format, given its `.hea` header file."""
    import wfdb

    record_name = str(path.with_suffix(""))
    header = wfdb.rdheader(record_name)

    def read_channel(index: int) -> np.ndarray:
        """Reads all samples of one channel of the WFDB record, in its physical unit."""
        with wrap_reader_errors("WFDB"):
            return wfdb.rdrecord(record_name, channels=[index], smooth_frames=False).e_p_signal[0]

    signals = zip(header.sig_name, header.units, header.samps_per_frame, header.adc_gain, strict=True)
    channels = [
        Channel(label or "", unit, header.fs * samples_per_frame, partial(read_channel, index), 1 / abs(gain))
        for index, (label, unit, samples_per_frame, gain) in enumerate(signals)
    ]
    start = None
    if header.base_time:
        time_s = 3600 * header.base_time.hour + 60 * header.base_time.minute + header.base_time.second
        start = StartTime(date_unless_placeholder(header.base_date), time_s)
    return Recording(channels, [(0.0, header.sig_len / header.fs)], start)


def read_matlab_shapes(path: Path) -> dict[str, tuple[int, ...]]:
    """Returns the shape of each array in a MATLAB file by name, for both the HDF5 format and the older one."""
    import h5py
    import scipy.io

    if not h5py.is_hdf5(path):
        return {name: shape for name, shape, _ in scipy.io.whosmat(path)}
    with h5py.File(path) as file:
        return {name: item.shape[::-1] for name, item in file.items() if isinstance(item, h5py.Dataset)}


def read_matlab_array(path: Path, name: str, row: int | slice = slice(None)) -> np.ndarray:
    """Reads the array `name` of a MATLAB file, or one row of it, as a flat float64 array."""
    import h5py
    import scipy.io

    with wrap_reader_errors("a MATLAB file"):
        if not h5py.is_hdf5(path):
            return scipy.io.loadmat(path, variable_names=[name])[name][row].astype(np.float64).ravel()
        with h5py.File(path) as file:
            return file[name][..., row].T.astype(np.float64).ravel()


def _open_matlab(path: Path) -> Recording:
    """Opens a MATLAB recording of the MGH cohort (one array of all channels) or of ISRUC (an array per channel)."""
    shapes = read_matlab_shapes(path)
    if "s" in shapes:
        rows, samples = shapes["s"]
        readers = {label: partial(read_matlab_array, path, "s", row) for row, label in enumerate(MGH_CHANNELS[:rows])}
    else:
        names = [name for name in shapes if re.fullmatch(r"\w+_[AM][12]", name)]
        if not names:
            raise StudyError("it holds neither MGH's array `s` nor ISRUC's arrays such as `C3_A2`.")
        readers = {name: partial(read_matlab_array, path, name) for name in names}
        samples = int(np.prod(shapes[names[0]]))
    channels = [Channel(label, "uV", MATLAB_RATE_HZ, read) for label, read in readers.items()]
    return Recording(channels, [(0.0, samples / MATLAB_RATE_HZ)])


def _open_with_mne(path: Path) -> Recording:
    """Opens a recording with `mne.io.read_raw`, and keeps its annotations and the channels that are in volts."""
    import mne

    raw = mne.io.read_raw(path, verbose="error")

    def read_channel(index: int) -> np.ndarray:
        """Reads all samples of one channel of the MNE recording, in volts."""
        with wrap_reader_errors(path.suffix):
            return raw.get_data([index], verbose="error")[0]

    rate_hz = raw.info["sfreq"]
    channels = [
        Channel(info["ch_name"], "V", rate_hz, partial(read_channel, index))
        for index, info in enumerate(raw.info["chs"])
        if info["unit"] == mne.io.constants.FIFF.FIFF_UNIT_V
    ]
    annotations = [
        Annotation(item["onset"] - raw.first_time, item["duration"], item["description"]) for item in raw.annotations
    ]
    start = None
    meas_date = raw.info["meas_date"]
    if meas_date:
        time_s = 3600 * meas_date.hour + 60 * meas_date.minute + meas_date.second + raw.first_time
        start = StartTime(date_unless_placeholder(meas_date.date()), time_s)
    return Recording(channels, [(0.0, raw.n_times / rate_hz)], start, annotations)


def open_recording(path: Path, *, header_only: bool = False) -> Recording:
    """Opens a recording with the reader for its format. Samples are read later, channel by channel.

    Args:
        path: The recording's file.
        header_only: Whether to skip an EDF file's annotations and gaps.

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
            open_file = {".hea": _open_wfdb, ".mat": _open_matlab}.get(suffix, _open_with_mne)
            with wrap_reader_errors(suffix or "a recording"):
                recording = open_file(path)
    except OSError as error:
        raise StudyError(f"it cannot be opened: {error.strerror}.") from error
    if not recording.channels:
        raise StudyError("it holds no signal.")
    if recording.end_s > MAX_SPAN_S:
        raise StudyError("it spans more than the limit of 14 days; cut it into shorter recordings.")
    return recording
