"""Takes optimiser steps by a method's recipe."""

from collections.abc import Sequence
from contextlib import nullcontext
from typing import Any

import torch
from torch import Tensor, nn

from methods.base import Method
from methods.recipe import Recipe, follows_loss
from methods.signal import Batch
from study.training.worker_group import WorkerGroup


class Optimization:
    """A method's optimiser, with its scheduler and gradient scaler, for a training of `budget` steps."""

    def __init__(self, method: Method, workers: WorkerGroup, budget: int) -> None:
        self.budget = budget
        self.recipe = Recipe.of(method.params)
        self.model = workers.wrap_ddp(method)
        self.optimizer = method.optimizer()
        self.scheduler = method.scheduler(self.optimizer)
        self.scaler = torch.amp.GradScaler(workers.device.type, enabled=workers.dtype == torch.float16)
        self._follows_loss = follows_loss(self.scheduler)
        #: Of the latest step: the highest learning rate, and the gradient's norm before clipping, if it was taken.
        self.lr = 0.0
        self.grad_norm: Tensor | None = None

    def stateful(self) -> dict[str, Any]:
        """Returns the optimiser, the scheduler if there is one, and the gradient scaler, by their checkpoint keys."""
        objects = {"optimizer": self.optimizer, "scheduler": self.scheduler, "scaler": self.scaler}
        return {name: one for name, one in objects.items() if one is not None}

    def _backward(self, batches: Sequence[Batch]) -> Tensor:
        """Leaves the mean gradient of these batches' losses, and returns their mean. Workers share it only once."""
        if len(batches) == 1:
            loss = self.model(batches[0])
            self.scaler.scale(loss).backward()
            return loss.detach()
        losses = []
        for number, batch in enumerate(batches, 1):
            can_wait = number < len(batches) and isinstance(self.model, nn.parallel.DistributedDataParallel)
            with self.model.no_sync() if can_wait else nullcontext():  # type: ignore[operator]
                losses.append(self.model(batch))
                self.scaler.scale(losses[-1] / len(batches)).backward()
        return torch.stack(losses).mean().detach()

    def _clip(self) -> None:
        """Takes the gradient's norm, and scales the gradient down if the recipe limits that."""
        self.scaler.unscale_(self.optimizer)
        weights = [weight for group in self.optimizer.param_groups for weight in group["params"]]
        self.grad_norm = nn.utils.get_total_norm([weight.grad for weight in weights if weight.grad is not None])
        if self.recipe.clip_grad_norm:
            nn.utils.clip_grads_with_norm_(weights, self.recipe.clip_grad_norm, self.grad_norm)

    def step(self, batches: Sequence[Batch], step: int, takes_norm: bool = False) -> Tensor:
        """Takes the step of this number, from 0, and returns its loss without waiting for the device.

        The recipe's factor is on the learning rates for the step alone. So it has no state, and no scheduler sees it.
        """
        self.optimizer.zero_grad()
        loss = self._backward(batches)
        if takes_norm or self.recipe.clip_grad_norm:
            self._clip()
        groups = self.optimizer.param_groups
        rates = [group.get("lr") for group in groups]
        factor = self.recipe.rate_factor(step, self.budget)
        if factor != 1:
            for group in groups:
                group["lr"] = factor * group["lr"]
        self.lr = max(float(group.get("lr") or 0) for group in groups)
        self.scaler.step(self.optimizer)
        self.scaler.update()
        if factor != 1:
            for group, rate in zip(groups, rates, strict=True):
                group["lr"] = rate
        if self.scheduler and not self._follows_loss:
            self.scheduler.step()
        return loss

    def end_pass(self, mean_loss: float) -> None:
        """Gives a pass's mean training loss to a scheduler that needs it."""
        if self.scheduler and self._follows_loss:
            self.scheduler.step(mean_loss)  # type: ignore[arg-type]
