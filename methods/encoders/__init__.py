"""Backbones. Each takes B × C × N in µV, applies its own paper's preprocessing and returns B × `dim`.

May import torch and `methods.signal`.
"""

from collections.abc import Callable
from functools import partial

import torch

from methods.encoders.base import Encoder
from methods.encoders.muleeg import SpectrogramEncoder, TimeEncoder
from methods.encoders.sleepdpc import DPCEncoder2020, DPCEncoder2021
from methods.encoders.stagernet import BanvilleStagerNet, StagerNet
from methods.encoders.stft import STFTEncoder
from methods.signal import SignalSpec

ENCODERS: dict[str, Callable[[SignalSpec, float], Encoder]] = {
    "stft": STFTEncoder,
    "stft-magnitude": partial(STFTEncoder, magnitude=True),
    "muleeg-time": TimeEncoder,
    "muleeg-spectrogram": SpectrogramEncoder,
    "sleepdpc": DPCEncoder2020,
    "sleepdpc-2021": DPCEncoder2021,
    "stagernet": StagerNet,
    "stagernet-banville": BanvilleStagerNet,
}


def build_encoder(name: str, signal: SignalSpec, width: float = 1.0) -> Encoder:
    return ENCODERS[name](signal, width).to(memory_format=torch.channels_last)  # type: ignore[call-overload]
