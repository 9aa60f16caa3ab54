"""Batch norm's statistics, measured without training."""

import copy

import torch
from torch.nn.modules.batchnorm import _BatchNorm

from methods.base import Method
from study.training.feed import Feed
from study.training.team import Team

MAX_BATCHES = 20


def _norms(method: Method) -> list[_BatchNorm]:
    return [module for module in method.modules() if isinstance(module, _BatchNorm) and module.track_running_stats]


@torch.no_grad()
def _average(method: Method, feed: Feed, team: Team, batches: int) -> None:
    """Sets every running statistic to its mean over the first batches."""
    norms = _norms(method)
    momenta, calls = [norm.momentum for norm in norms], dict.fromkeys(norms, 0)

    def weigh(norm: _BatchNorm, inputs: object) -> None:
        calls[norm] += 1
        norm.training, norm.momentum = True, 1 / calls[norm]

    hooks = [norm.register_forward_pre_hook(weigh) for norm in norms]
    for step, batch in enumerate(feed.batches(0, min(batches, MAX_BATCHES), team) if norms else ()):
        team.seed_step(feed.seed, step)
        method.loss(batch)
    for norm, momentum, hook in zip(norms, momenta, hooks, strict=True):
        norm.momentum = momentum
        hook.remove()
    method.eval()


def settle(method: Method, feed: Feed, team: Team, budget: int) -> None:
    """Measures them afresh, on the present weights and with dropout off.

    The running averages trail the weights. A probe is fitted afterwards and does not mind, but a network's
    own head does: after a short run it can score below the majority class.
    """
    _average(method.eval(), feed, team, budget)


@torch.no_grad()
def hold_still(method: Method, feed: Feed, team: Team, steps: int) -> None:
    """Leaves them as `steps` of training would that changed no weight: on augmented views, and with dropout on."""
    if method.supervised:
        settle(method, feed, team, steps)
    elif steps <= MAX_BATCHES:
        for step, batch in enumerate(feed.batches(0, steps, team) if _norms(method) else ()):
            team.seed_step(feed.seed, step)
            method.train().loss(batch)
    else:
        first = {norm: copy.deepcopy(norm.state_dict()) for norm in _norms(method)}
        _average(method.train(), feed, team, steps)
        for norm, before in first.items():  # a running average still holds a little of its first value
            calls = int(norm.get_buffer("num_batches_tracked") - before["num_batches_tracked"])
            left = (1 - (norm.momentum or 1)) ** (calls * steps / MAX_BATCHES)
            for name in ("running_mean", "running_var"):
                norm.get_buffer(name).mul_(1 - left).add_(left * before[name])
