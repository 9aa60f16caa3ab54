"""Our own layers against torch's: the time of a whole training step, and of embedding a night, on one core."""

import copy
import sys
import time
from contextlib import nullcontext

import numpy as np
import torch
from torch import nn

from methods.encoders import folding
from methods.encoders.layers import Dropout
from methods.encoders.norm import BatchNorm
from methods.signal import Batch, SignalSpec
from study.evaluation.embedding import embed_night
from study.shards.codec import QuantizedEpochs
from study.training.network import build_network
from study.training.process import configure_process

SIGNAL = SignalSpec(2, 100)
#: By method, a batch that takes well under a second.
BATCH_SIZES = {"contrawr": 128, "relative-positioning": 32, "ts-tcc": 32, "muleeg": 8, "sleepdpc": 2}
REPEATS = 5


def fastest_times(actions):
    """Takes turns between the actions, so that a machine whose speed drifts slows all alike."""
    seconds = {name: [] for name in actions}
    for _ in range(REPEATS + 1):
        for name, action in actions.items():
            started = time.process_time()
            action()
            seconds[name].append(time.process_time() - started)
    return {name: min(times[1:]) for name, times in seconds.items()}


def training_step(method, batch, ours=(), torchs=None):
    """Returns a function that takes one step on a copy of the method, with layers of one class made torch's."""
    method = copy.deepcopy(method).train()
    for module in method.modules():
        if isinstance(module, ours):
            module.__class__ = torchs
    optimizer = method.optimizer()

    def step():
        optimizer.zero_grad()
        method(batch).backward()
        optimizer.step()
        method.after_step()

    return step


def embedding(method, night, fold=True):
    """Returns a function that embeds a night, with or without batch norm folded into the convolutions."""

    def embed():
        with folding.folded(method) if fold else nullcontext():
            embed_night(method, night, np.arange(len(night.codes)), torch.device("cpu"))

    return embed


def report(names=BATCH_SIZES):
    configure_process(threads=1)
    print("Time with torch's layer, as a multiple of that with ours")
    for name in names:
        size = BATCH_SIZES[name]
        method = build_network(name, {}, SIGNAL)
        rows, target = method.sampler().draw(np.arange(2000), np.full(2000, -1), np.random.default_rng(0))
        batch = Batch(30 * torch.randn(*rows[:size].shape, 2, SIGNAL.samples), torch.from_numpy(target[:size]))
        night = QuantizedEpochs.of(30 * np.random.default_rng(0).normal(size=(min(512, 16 * size), 2, SIGNAL.samples)))
        steps = {
            "ours": training_step(method, batch),
            "BatchNorm": training_step(method, batch, BatchNorm, nn.BatchNorm2d),
            "Dropout": training_step(method, batch, Dropout, nn.Dropout),
        }
        probes = {
            "ours": embedding(method, night),
            "not folded": embedding(method, night, fold=False),
        }
        for kind, actions in (("step", steps), ("embedding", probes)):
            seconds = fastest_times(actions)
            ratios = ", ".join(f"{layer} {seconds[layer] / seconds['ours']:.2f}" for layer in list(actions)[1:])
            print(f"  {name:21} {kind:10} {ratios}", flush=True)


if __name__ == "__main__":
    report(sys.argv[1:] or BATCH_SIZES)
