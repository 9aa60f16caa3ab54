"""Sets batch norm's running statistics from data, without training."""

import copy
from collections.abc import Iterator

import torch
from torch.nn.modules.batchnorm import _BatchNorm

from methods.base import Method
from methods.signal import Batch
from study.training.batch_loader import BatchLoader
from study.training.worker_group import WorkerGroup

MAX_BATCHES = 20


def _batch_norms(method: Method) -> list[_BatchNorm]:
    """Returns the method's batch norm layers that keep running statistics."""
    return [module for module in method.modules() if isinstance(module, _BatchNorm) and module.track_running_stats]


def _seeded_batches(method: Method, loader: BatchLoader, workers: WorkerGroup, steps: int) -> Iterator[Batch]:
    """Yields the first training batches, each with its step's random seed set. Without batch norm it yields none."""
    if not _batch_norms(method):
        return
    for step, batch in enumerate(loader.batches(0, steps, workers)):
        workers.seed_step(loader.order.seed, step)
        yield batch


@torch.no_grad()
def _set_to_mean(method: Method, loader: BatchLoader, workers: WorkerGroup, steps: int) -> None:
    """Sets every running statistic to its plain mean over the first batches, and leaves the method in eval mode."""
    norms = _batch_norms(method)
    momenta = [norm.momentum for norm in norms]
    calls = dict.fromkeys(norms, 0)

    def use_cumulative_average(norm: _BatchNorm, inputs: object) -> None:
        """Gives a layer's n-th batch the weight 1/n in its running statistics."""
        calls[norm] += 1
        norm.training = True
        norm.momentum = 1 / calls[norm]

    hooks = [norm.register_forward_pre_hook(use_cumulative_average) for norm in norms]
    for batch in _seeded_batches(method, loader, workers, min(steps, MAX_BATCHES)):
        method.loss(batch)
    for norm, momentum, hook in zip(norms, momenta, hooks, strict=True):
        norm.momentum = momentum
        hook.remove()
    method.eval()


def recompute_batch_norm(method: Method, loader: BatchLoader, workers: WorkerGroup, steps: int) -> None:
    """Measures batch norm's running statistics afresh, on the present weights and with dropout off.

    The running averages trail the weights. A probe is fitted afterwards and does not mind, but a network's own head
    does: after a short run it can score below the majority class.
    """
    _set_to_mean(method.eval(), loader, workers, steps)


@torch.no_grad()
def warm_up_batch_norm(method: Method, loader: BatchLoader, workers: WorkerGroup, steps: int) -> None:
    """Leaves batch norm's running statistics as `steps` of training would, had no weight changed.

    So they are of augmented inputs, with dropout on. Beyond 20 steps, they are extrapolated from the first 20.
    """
    if method.supervised:
        recompute_batch_norm(method, loader, workers, steps)
        return
    if steps <= MAX_BATCHES:
        for batch in _seeded_batches(method, loader, workers, steps):
            method.train().loss(batch)
        return
    initial_states = {norm: copy.deepcopy(norm.state_dict()) for norm in _batch_norms(method)}
    _set_to_mean(method.train(), loader, workers, steps)
    for norm, initial in initial_states.items():  # a running average still holds a little of its initial value
        calls = int(norm.get_buffer("num_batches_tracked") - initial["num_batches_tracked"])
        initial_share = (1 - (norm.momentum or 1)) ** (calls * steps / MAX_BATCHES)
        for name in ("running_mean", "running_var"):
            norm.get_buffer(name).mul_(1 - initial_share).add_(initial_share * initial[name])
