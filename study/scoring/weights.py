"""Puts given weights into an encoder, or names the keys that do not fit."""

from torch import Tensor, nn

from methods.encoders.base import Encoder
from methods.encoders.own import OwnEncoder
from study.common.errors import some

Weights = dict[str, Tensor]


def holder(encoder: Encoder) -> nn.Module:
    """The module whose state dict is meant: for a network of the user's, that network."""
    return encoder.layers[0] if isinstance(encoder, OwnEncoder) else encoder


def _prefix(weights: Weights, wanted: list[str]) -> str:
    """Where in a larger model's state dict the encoder is, such as `module.` or `encoder.`."""
    starts = {key.removesuffix(name) for key in weights for name in wanted if f".{key}".endswith(f".{name}")}
    found = {start: sum(start + name in weights for name in wanted) for start in starts}
    best = sorted(start for start, count in found.items() if count == max(found.values()))
    plain = [start for start in best if start.removeprefix("module.") in ("", "encoder.", "encoder.layers.0.")]
    if len(plain or best) > 1 and found[best[0]] == len(wanted):
        raise ValueError(f"it holds this encoder more than once, under {some(best)}; save the one that is meant alone")
    return next(iter(plain or best), "")


def load_weights(encoder: Encoder, weights: Weights) -> None:
    """Raises ValueError unless every weight of the encoder is given, and nothing else is where they are."""
    wanted = holder(encoder).state_dict()
    needed = [name for name in wanted if not name.endswith("num_batches_tracked")]
    prefix = _prefix(weights, needed)
    given = {key.removeprefix(prefix): value for key, value in weights.items() if key.startswith(prefix)}
    faults = {
        "missing": [name for name in needed if name not in given],
        "not in the encoder": [prefix + name for name in given if name not in wanted],
        "of another shape": [
            f"{prefix}{name} is {tuple(given[name].shape)}, not {tuple(wanted[name].shape)}"
            for name in needed
            if name in given and given[name].shape != wanted[name].shape
        ],
        "not finite": [prefix + name for name in needed if name in given and not given[name].isfinite().all()],
    }
    if any(faults.values()):
        raise ValueError("; ".join(f"{fault}: {some(names, 4)}" for fault, names in faults.items() if names))
    holder(encoder).load_state_dict(wanted | given)
