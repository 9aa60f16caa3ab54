"""Loads given weights into an encoder, or names the keys that do not fit."""

from torch import Tensor, nn

from methods.encoders.base import Encoder
from methods.encoders.own import OwnEncoder
from study.common.errors import join_names

StateDict = dict[str, Tensor]


def _weights_owner(encoder: Encoder) -> nn.Module:
    """Returns the module that a given state dict belongs to: the user's network if the encoder wraps one."""
    return encoder.layers[0] if isinstance(encoder, OwnEncoder) else encoder


def _key_prefix(weights: StateDict, wanted: list[str]) -> str:
    """Returns the prefix, such as `module.` or `encoder.`, under which a larger state dict has most `wanted` keys.

    Raises ValueError if it has all of them under several prefixes, and none of those is the usual one.
    """
    prefixes = {key.removesuffix(name) for key in weights for name in wanted if f".{key}".endswith(f".{name}")}
    matches = {prefix: sum(prefix + name in weights for name in wanted) for prefix in prefixes}
    best = sorted(prefix for prefix, count in matches.items() if count == max(matches.values()))
    usual = [prefix for prefix in best if prefix.removeprefix("module.") in ("", "encoder.", "encoder.layers.0.")]
    candidates = usual or best
    if len(candidates) > 1 and matches[best[0]] == len(wanted):
        raise ValueError(
            f"it holds this encoder more than once, under {join_names(best)}; save the one that is meant alone"
        )
    return candidates[0] if candidates else ""


def load_weights(encoder: Encoder, weights: StateDict) -> None:
    """Loads an encoder's weights from a state dict, which may be that of a larger model.

    Raises:
        ValueError: If a weight is missing, unexpected, of another shape or not finite. The message names the keys.
    """
    wanted = _weights_owner(encoder).state_dict()
    needed = [name for name in wanted if not name.endswith("num_batches_tracked")]
    prefix = _key_prefix(weights, needed)
    given = {key.removeprefix(prefix): value for key, value in weights.items() if key.startswith(prefix)}
    problems = {
        "missing": [name for name in needed if name not in given],
        "not in the encoder": [prefix + name for name in given if name not in wanted],
        "of another shape": [
            f"{prefix}{name} is {tuple(given[name].shape)}, not {tuple(wanted[name].shape)}"
            for name in needed
            if name in given and given[name].shape != wanted[name].shape
        ],
        "not finite": [prefix + name for name in needed if name in given and not given[name].isfinite().all()],
    }
    if any(problems.values()):
        raise ValueError(
            "; ".join(f"{problem}: {join_names(names, 4)}" for problem, names in problems.items() if names)
        )
    _weights_owner(encoder).load_state_dict(wanted | given)
