"""Opens a night in Dreem's HDF5 layout: a dataset for each channel under `signals`, and the stages as `hypnogram`."""

import json
from contextlib import suppress
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from study.common.errors import StudyError
from study.common.stages import AASM_CODES, EPOCH_S
from study.ingest.recordings.recording import Channel, Recording, wrap_reader_errors

DREEM_SUFFIXES = (".h5", ".hdf5")


def _text(value: Any) -> str:
    """Returns an HDF5 attribute as text."""
    return value.decode(errors="replace") if isinstance(value, bytes) else str(value)


def _read_dataset(path: Path, name: str) -> np.ndarray:
    """Returns a dataset's values end to end."""
    import h5py

    with wrap_reader_errors("HDF5"), h5py.File(path) as file:
        return file[name][()].astype(np.float64).ravel()


def _descriptions(file: Any) -> dict[str, dict[str, Any]]:
    """Returns, by the path of each channel's dataset, what its attributes or the file's `description` say of it."""
    import h5py

    described: dict[str, dict[str, Any]] = {}

    def add(name: str, item: Any) -> None:
        if isinstance(item, h5py.Dataset):
            described[f"signals/{name}"] = dict(item.parent.attrs) | dict(item.attrs)

    if isinstance(file.get("signals"), h5py.Group):
        file["signals"].visititems(add)
    with suppress(KeyError, TypeError, ValueError):
        for entry in json.loads(_text(file.attrs["description"])):
            name = entry["path"].strip("/")
            if isinstance(file.get(name), h5py.Dataset):
                described[name] = entry | described.get(name, {})
    return described


def holds_signals(path: Path) -> bool:
    """Returns whether a file is HDF5 in Dreem's layout, or is too damaged to tell."""
    import h5py

    with suppress(OSError), h5py.File(path) as file:
        return bool(_descriptions(file))
    return True


def open_dreem(path: Path) -> Recording:
    """Opens the file, with the channels whose rate it states.

    Raises:
        StudyError: If it states none, or its hypnogram is not one of 30 s epochs.
    """
    import h5py

    channels = []
    durations_s = []
    with h5py.File(path) as file:
        for name, described in _descriptions(file).items():
            if described.get("fs"):
                label = _text(described.get("name") or name.rpartition("/")[2])
                rate_hz = float(described["fs"])
                channels.append(
                    Channel(label, _text(described.get("unit", "")), rate_hz, partial(_read_dataset, path, name))
                )
                durations_s.append(file[name].size / rate_hz)
        stage_count = file["hypnogram"].size if isinstance(file.get("hypnogram"), h5py.Dataset) else 0
    if not channels:
        raise StudyError("it is not in Dreem's layout, with channels under `signals` whose rate `fs` it states.")
    recording = Recording(channels, [(0.0, min(durations_s))])
    if stage_count:
        if abs(stage_count * EPOCH_S - recording.end_s) > 2 * EPOCH_S:
            raise StudyError(
                f"its {stage_count:,} stages of {EPOCH_S} s do not fit its {recording.end_s:,.0f} s of signal."
            )
        recording.stage_channel = Channel("hypnogram", "", 1 / EPOCH_S, partial(_read_dataset, path, "hypnogram"))
        if set(np.unique(recording.stage_channel.read()).tolist()) <= AASM_CODES.keys():
            recording.stage_codes = AASM_CODES
    return recording
