"""Opens a night that is already cut into epochs, as the scripts of DeepSleepNet, AttnSleep and TS-TCC save it.

Such an `.npz` file has the epochs as `x`, their stages as `y`, the rate as `fs` and the channel's name as `ch_label`.
Its other entries are pickles, and are never loaded.
"""

import math
import zipfile
from contextlib import suppress
from functools import partial
from pathlib import Path

import numpy as np

from study.common.errors import StudyError
from study.common.stages import AASM_CODES, EPOCH_S
from study.ingest.recordings.recording import Channel, Recording, wrap_reader_errors

MAX_BYTES = 2**32
_PERSON_KEYS = ("subject", "subjects", "subject_id", "subject_ids", "groups")


def holds_epochs(path: Path) -> bool:
    """Returns whether a file is an `.npz` archive with an array `x`, or is too damaged to tell."""
    with suppress(OSError, zipfile.BadZipFile), zipfile.ZipFile(path) as archive:
        return "x.npy" in archive.namelist()
    return True


def _load(path: Path, name: str) -> np.ndarray | None:
    """Returns one array of the archive, or None if it has none of that name, or only a pickle."""
    with wrap_reader_errors("an .npz archive"), zipfile.ZipFile(path) as archive:
        if f"{name}.npy" not in archive.namelist():
            return None
        if archive.getinfo(f"{name}.npy").file_size > MAX_BYTES:
            raise StudyError("it is over the limit of 4 GiB; save a file for each night.")
        if _read_header(archive, name)[1].hasobject:
            return None
        with archive.open(f"{name}.npy") as file:
            return np.lib.format.read_array(file, allow_pickle=False)


def _read_header(archive: zipfile.ZipFile, name: str) -> tuple[tuple[int, ...], np.dtype]:
    """Returns the shape and the type of an array in an archive, without reading its values."""
    with archive.open(f"{name}.npy") as file:
        is_first_version = np.lib.format.read_magic(file) == (1, 0)
        read = np.lib.format.read_array_header_1_0 if is_first_version else np.lib.format.read_array_header_2_0
        shape, _, dtype = read(file)
    return shape, dtype


def _find_rate_hz(path: Path, samples: int, given_hz: float | None) -> float:
    """Returns the rate that the file states, or else the given one. Raises StudyError unless an epoch lasts 30 s."""
    stated = _load(path, "fs")
    rate_hz = float(stated.ravel()[0]) if stated is not None else given_hz
    if not rate_hz:
        raise StudyError(
            f"it does not state its rate. If its epochs last {EPOCH_S} s, give --rate {samples / EPOCH_S:g}."
        )
    if not math.isclose(samples, EPOCH_S * rate_hz, abs_tol=0.01):
        source = "its own rate" if stated is not None else "--rate, as it states none,"
        raise StudyError(f"at {source} of {rate_hz:g} Hz its epochs last {samples / rate_hz:g} s, and not {EPOCH_S} s.")
    return rate_hz


def _channel_labels(path: Path, count: int) -> list[str]:
    """Returns the names that the file gives its channels, or else `EEG` for a single one, and numbers for several."""
    stored = _load(path, "ch_label")
    labels = [] if stored is None else stored.astype(str).ravel().tolist()
    if len(labels) == count:
        return labels
    return ["EEG"] if count == 1 else [f"channel {number}" for number in range(1, count + 1)]


def _read_channel(path: Path, channel_axis: int, index: int) -> np.ndarray:
    """Returns one channel's epochs end to end."""
    epochs = np.atleast_3d(np.asarray(_load(path, "x")))
    return epochs.take(index, channel_axis).astype(np.float64).ravel()


def _add_stages(recording: Recording, path: Path, epoch_count: int) -> None:
    """Gives the recording the stages in `y`. Their numbers are known only in a file with the scripts' `fs`."""
    stages = _load(path, "y")
    if stages is None:
        recording.notes.append("it has no array `y` of numbers, and so no stages")
        return
    if stages.size != epoch_count or stages.dtype.kind not in "iuf":
        raise StudyError(f"its `y` should have a number for each of its {epoch_count} epochs, and is {stages.shape}.")
    recording.stage_channel = Channel("y", "", 1 / EPOCH_S, lambda: stages.astype(float).ravel())
    if _load(path, "fs") is not None and set(np.unique(stages).tolist()) <= AASM_CODES.keys():
        recording.stage_codes = AASM_CODES


def open_npz(path: Path, given_hz: float | None) -> Recording:
    """Opens a night of 30 s epochs as one continuous recording. `given_hz` is its rate if it states none.

    Raises:
        StudyError: If it holds something else, or several people, or its rate is not known.
    """
    with zipfile.ZipFile(path) as archive:
        if "x.npy" not in archive.namelist():
            raise StudyError("it has no array `x` of epochs.")
        shape, dtype = _read_header(archive, "x")
    if dtype.kind not in "iuf" or len(shape) not in (2, 3) or not all(shape):
        raise StudyError("its `x` should be numbers, of the shape epochs × samples × channels. Nothing is unpickled.")
    if any(len(np.unique(people)) > 1 for key in _PERSON_KEYS if (people := _load(path, key)) is not None):
        raise StudyError("it holds several people. Save a file for each night.")
    shape = (*shape, 1)[:3]
    channel_axis = 1 if shape[1] < shape[2] else 2
    rate_hz = _find_rate_hz(path, max(shape[1:]), given_hz)
    stated_unit = _load(path, "unit")
    unit = "" if stated_unit is None else str(stated_unit.astype(str).ravel()[0])
    channels = [
        Channel(label, unit, rate_hz, partial(_read_channel, path, channel_axis, index))
        for index, label in enumerate(_channel_labels(path, shape[channel_axis]))
    ]
    recording = Recording(channels, [(0.0, float(shape[0] * EPOCH_S))])
    recording.notes.append("its epochs were taken to follow each other, since it does not say which were left out")
    _add_stages(recording, path, shape[0])
    return recording
