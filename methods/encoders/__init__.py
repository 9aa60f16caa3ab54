"""Backbones. Each takes B × C × N in µV, applies its own paper's preprocessing and returns B × `dim`.

May import torch and `methods.signal`.
"""

import importlib
from collections.abc import Callable
from functools import partial

import torch

from methods.encoders.base import Encoder
from methods.encoders.muleeg import SpectrogramEncoder, TimeEncoder
from methods.encoders.own import OwnEncoder
from methods.encoders.sleepdpc import DPCEncoder2020, DPCEncoder2021
from methods.encoders.stagernet import BanvilleStagerNet, StagerNet
from methods.encoders.stft import STFTEncoder
from methods.signal import SignalSpec


def _lazy_encoder(module: str, name: str) -> Callable[[SignalSpec, float], Encoder]:
    """Returns a factory that imports the encoder class `name` from `module` only when it is called.

    These encoders are defined beside their methods, whose modules import this one.
    """
    return lambda signal, width: getattr(importlib.import_module(module), name)(signal, width)


ENCODERS: dict[str, Callable[[SignalSpec, float], Encoder]] = {
    "stft": STFTEncoder,
    "stft-magnitude": partial(STFTEncoder, magnitude=True),
    "muleeg-time": TimeEncoder,
    "muleeg-spectrogram": SpectrogramEncoder,
    "sleepdpc": DPCEncoder2020,
    "sleepdpc-2021": DPCEncoder2021,
    "stagernet": StagerNet,
    "stagernet-banville": BanvilleStagerNet,
    "deepsleepnet": _lazy_encoder("methods.deepsleepnet", "TwoScales"),
    "ts-tcc": _lazy_encoder("methods.ts_tcc", "ThreeBlocks"),
    "transformer": _lazy_encoder("methods.masked", "Transformer"),
}


def build_encoder(name: str, signal: SignalSpec, width: float = 1.0) -> Encoder:
    """Builds an encoder with fresh weights.

    Args:
        name: A key of `ENCODERS`, or the `module:function` that builds a user's network.
        signal: The channel count and sampling rate of the input.
        width: The factor on the number of channels in each layer. It does not apply to a user's network.

    Returns:
        A module from B × C × N epochs in µV to B × `dim` embeddings.

    Raises:
        ValueError: If the encoder does not suit the signal, or a user's network cannot be used.
    """
    if ":" in name:
        return OwnEncoder(name, signal)
    return ENCODERS[name](signal, width).to(memory_format=torch.channels_last)  # type: ignore[call-overload]
