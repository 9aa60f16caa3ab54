"""Stands in for a GPU with torch's `meta` device, which has shapes and no values, and counts what it is asked to do."""

from dataclasses import dataclass

import torch
from torch.overrides import TorchFunctionMode
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves
from torch.utils.flop_counter import FlopCounterMode

from study.training.batch_loader import BatchLoader
from study.training.loop import Trainer
from study.training.noise import noise_batch
from study.training.reader import ShardReader
from study.training.worker_group import WorkerGroup

FAKE_GPU = torch.device("meta")
aten = torch.ops.aten
#: On a GPU these make the host wait, as it needs a value or a shape that depends on values.
READS_VALUES = {aten._local_scalar_dense, aten.nonzero, aten.masked_select, aten._unique2, aten.equal, aten.is_nonzero}
INDEXES = {aten.index, aten.index_put, aten.index_put_, aten._index_put_impl_}
LAUNCHES_NOTHING = {aten.empty, aten.empty_like, aten.empty_strided, aten.new_empty, aten._unsafe_view, aten.detach}


class HostWaitsError(AssertionError):
    pass


@dataclass
class Work:
    launches: int = 0
    bytes_moved: int = 0
    flops: int = 0
    epochs: int = 0


def _tensors(*values):
    return [leaf for leaf in tree_leaves(values) if isinstance(leaf, torch.Tensor)]


def _why_the_host_waits(operator, args, kwargs):
    inputs = _tensors(args, kwargs)
    if operator is aten._to_copy:
        source, target = args[0].device, torch.device(kwargs.get("device") or args[0].device)
        if source != target and not (target == FAKE_GPU and kwargs.get("non_blocking")):
            return f"a blocking copy from {source} to {target}"
    if not any(tensor.is_meta for tensor in inputs):
        return None
    if operator in READS_VALUES:
        return f"{operator} reads values"
    if operator is aten.copy_ and args[0].device != args[1].device and not any(args[2:]):
        return "a blocking copy_"
    if operator in INDEXES and any(index.dtype == torch.bool or not index.is_meta for index in _tensors(args[1])):
        return "indexing by a mask, or by indices on the host"
    return None


class _Operators(TorchDispatchMode):
    def __init__(self, work):
        super().__init__()
        self.work = work

    def __torch_dispatch__(self, function, types, args=(), kwargs=None):
        operator = function.overloadpacket
        reason = _why_the_host_waits(operator, args, kwargs or {})
        if reason:
            raise HostWaitsError(reason)
        result = function(*args, **kwargs or {})
        on_device = [tensor for tensor in _tensors(args, kwargs, result) if tensor.is_meta]
        if on_device and not function.is_view and operator not in LAUNCHES_NOTHING:
            self.work.launches += 1
            self.work.bytes_moved += sum(min(one.nbytes, one.untyped_storage().nbytes()) for one in on_device)
        return result


class _Functions(TorchFunctionMode):
    """Catches copies from Python's own values, which the dispatcher does not see."""

    def __torch_function__(self, function, types, args=(), kwargs=None):
        result = function(*args, **kwargs or {})
        makes_tensor = function in (torch.tensor, torch.as_tensor, torch.Tensor.new_tensor)
        if makes_tensor and result.is_meta and not isinstance(args[-1], torch.Tensor):
            raise HostWaitsError("a blocking copy of Python's values")
        if function is torch.Tensor.__getitem__ and args[0].is_meta:
            indices = args[1] if isinstance(args[1], tuple) else (args[1],)
            if any(isinstance(index, list) for index in indices):
                raise HostWaitsError("indexing by a list")
        return result


class _FusedStep:
    """Torch refuses its fused optimisers on `meta`. On a GPU they are a few launches, and wait for nothing."""

    def __init__(self, method):
        self.zero_grad = method.zero_grad
        self.param_groups = [{"params": list(method.parameters()), "lr": 1.0}]

    def step(self):
        pass


def step_on_fake_gpu(method, batch_size):
    """Takes two steps of the product's loop, and returns the second's work. It fails if that makes the host wait."""
    batch = noise_batch(method, batch_size, FAKE_GPU)
    trainer = Trainer(method, BatchLoader.of(method, ShardReader(), [], seed=0), WorkerGroup(torch.device("cpu")), 2)
    method.to(FAKE_GPU)
    trainer.optimization.optimizer = _FusedStep(method)
    trainer.step(batch)
    work = Work(epochs=batch.signal.shape[:-2].numel())
    with FlopCounterMode(display=False) as counter, _Operators(work), _Functions():
        trainer.step(batch)
    work.flops = counter.get_total_flops()
    return work
