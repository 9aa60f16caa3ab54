"""Lets a loss see the whole batch, however many workers share it."""

from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any

import torch
import torch.distributed as dist
from torch import Tensor

_ALONE = ContextVar("alone", default=False)


class _Gather(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, rows: Tensor) -> Tensor:
        parts = [torch.empty_like(rows) for _ in range(dist.get_world_size())]
        dist.all_gather(parts, rows)
        return torch.cat(parts)

    @staticmethod
    def backward(ctx: Any, gradient: Tensor) -> Tensor:
        # Every rank computes the same loss, so the sum of their gradients for our rows is a multiple
        # of our own, with nothing to send. DDP's mean then divides the multiple out.
        workers = dist.get_world_size()
        return gradient.chunk(workers)[dist.get_rank()] * workers


def gather(rows: Tensor) -> Tensor:
    """The rows of every worker, in rank order. Everything computed from them must be the same on all."""
    if _ALONE.get() or not dist.is_initialized() or dist.get_world_size() == 1:
        return rows
    return _Gather.apply(rows.contiguous())


@contextmanager
def on_this_worker_alone() -> Iterator[None]:
    """Makes `gather` return its own rows, so that a loss can be computed without the other workers."""
    token = _ALONE.set(True)
    try:
        yield
    finally:
        _ALONE.reset(token)
