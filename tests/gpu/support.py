"""The device under test, and what lets it be compared with a CPU."""

import numpy as np
import torch
from torch import nn
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_map_only

from methods.signal import SignalSpec
from study.common.locations import Location
from study.plans.batch_order import TrainingRecording
from study.shards.codec import QuantizedEpochs
from study.training.batch_loader import BatchLoader
from study.training.compilation import make_traceable
from study.training.device import get_device
from study.training.network import build_network
from study.training.reader import ShardReader

HAS_GPU = torch.cuda.is_available()
CPU = torch.device("cpu")
#: The last GPU, so that what strays to the first is seen.
if HAS_GPU:
    torch.cuda.set_device(torch.cuda.device_count() - 1)
DEVICE = get_device(int(HAS_GPU))
SIGNAL = SignalSpec(2, 100)
NIGHT = QuantizedEpochs.of(np.random.default_rng(0).normal(0, 30, (150, 2, 3000)))


class DrawingOnTheCpu(TorchDispatchMode):
    """Makes each random draw on the CPU and in order, so that every device gets the same numbers."""

    def __torch_dispatch__(self, function, types, args=(), kwargs=None):
        kwargs = kwargs or {}
        is_draw = torch.Tag.nondeterministic_seeded in function.tags
        if not is_draw or any(word in function.__name__ for word in ("attention", "rnn", "lstm", "gru")):
            return function(*args, **kwargs)
        device = kwargs.get("device") or (args[0].device if torch.is_tensor(args[0]) else CPU)
        on_cpu = tree_map_only(torch.Tensor, lambda tensor: tensor.cpu().contiguous(), args)
        drawn = function(*on_cpu, **(kwargs | {"device": CPU} if "device" in kwargs else kwargs))
        if function.overloadpacket.__name__.endswith("_"):
            return args[0].copy_(drawn)
        return tree_map_only(torch.Tensor, lambda tensor: tensor.to(device), drawn)


def network(name, **params):
    """A small network without dropout, whose kernels draw in another way on each device."""
    if name == "cross-modal":
        params["modalities"] = "channels"
    method = make_traceable(build_network(name, {"width": 0.25} | params, SIGNAL))
    for module in method.modules():
        if isinstance(module, nn.Dropout):
            module.p = 0
        if isinstance(module, nn.RNNBase | nn.MultiheadAttention):
            module.dropout = 0.0
    return method


class OneNight(ShardReader):
    def stream(self, reads):
        yield from (wanted.taken_from(NIGHT) for wanted in reads)


def loader_of(method):
    numbers = np.arange(len(NIGHT.codes))
    night = TrainingRecording(Location(""), "", numbers, numbers, numbers % 5, len(numbers), 1)
    return BatchLoader.of(method, OneNight(), [night], seed=0)
