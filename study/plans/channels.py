"""Gives a run the channels that its parameter `channels` chooses from those of the shards."""

from dataclasses import replace
from typing import Any

from methods.params import ALL_CHANNELS, ProbeParams, SelectsChannels, find_marker
from methods.signal import SignalSpec
from study.common.channels import KINDS, canonical_name, electrodes


def chosen_channels(params_class: type[ProbeParams], params: dict[str, Any]) -> str:
    """Returns a run's choice of channels. A user's method may have a `channels` of its own, which chooses none."""
    if find_marker(params_class, "channels", SelectsChannels):
        return params.get("channels", ALL_CHANNELS)
    return ALL_CHANNELS


def channel_indices(signal: SignalSpec, choice: str) -> list[int]:
    """Returns the indices, in their order, of the channels that names and kinds joined by `+` choose.

    Raises:
        ValueError: If one of them chooses no channel.
    """
    if choice == ALL_CHANNELS or not signal.names:
        return list(range(signal.channels))
    indices = set()
    for word in choice.split("+"):
        by_kind = [index for index, kind in enumerate(signal.kinds) if kind == word.lower()]
        by_name = [index for index, name in enumerate(signal.names) if canonical_name(name) == canonical_name(word)]
        by_electrodes = [index for index, name in enumerate(signal.names) if electrodes(name) == electrodes(word)]
        found = by_kind or by_name or by_electrodes
        if not found:
            kinds = [kind for kind in KINDS if kind in signal.kinds]
            raise ValueError(
                f"channels={choice}: the shards have no {word}. Join any of {', '.join([*signal.names, *kinds])} "
                "with +, or prepare them again with --channels"
            )
        indices.update(found)
    return sorted(indices)


def select_channels(signal: SignalSpec, choice: str) -> SignalSpec:
    """Returns the description of the chosen channels alone. Raises ValueError if the signal lacks one."""
    indices = channel_indices(signal, choice)
    if len(indices) == signal.channels:
        return signal
    partners = [signal.swaps[index] if signal.swaps[index] in indices else index for index in indices]
    return replace(
        signal,
        channels=len(indices),
        names=tuple(signal.names[index] for index in indices),
        kinds=tuple(signal.kinds[index] for index in indices) if signal.kinds else (),
        mirrored=tuple(map(indices.index, partners)),
    )
