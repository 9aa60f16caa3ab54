"""Captures a method's loss and its gradient with `torch.compile`, and keeps that if it is right and faster."""

import copy
import logging
import math
import time
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor, nn

from methods.base import Method
from methods.signal import Batch
from study.cluster.internals import tracing_recurrent_layers
from study.common.errors import describe_exception
from study.training.optimization import Optimization
from study.training.worker_group import WorkerGroup

#: The steps that are compared, and the steps after them that are timed.
CHECKED_STEPS = 3
TIMED_STEPS = 10
#: By precision: the relative error that a loss may have against the same in other arithmetic, and the least cosine
#: similarity of the gradients.
LIMITS = {"float32": (0.005, 0.98), "float16": (0.03, 0.8), "bfloat16": (0.05, 0.8)}


def make_traceable(method: Method) -> Method:
    """Has a method's layers draw at random in a way that can be traced. Only the draws change, not their odds."""
    for module in method.modules():
        if hasattr(module, "traceable"):
            module.traceable = True  # type: ignore[assignment]
    return method


def loss_and_logged(method: Method, batch: Batch) -> tuple[Tensor, dict[str, list[Any]]]:
    """Returns a batch's loss and the values that it logs. A list that grew from step to step would be traced anew."""
    logged = method.training_state.logged = {}
    return method(batch), logged


class Compiled(nn.Module):
    """Calls a method through `torch.compile`, which draws the random numbers that the method itself would."""

    def __init__(self, method: Method, batches: Sequence[Batch]) -> None:
        super().__init__()
        self.method = method
        cuda_graphs = batches[0].signal.is_cuda and len(batches) == 1
        options: dict[str, Any] = {"fallback_random": True, "triton.cudagraphs": cuda_graphs}
        self.function = torch.compile(loss_and_logged, dynamic=False, options=options)

    def forward(self, batch: Batch) -> Tensor:
        """Returns the loss. It and the logged values are copied, since a CUDA graph's next replay overwrites them."""
        state = self.method.training_state
        logged_so_far = state.logged
        torch.compiler.cudagraph_mark_step_begin()
        with tracing_recurrent_layers():
            loss, logged = self.function(self.method, batch)
        state.logged = logged_so_far
        for name, values in logged.items():
            for value in values:
                state.log(name, value)
        return loss.clone()


def flat_gradient(method: nn.Module) -> Tensor:
    """Returns the gradient of all weights that have one, as one vector on the CPU."""
    return torch.cat([weight.grad.flatten() for weight in method.parameters() if weight.grad is not None]).cpu()


def _rehearse(
    method: Method, batches: Sequence[Batch], workers: WorkerGroup, budget: int, compiled: bool
) -> tuple[list[float], Tensor, float]:
    """Trains a copy of a method for a moment. Returns its first losses, its first gradient, and a step's seconds."""
    method = copy.deepcopy(method)
    optimization = Optimization(method, workers, budget)
    optimization.scaler = torch.amp.GradScaler(workers.device.type, enabled=False)  # its first steps may overflow
    if compiled:
        optimization.model = Compiled(method, batches)

    def step(number: int) -> Tensor:
        workers.seed_step(0, number)
        method.training_state.step = min(number, budget - 1)
        loss = optimization.step(batches, method.training_state.step)
        method.training_state.step += 1
        method.after_step()
        return loss

    losses = [float(step(0))]
    gradient = flat_gradient(method)
    losses += [float(step(number)) for number in range(1, CHECKED_STEPS)]
    started_at = time.perf_counter()
    float([step(CHECKED_STEPS + number) for number in range(TIMED_STEPS)][-1])
    return losses, gradient, (time.perf_counter() - started_at) / TIMED_STEPS


def compile_if_better(
    method: Method, batches: Sequence[Batch], workers: WorkerGroup, budget: int
) -> tuple[nn.Module, str]:
    """Returns the method compiled, if its first steps on these batches are the same and faster, or else as it is.

    With it comes a remark that says which, and why. The method is not trained.
    """
    torch.compiler.reset()  # this process may have compiled for earlier trials, and torch does that eight times at most
    try:
        eager_losses, eager_gradient, eager_s = _rehearse(method, batches, workers, budget, compiled=False)
        losses, gradient, seconds = _rehearse(method, batches, workers, budget, compiled=True)
    except Exception as error:  # the compiler can fail in any way, and so can copying a user's method
        logging.getLogger(__name__).warning("compiling failed", exc_info=True)
        return method, f"not compiled, as that failed ({describe_exception(error)[:200]})"
    tolerance, least_cosine = LIMITS[workers.hardware.precision]
    pairs = zip(losses, eager_losses, strict=True)
    same_losses = all(math.isclose(*pair, rel_tol=tolerance, abs_tol=tolerance / 10) for pair in pairs)
    if not (same_losses and torch.cosine_similarity(gradient, eager_gradient, 0) > least_cosine):
        return method, "not compiled, as its first steps then gave other losses or gradients"
    times = f"{1000 * seconds:.3g} ms, against {1000 * eager_s:.3g} ms"
    if seconds >= eager_s:
        return method, f"not compiled, as a step would then take {times}"
    return Compiled(method, batches), f"compiled: a step takes {times}"
