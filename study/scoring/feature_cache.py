"""Keeps the features of controls in a workspace, so that they are computed once for all its studies.

`WORKSPACE/.features/KEY/` has a file for each recording. Any of it may be deleted.
"""

import hashlib
import io
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from typing import Any

import numpy as np
import torch

from methods.base import Method
from methods.params import ShapesNetwork, find_marker
from study.common.locations import Location, digest
from study.common.scratch import empty_matrix
from study.plans.controls import FEATURE_CONTROLS
from study.plans.run_factory import without_probe_params
from study.record.code_version import user_defined_names
from study.record.network_cache import signal_identity
from study.scoring.code_fingerprint import fingerprint_code
from study.scoring.embedding import Features, embed_night
from study.shards.codec import QuantizedEpochs
from study.shards.manifest import RecordingEntry

#: An untrained network has other features for each seed and shape. They are kept only if they take less than this.
MAX_NETWORK_BYTES = 2**25
NOISE_EPOCHS = 8


def _hash_arrays(arrays: list[np.ndarray]) -> str:
    """Returns a hash of the exact content of some arrays."""
    hasher = hashlib.sha256()
    for array in arrays:
        hasher.update(array.tobytes())
    return hasher.hexdigest()


class FeatureCache:
    """The stored features of one network, of so many `dimensions`, in this `folder`."""

    def __init__(self, folder: Location, dimensions: int) -> None:
        self.folder = folder
        self.dimensions = dimensions

    @classmethod
    def open(
        cls, workspace: Location, method: Method, name: str, params: dict[str, Any], device: torch.device, epochs: int
    ) -> "FeatureCache | None":
        """Returns the cache of a network that has not been trained, or None if its features are not to be kept.

        The key covers the network's source, settings and weights, and the exact numbers that it gives for some noise.
        Those differ with the device and the libraries. A user's own code is never cached, as it may read files.

        Args:
            workspace: The folder of the studies.
            method: The network.
            name: Its method's name.
            params: Its parameters.
            device: Where it is.
            epochs: How many epochs are to be embedded.
        """
        if user_defined_names(name, params):
            return None
        signal = method.signal
        noise = np.random.default_rng(0).normal(0, 30, (NOISE_EPOCHS, signal.channels, signal.samples))
        outputs = embed_night(method, QuantizedEpochs.of(noise), np.arange(NOISE_EPOCHS), device)
        if name not in FEATURE_CONTROLS and epochs * outputs[0].nbytes > MAX_NETWORK_BYTES:
            return None
        settings = without_probe_params(params)
        if method.trains():
            settings = {key: value for key, value in settings.items() if find_marker(method.Params, key, ShapesNetwork)}
        weights = [value.cpu().numpy() for value in method.state_dict().values()]
        source = fingerprint_code(name, params, signal, gradient=False, as_imported=True).source
        key = digest(name, source, settings, signal_identity(signal), _hash_arrays([outputs, *weights]), length=32)
        return cls(workspace / ".features" / key, outputs.shape[1])

    def _file(self, entry: RecordingEntry) -> Location:
        """Returns the file with a recording's features. It is named by the signal, and by the times of its epochs."""
        return self.folder / f"{digest(entry.content, entry.epoch_numbers().tolist(), length=32)}.npz"

    def load(self, entries: list[RecordingEntry]) -> Features:
        """Returns the features of those recordings that have a whole file."""
        present = set(self.folder.children())
        entries = [entry for entry in entries if self._file(entry) in present]
        matrix = empty_matrix(sum(entry.epochs for entry in entries), self.dimensions)
        ends = np.cumsum([entry.epochs for entry in entries], dtype=int)
        features: Features = {}

        def load_one(entry: RecordingEntry, end: int) -> None:
            with suppress(Exception):  # a damaged archive fails in many ways, and its features are computed again
                rows = matrix[end - entry.epochs : end]
                rows[:] = np.load(io.BytesIO(self._file(entry).read()))["features"].reshape(rows.shape)
                features[entry.name] = rows

        with ThreadPoolExecutor(16 if self.folder.remote else 1) as threads:
            list(threads.map(load_one, entries, ends))
        return features

    def store(self, entry: RecordingEntry, features: np.ndarray) -> None:
        """Writes a recording's features, in an archive that has a checksum. A failure to write is ignored."""
        content = io.BytesIO()
        np.savez(content, features=features)
        with suppress(OSError):
            self._file(entry).write(content.getbuffer())
