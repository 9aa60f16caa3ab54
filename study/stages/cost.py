"""Counts a network's weights, and the floating-point operations of its training."""

import functools
import json
from contextlib import suppress
from typing import Any

import torch
from torch import nn
from torch.utils.flop_counter import FlopCounterMode

from methods.base import Method
from methods.signal import SignalSpec
from study.plans.budget_watch import NOMINAL_STEPS
from study.probes.registry import without_probe_params
from study.training.network import build_network, seeded
from study.training.noise import EXAMPLES, fixed_batch

#: These change how long a network trains and on what, but not the work on one example.
_NO_EFFECT_ON_FLOPS = ("steps", "lr", "pretext_subjects", "pretext_hours")


def count_parameters(method: Method) -> int:
    """Returns the number of weights in a method's `encoder` and its further `encoders`, without its heads."""
    encoders = [part for name, part in method.named_children() if name in ("encoder", "encoders")]
    return sum(weight.numel() for weight in nn.ModuleList(encoders).parameters() if not nn.parameter.is_lazy(weight))


@functools.lru_cache(maxsize=256)
def _flops_per_example(method_name: str, params_json: str, signal: SignalSpec) -> float:
    """Returns the FLOPs of the forward and backward pass for one example, as counted on a new copy of the network."""
    with seeded(), suppress(Exception):  # a user's method can fail in any way, and its run will report that
        method = build_network(method_name, json.loads(params_json), signal).train()
        batch = fixed_batch(method)
        with torch.enable_grad(), FlopCounterMode(display=False) as counter:
            method(batch).backward()
        return counter.get_total_flops() / EXAMPLES
    return 0.0


def flops_per_step(method_name: str, params: dict[str, Any], signal: SignalSpec) -> float:
    """Returns the FLOPs of training on one batch, by torch's FLOP counter, or 0 if they cannot be counted.

    That counts matrix products, convolutions and attention, and not FFTs or elementwise work. It is counted on four
    examples and scaled to the batch, so a loss that compares all pairs of examples counts a little too low.
    """
    relevant = {name: value for name, value in without_probe_params(params).items() if name not in _NO_EFFECT_ON_FLOPS}
    relevant["steps"] = NOMINAL_STEPS
    return params["batch_size"] * _flops_per_example(method_name, json.dumps(relevant, default=str), signal)
