"""A training's *recipe*: its optimiser, the course of its learning rate, and what is done to its gradients."""

import inspect
import math
from collections.abc import Iterable
from typing import Any, NamedTuple

import torch
from torch import Tensor

from methods.params import InRecipe, ProbeParams, find_marker

SGD_MOMENTUM = 0.9


def is_in_recipe(params: type[ProbeParams], name: str) -> bool:
    """Returns whether a method has this parameter of the recipe, and not one of its own under that name."""
    return name in params.model_fields and find_marker(params, name, InRecipe) is not None


def follows_loss(scheduler: Any) -> bool:
    """Returns whether a scheduler's `step` takes a loss, as `ReduceLROnPlateau`'s does. Others take an `epoch`."""
    if scheduler is None:
        return False
    takes_other = inspect.signature(scheduler.step).parameters.keys() - {"epoch", "args", "kwargs"}
    return bool(takes_other) or isinstance(scheduler, torch.optim.lr_scheduler.ReduceLROnPlateau)


class Recipe(NamedTuple):
    """The values of the parameters of these names. One that a method lacks, or has for its own ends, is left off."""

    optimizer: str = "adam"
    beta2: float = 0.999
    schedule: str = "constant"
    warmup_steps: int = 0
    cooldown: float = 0.2
    clip_grad_norm: float = 0
    accumulate: int = 1

    @classmethod
    def of(cls, params: ProbeParams) -> "Recipe":
        """Reads the recipe from a method's parameters."""
        return cls(**{name: getattr(params, name) for name in cls._fields if is_in_recipe(type(params), name)})

    def stable_steps(self, budget: int) -> int:
        """Returns how many of a run's first steps have the learning rates that a longer run's have."""
        if self.schedule == "wsd":
            return budget - round(self.cooldown * budget)
        return 0 if self.schedule == "cosine" else budget

    def rate_factor(self, step: int, budget: int) -> float:
        """Returns what the learning rate is multiplied by in a step, counted from 0. `plateau` is a torch scheduler."""
        factor = min(1.0, (step + 1) / max(1, self.warmup_steps))
        if self.schedule == "cosine" and step >= self.warmup_steps:
            return (1 + math.cos(math.pi * (step - self.warmup_steps) / (budget - self.warmup_steps))) / 2
        if self.schedule == "wsd" and step >= self.stable_steps(budget):
            return min(factor, (budget - step) / (budget - self.stable_steps(budget)))
        return factor

    def make_optimizer(
        self, groups: Iterable[tuple[Iterable[Tensor], float]], weight_decay: float, **adam_options: Any
    ) -> torch.optim.Optimizer:
        """Returns the optimiser of the trainable weights in some groups, each of which comes with its learning rate."""
        param_groups: list[dict[str, Any]] = []
        for weights, lr in groups:
            by_decay: dict[float, list[Tensor]] = {}
            for weight in weights:
                if weight.requires_grad:
                    is_spared = self.optimizer == "adamw" and weight.dim() < 2  # a bias, or a norm's scale
                    by_decay.setdefault(0 if is_spared else weight_decay, []).append(weight)
            param_groups += [{"params": some, "lr": lr, "weight_decay": decay} for decay, some in by_decay.items()]
        options: dict[str, Any] = {"lr": lr, "weight_decay": weight_decay, "fused": True}
        if self.optimizer == "sgd":
            return torch.optim.SGD(param_groups, momentum=SGD_MOMENTUM, **options)
        kind = torch.optim.AdamW if self.optimizer == "adamw" else torch.optim.Adam
        options |= {"betas": (0.9, self.beta2)} | adam_options
        return kind(param_groups, **options)
