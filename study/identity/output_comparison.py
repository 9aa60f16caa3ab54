"""Compares what two versions of some code computed on the same fixed input."""

import numpy as np

from reports.metadata import Outputs

#: By output: how far it may move, as a share of its size, and still be the same. Each is at least ten times the most
#: that another instruction set moves it in any built-in method. Smaller edits are found in the source.
TOLERANCES = {
    "first weights": 1e-5,
    "stored arrays": 1e-5,
    "embedding": 1e-3,
    "loss": 1e-3,
    "gradient": 2e-2,
    "probabilities": 1e-2,
    "predictions": 1e-4,
}
#: A loss can lie near zero by chance, where its rounding error is no smaller for that.
SMALLEST_LOSS = 0.01


def _agree(name: str, first: list[float], second: list[float], tolerance: float) -> bool:
    """Returns whether two versions of a named output are equal within a relative tolerance, with NaNs alike."""
    if len(first) != len(second):
        return False
    before = np.array(first, float)
    now = np.array(second, float)
    finite = np.isfinite(before)
    if (finite != np.isfinite(now)).any():
        return False
    size = max(float(np.linalg.norm(before[finite])), SMALLEST_LOSS if name == "loss" else 1e-9)
    return bool(np.linalg.norm(before[finite] - now[finite]) <= tolerance * size)


def differing_outputs(first: Outputs, second: Outputs, *, exactly: bool = False) -> list[str]:
    """Compares what two versions of some code computed on a fixed input, such as a loss or an embedding.

    Returns the names of the outputs that both have, and that differ by more than rounding, or with `exactly` at all.
    """
    tolerances = {} if exactly else TOLERANCES
    shared = [name for name in first if name in second]
    return [name for name in shared if not _agree(name, first[name], second[name], tolerances.get(name, 0))]
