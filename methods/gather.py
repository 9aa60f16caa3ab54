"""Lets a loss see the whole batch, however many workers share it."""

from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any

import torch
import torch.distributed as dist
from torch import Tensor

_GATHER_DISABLED = ContextVar("alone", default=False)


class _Gather(torch.autograd.Function):
    """Concatenates a tensor from all ranks, as `all_gather` does, and lets gradients flow back to this rank's part."""

    @staticmethod
    def forward(ctx: Any, rows: Tensor) -> Tensor:
        """Returns the rows of all ranks, concatenated in rank order."""
        parts = [torch.empty_like(rows) for _ in range(dist.get_world_size())]
        dist.all_gather(parts, rows)
        return torch.cat(parts)

    @staticmethod
    def backward(ctx: Any, gradient: Tensor) -> Tensor:
        """Returns the gradient for this rank's rows, multiplied by the number of ranks."""
        # Every rank computes the same loss, so the sum of all ranks' gradients for our rows is our own gradient
        # times the world size, and needs no communication. DDP's averaging then divides that factor out.
        world_size = dist.get_world_size()
        return gradient.chunk(world_size)[dist.get_rank()] * world_size


def gather(rows: Tensor) -> Tensor:
    """Concatenates a tensor from all workers in distributed training, so that a loss sees the whole batch.

    Gradients flow back to this worker's rows. They are right only if every worker computes the same loss from the
    result. With one worker, or inside `on_this_worker_alone`, the input is returned unchanged.

    Args:
        rows: This worker's part of the batch, B × …, of the same shape on every worker.

    Returns:
        The rows of all workers in rank order, (workers · B) × ….
    """
    if not dist.is_initialized() or dist.get_world_size() == 1 or _GATHER_DISABLED.get():
        return rows
    return _Gather.apply(rows.contiguous())


@contextmanager
def on_this_worker_alone() -> Iterator[None]:
    """Makes `gather` return its own rows, so that a loss can be computed without the other workers."""
    token = _GATHER_DISABLED.set(True)
    try:
        yield
    finally:
        _GATHER_DISABLED.reset(token)
