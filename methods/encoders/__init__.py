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


def _beside_its_method(module: str, name: str) -> Callable[[SignalSpec, float], Encoder]:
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
    "deepsleepnet": _beside_its_method("methods.deepsleepnet", "TwoScales"),
    "ts-tcc": _beside_its_method("methods.ts_tcc", "ThreeBlocks"),
    "transformer": _beside_its_method("methods.masked", "Transformer"),
}


def build_encoder(name: str, signal: SignalSpec, width: float = 1.0) -> Encoder:
    if ":" in name:
        return OwnEncoder(name, signal)
    return ENCODERS[name](signal, width).to(memory_format=torch.channels_last)  # type: ignore[call-overload]
