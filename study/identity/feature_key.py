"""Says where a network's features are stored, so that they serve again only for the very same network."""

import hashlib
from contextlib import suppress
from typing import Any

import numpy as np
import torch

from methods.base import Method
from methods.params import ShapesNetwork, find_marker
from study.common.locations import Location, digest
from study.evaluation.embedding import embed_night
from study.identity.code_fingerprint import fingerprint_code
from study.identity.network_cache import signal_identity
from study.plans.controls import FEATURE_CONTROLS
from study.probes.registry import without_probe_params
from study.record.code_version import user_defined_names
from study.shards.codec import QuantizedEpochs

#: An untrained network has other features for each seed and shape. They are kept only if they take less than this.
MAX_KEPT_BYTES = 2**25
NOISE_EPOCHS = 8


def features_of_noise(network: Method, device: torch.device) -> np.ndarray:
    """Returns a network's features of some fixed noise. They differ with its weights, the device and the libraries."""
    noise = np.random.default_rng(0).normal(0, 30, (NOISE_EPOCHS, network.signal.channels, network.signal.samples))
    return embed_night(network, QuantizedEpochs.of(noise), np.arange(NOISE_EPOCHS), device)


def _hash_arrays(*arrays: np.ndarray) -> str:
    """Returns a hash of the exact content of some arrays."""
    return hashlib.sha256(b"".join(array.tobytes() for array in arrays)).hexdigest()


def key_within_study(network: Method, name: str, params: dict[str, Any], of_noise: np.ndarray) -> str:
    """Returns the name of a network's folder of features within a study, whose code cannot change.

    Its features of noise stand for its weights. They do not tell which channels it reads.
    """
    return digest(
        name, without_probe_params(params), signal_identity(network.signal), _hash_arrays(of_noise), length=32
    )


def kept_folder(
    workspace: Location, network: Method, name: str, params: dict[str, Any], of_noise: np.ndarray, epochs: int
) -> Location | None:
    """Returns the folder in which a workspace keeps an untrained network's features for all its studies, if it does.

    Its name covers the network's source, settings and weights. A user's own code may read files, and so gets none.

    Args:
        workspace: The folder of the studies.
        network: The network.
        name: Its method's name.
        params: Its parameters.
        of_noise: Its `features_of_noise`.
        epochs: How many epochs are to be embedded.
    """
    settings = without_probe_params(params)
    is_too_large = name not in FEATURE_CONTROLS and epochs * of_noise[0].nbytes > MAX_KEPT_BYTES
    if is_too_large or user_defined_names(name, settings):
        return None
    if network.trains():
        settings = {key: value for key, value in settings.items() if find_marker(network.Params, key, ShapesNetwork)}
    arrays = _hash_arrays(of_noise, *(value.cpu().numpy() for value in network.state_dict().values()))
    source = fingerprint_code(name, params, network.signal, quick=True, as_imported=True).source
    folder = (
        workspace / ".features" / digest(name, source, settings, signal_identity(network.signal), arrays, length=32)
    )
    with suppress(OSError):  # the workspace may be shared with others, whose folder this is
        (folder / ".writable").write("")
        return folder
    return None
