"""Opens the MATLAB files of the MGH and ISRUC cohorts."""

import re
from functools import partial
from pathlib import Path

import numpy as np

from study.common.errors import StudyError
from study.ingest.recordings.recording import Channel, Recording, wrap_reader_errors

#: MATLAB files state neither rate nor unit. Both layouts that we know, of the MGH and ISRUC cohorts, are 200 Hz in µV.
MATLAB_RATE_HZ = 200
MGH_CHANNELS = ("F3-M2", "F4-M1", "C3-M2", "C4-M1", "O1-M2", "O2-M1")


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


def open_matlab(path: Path) -> Recording:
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
