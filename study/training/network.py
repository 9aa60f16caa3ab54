"""Builds a run's network, with weights that follow from its seed, are given by the user, or were stored."""

import random
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import copy_context
from functools import partial
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from methods.base import ENCODER_HOOK, Method
from methods.encoders.base import Encoder
from methods.encoders.own import OwnEncoder
from methods.gather import on_this_worker_alone
from methods.registry import method_class
from methods.signal import SignalSpec
from study.cluster.internals import keep_cpu_optimizers_off_gpus
from study.common.errors import join_names
from study.plans.budget_watch import BudgetWatch
from study.plans.channels import chosen_channels, select_channels
from study.probes.registry import method_params
from study.record.checkpoints import match_renamed_keys
from study.training.mlflow_calls import redirect_mlflow_metrics
from study.training.worker_group import seed_cpu_generators

StateDict = dict[str, Tensor]


def _weights_owner(encoder: Encoder) -> nn.Module:
    """Returns the module that a given state dict belongs to: the user's network if the encoder wraps one."""
    return encoder.layers[0] if isinstance(encoder, OwnEncoder) else encoder


def _key_prefix(weights: StateDict, wanted: list[str]) -> str:
    """Returns the prefix, such as `module.` or `encoder.`, under which a larger state dict has most `wanted` keys.

    Raises ValueError if it has all of them under several prefixes, and none of those is the usual one.
    """
    prefixes = {key.removesuffix(name) for key in weights for name in wanted if f".{key}".endswith(f".{name}")}
    matches = {prefix: sum(prefix + name in weights for name in wanted) for prefix in prefixes}
    best = sorted(prefix for prefix, count in matches.items() if count == max(matches.values()))
    usual = [prefix for prefix in best if prefix.removeprefix("module.") in ("", "encoder.", "encoder.layers.0.")]
    candidates = usual or best
    if len(candidates) > 1 and matches[best[0]] == len(wanted):
        raise ValueError(
            f"it holds this encoder more than once, under {join_names(best)}; give init=FILE:{best[0].rstrip('.')}"
        )
    return candidates[0] if candidates else ""


def load_weights(encoder: Encoder, weights: StateDict) -> None:
    """Loads an encoder's weights from a state dict, which may be that of a larger model.

    Raises:
        ValueError: If a weight is missing, unexpected, of another shape or not finite. The message names the keys.
    """
    wanted = _weights_owner(encoder).state_dict()
    needed = [name for name in wanted if not name.endswith("num_batches_tracked")]
    prefix = _key_prefix(weights, needed)
    given = {key.removeprefix(prefix): value for key, value in weights.items() if key.startswith(prefix)}
    problems = {
        "missing": [name for name in needed if name not in given],
        "not in the encoder": [prefix + name for name in given if name not in wanted],
        "of another shape": [
            f"{prefix}{name} is {tuple(given[name].shape)}, not {tuple(wanted[name].shape)}"
            for name in needed
            if name in given and given[name].shape != wanted[name].shape
        ],
        "not finite": [prefix + name for name in needed if name in given and not given[name].isfinite().all()],
    }
    if any(problems.values()):
        raise ValueError(
            "; ".join(f"{problem}: {join_names(names, 4)}" for problem, names in problems.items() if names)
        )
    _weights_owner(encoder).load_state_dict(wanted | given)


def build_network(
    name: str,
    params: dict[str, Any],
    signal: SignalSpec,
    seed: int = 0,
    encoder_weights: StateDict | None = None,
    watch: BudgetWatch | None = None,
) -> Method:
    """Builds a method's network, with weights that follow from the seed, or with the given ones in its encoder.

    It is built for those channels of the signal that the parameter `channels` chooses, and has them as `.signal`.
    A `watch` is told if it reads its budget.

    Raises:
        ValueError: If the method is unknown, a parameter is not valid, or the weights do not fit.
    """
    method = method_class(name)
    checked_params = method_params(method, params)  # first, as importing a user's encoder may draw random numbers
    signal = select_channels(signal, chosen_channels(method.Params, checked_params.model_dump()))
    seed_cpu_generators(seed)
    context = copy_context()
    if encoder_weights is not None:
        context.run(ENCODER_HOOK.set, partial(load_weights, weights=encoder_weights))
    redirect_mlflow_metrics(method)
    keep_cpu_optimizers_off_gpus()
    return context.run(method, watch.watched(checked_params) if watch else checked_params, signal)


def load_state(module: nn.Module, state: StateDict) -> None:
    """Loads a stored state into a new module, with any buffers that it gained or resized as it learned."""
    state = match_renamed_keys(state, module)
    current = module.state_dict()
    parameters = dict(module.named_parameters(remove_duplicate=False))
    for name, value in state.items():
        path, _, last = name.rpartition(".")
        is_buffer = name not in parameters and last != "_extra_state"
        if is_buffer and (name not in current or current[name].shape != value.shape):
            module.get_submodule(path).register_buffer(last, value.clone())
    module.load_state_dict(state)


@contextmanager
def seeded(seed: int = 0) -> Iterator[None]:
    """Seeds torch, NumPy and Python for a while, and then puts their states back."""
    python_state = random.getstate()
    numpy_state = np.random.get_state()
    try:
        with torch.random.fork_rng(devices=[]), on_this_worker_alone():
            seed_cpu_generators(seed)
            yield
    finally:
        random.setstate(python_state)
        np.random.set_state(numpy_state)
