"""Opens a recording of any format."""

import re
from collections.abc import Iterator
from contextlib import contextmanager
from functools import partial
from pathlib import Path

import numpy as np

from study.common.errors import StudyError
from study.ingest.recordings.edf import is_edf, read_edf
from study.ingest.recordings.source import MAX_SPAN_S, Annotation, Channel, Source, Start, real_date

EDF_SUFFIXES = (".edf", ".bdf", ".rec")
MNE_SUFFIXES = (".fif", ".fif.gz", ".vhdr", ".set", ".gdf", ".cnt", ".nxe", ".lay", ".nedf", ".cdt", ".mff")
#: MATLAB files say neither rate nor unit. Both layouts that we know, MGH's and ISRUC's, are 200 Hz in µV.
MATLAB_RATE_HZ = 200
MGH_CHANNELS = ("F3-M2", "F4-M1", "C3-M2", "C4-M1", "O1-M2", "O2-M1")


@contextmanager
def library_errors(kind: str) -> Iterator[None]:
    """Other people's readers fail in their own ways; to us they all mean a file that cannot be used."""
    try:
        yield
    except (StudyError, MemoryError):
        raise
    except Exception as error:
        raise StudyError(f"it cannot be read as {kind}: {str(error) or type(error).__name__}") from error


def _wfdb(path: Path) -> Source:
    import wfdb

    def read(index: int) -> np.ndarray:
        with library_errors("WFDB"):
            return wfdb.rdrecord(record, channels=[index], smooth_frames=False).e_p_signal[0]

    record = str(path.with_suffix(""))
    header = wfdb.rdheader(record)
    channels = [
        Channel(label or "", unit, header.fs * frames, partial(read, index), 1 / abs(gain))
        for index, (label, unit, frames, gain) in enumerate(
            zip(header.sig_name, header.units, header.samps_per_frame, header.adc_gain, strict=True)
        )
    ]
    clock = header.base_time
    start = Start(real_date(header.base_date), 3600 * clock.hour + 60 * clock.minute + clock.second) if clock else None
    return Source(channels, [(0.0, header.sig_len / header.fs)], start)


def matlab_names(path: Path) -> dict[str, tuple[int, ...]]:
    """The shape of each array, in either of MATLAB's formats."""
    import h5py
    import scipy.io

    if not h5py.is_hdf5(path):
        return {name: shape for name, shape, _ in scipy.io.whosmat(path)}
    with h5py.File(path) as file:
        return {name: item.shape[::-1] for name, item in file.items() if isinstance(item, h5py.Dataset)}


def matlab_array(path: Path, name: str, row: int | slice = slice(None)) -> np.ndarray:
    """The array, or one row of it, flattened."""
    import h5py
    import scipy.io

    with library_errors("a MATLAB file"):
        if not h5py.is_hdf5(path):
            return scipy.io.loadmat(path, variable_names=[name])[name][row].astype(np.float64).ravel()
        with h5py.File(path) as file:
            return file[name][..., row].T.astype(np.float64).ravel()


def _matlab(path: Path) -> Source:
    shapes = matlab_names(path)
    if "s" in shapes:
        rows, samples = shapes["s"]
        reads = {label: partial(matlab_array, path, "s", row) for row, label in enumerate(MGH_CHANNELS[:rows])}
    else:
        reads = {name: partial(matlab_array, path, name) for name in shapes if re.fullmatch(r"\w+_[AM][12]", name)}
        if not reads:
            raise StudyError("it holds neither MGH's array `s` nor ISRUC's arrays such as `C3_A2`.")
        samples = int(np.prod(shapes[next(iter(reads))]))
    channels = [Channel(label, "uV", MATLAB_RATE_HZ, read) for label, read in reads.items()]
    return Source(channels, [(0.0, samples / MATLAB_RATE_HZ)])


def _mne(path: Path) -> Source:
    import mne

    def read(index: int) -> np.ndarray:
        with library_errors(path.suffix):
            return raw.get_data([index], verbose="error")[0]

    raw = mne.io.read_raw(path, verbose="error")
    rate_hz, begun = raw.info["sfreq"], raw.info["meas_date"]
    channels = [
        Channel(info["ch_name"], "V", rate_hz, partial(read, index))
        for index, info in enumerate(raw.info["chs"])
        if info["unit"] == mne.io.constants.FIFF.FIFF_UNIT_V
    ]
    notes = [Annotation(a["onset"] - raw.first_time, a["duration"], a["description"]) for a in raw.annotations]
    start = None
    if begun:
        start = Start(real_date(begun.date()), 3600 * begun.hour + 60 * begun.minute + begun.second + raw.first_time)
    return Source(channels, [(0.0, raw.n_times / rate_hz)], start, notes)


def open_recording(path: Path, *, header_only: bool = False) -> Source:
    """Raises StudyError with the reason, and without the file's name."""
    suffix = path.suffix.lower()
    try:
        if path.is_file() and is_edf(path):
            source = read_edf(path, header_only=header_only)
        elif suffix in EDF_SUFFIXES and path.stat():
            raise StudyError("it does not begin with an EDF or BDF header; copy or export it again.")
        else:
            with library_errors(suffix or "a recording"):
                source = {".hea": _wfdb, ".mat": _matlab}.get(suffix, _mne)(path)
    except OSError as error:
        raise StudyError(f"it cannot be opened: {error.strerror}.") from error
    if not source.channels:
        raise StudyError("it holds no signal.")
    if source.end_s > MAX_SPAN_S:
        raise StudyError("it spans more than the limit of 14 days; cut it into shorter recordings.")
    return source
