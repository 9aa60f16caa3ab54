"""A small bidirectional recurrent network over a window of epochs: on frozen embeddings, or with fine-tuning."""

import copy
import math
from collections.abc import Iterator, Sequence
from itertools import islice
from typing import Annotated, Any

import torch
from pydantic import Field
from torch import Tensor, nn
from torch.nn import functional as F

from methods.base import Method
from methods.samplers import Windows
from methods.signal import N_STAGES, Batch
from methods.supervised import FineTuned
from study.probes.base import FLOPS, Night, Probe
from study.probes.context import rows_on_side
from study.probes.head import FineTuning
from study.probes.mlp import ProbeBatchSize

LR = 3e-3
WEIGHT_DECAY = 0.05
DROPOUT = 0.2
WINDOWS_PER_STEP = 32
MAX_STEPS = 2000
#: It is checked after so many steps, or after a twentieth of those taken. It stops after so many vain checks.
STEPS_PER_CHECK = 20
PATIENCE = 8
#: The share of the people who are set aside, and the most windows of theirs that a check takes.
SET_ASIDE = 0.2
CHECKED_WINDOWS = 512
#: If only one person has labels, every fifth stretch of so many labelled epochs is set aside.
STRETCH_EPOCHS = 20
#: The nights that are in memory at a time, and the steps that draw from them.
NIGHTS_AT_A_TIME = 16
STEPS_PER_DRAW = 10
#: What a step takes for each epoch of its window, besides the arithmetic of its first layer.
EPOCH_OVERHEAD_S = 6e-4
#: The features of some windows, (windows, epochs, dimensions), and their stages.
Examples = tuple[Tensor, Tensor]


class SequenceNetwork(nn.Module):
    """Maps windows of features, (windows, epochs, dimensions), to each epoch's logits."""

    mean: Tensor
    scale: Tensor
    is_absent: Tensor

    def __init__(self, dimensions: int, hidden: int) -> None:
        super().__init__()
        self.register_buffer("mean", torch.zeros(dimensions))
        self.register_buffer("scale", torch.ones(dimensions))
        self.register_buffer("is_absent", torch.zeros(N_STAGES, dtype=torch.bool))
        self.inlet = nn.Linear(dimensions, hidden)
        self.gru = nn.GRU(hidden, hidden, batch_first=True, bidirectional=True)
        self.outlet = nn.Linear(3 * hidden, N_STAGES)

    def project(self, features: Tensor) -> Tensor:
        """Standardises each epoch's features, and maps them to the hidden size."""
        return self.inlet(F.dropout((features - self.mean) / self.scale, DROPOUT, self.training))

    def logits(self, projected: Tensor) -> Tensor:
        """Returns the logits from an epoch's own projection and the GRU's. A stage without labels gets no chance."""
        return self.outlet(torch.cat([projected, self.gru(projected)[0]], -1)).masked_fill(self.is_absent, -1e9)

    def forward(self, windows: Tensor) -> Tensor:
        """Returns the logits, (windows, epochs, 5)."""
        return self.logits(self.project(windows))

    def stage(self, features: Tensor, epoch_numbers: Tensor, window: int) -> Tensor:
        """Returns the probabilities of a night's epochs, each from the middle of a window of its own."""
        before, after = (rows_on_side(epoch_numbers, *side) for side in ((window // 2, -1), ((window - 1) // 2, 1)))
        own = torch.arange(features.shape[0], device=features.device)
        windows = self.project(features)[torch.stack([*reversed(before), own, *after], 1)]
        return self.logits(windows)[:, window // 2].softmax(1)


def window_loss(logits: Tensor, stages: Tensor) -> Tensor:
    """Returns the mean cross-entropy of those epochs of some windows that have a label."""
    return F.cross_entropy(logits.flatten(0, 1), stages.flatten(), ignore_index=-1)


class WindowParams(Probe.Params):
    """The parameters that the frozen and the fine-tuned probe share."""

    probe_window: Annotated[int, Field(ge=2, le=241, description="the epochs that it sees at a time")] = 31
    probe_hidden: Annotated[int, Field(ge=1, le=4096, description="the size of the probe's hidden layer")] = 32


class Recurrent(Probe):
    """Is trained with AdamW, and keeps the weights that did best on some training people whom it sets aside."""

    title = "a bidirectional GRU of $probe_hidden units over the frozen embeddings of $probe_window epochs"
    Params = WindowParams  # type: ignore[assignment]

    def __init__(self, params: Any, dimensions: int) -> None:
        super().__init__(params, dimensions)
        self.network = SequenceNetwork(dimensions, params.probe_hidden)

    def seconds(self, labelled: int, scored: int) -> float:
        """Takes it to stop after a few passes."""
        window = self.params.probe_window
        steps = min(self.params.probe_steps or MAX_STEPS, 400 + 8 * labelled // (window * WINDOWS_PER_STEP))
        flops = 6 * WINDOWS_PER_STEP * self.dimensions * self.params.probe_hidden
        return window * (steps * (EPOCH_OVERHEAD_S + flops / FLOPS) + scored * EPOCH_OVERHEAD_S / 300)

    def _fit_scaling(self, nights: Sequence[Night]) -> None:
        """Finds the features' mean and deviation, and the stages that no label has."""
        moments = torch.zeros(2, self.dimensions, dtype=torch.float64)
        counts = torch.zeros(N_STAGES)
        for night in nights:
            labelled = night.features[night.stages >= 0].double()
            moments += torch.stack([labelled.sum(0), labelled.square().sum(0)])
            counts += torch.bincount(night.stages[night.stages >= 0], minlength=N_STAGES)
        mean, mean_square = moments / counts.sum()
        deviation = (mean_square - mean.square()).clamp(0).sqrt()
        self.network.mean.copy_(mean)
        self.network.scale.copy_(torch.where(deviation > 1e-6 * mean.abs(), deviation, 1.0))
        self.network.is_absent.copy_(counts == 0)

    def _set_aside(self, nights: Sequence[Night]) -> tuple[Sequence[Night], list[int], list[int]]:
        """Returns nights, with the indices of those to train on and of those to stop by."""
        people: Sequence[object] = self.people or range(len(nights))
        distinct = list(dict.fromkeys(people))
        if len(distinct) > 1:
            aside = {distinct[index] for index in torch.randperm(len(distinct))[: math.ceil(SET_ASIDE * len(distinct))]}
            trained, checked = ([i for i, one in enumerate(people) if (one in aside) == side] for side in (False, True))
            return nights, trained, checked
        parts = []
        for night in nights:
            is_aside = ((night.stages >= 0).cumsum(0) - 1) // STRETCH_EPOCHS % round(1 / SET_ASIDE) == 2
            parts += [night._replace(stages=night.stages.masked_fill(hidden, -1)) for hidden in (is_aside, ~is_aside)]
        trained = list(range(0, len(parts), 2))
        return parts, trained, [index + 1 for index in trained if (parts[index + 1].stages >= 0).any()] or trained

    def _draw(self, nights: list[Night], count: int) -> Examples:
        """Returns so many windows, each around a labelled epoch that is drawn at random from these nights."""
        labelled = [(night.stages >= 0).nonzero()[:, 0] for night in nights]
        sources = torch.multinomial(torch.tensor([float(len(rows)) for rows in labelled]), count, replacement=True)
        sampler = Windows(self.params.probe_window)
        features = []
        stages = []
        for night, rows, share in zip(nights, labelled, sources.bincount(minlength=len(nights)).tolist(), strict=True):
            middles = rows[torch.randint(len(rows), (share,))]
            windows = sampler.around(middles.numpy(), night.epoch_numbers.numpy(), night.stages.numpy())
            features.append(night.features[windows.rows])
            stages.append(torch.from_numpy(windows.target))
        return torch.cat(features), torch.cat(stages)

    def _batches(self, nights: Sequence[Night], indices: list[int]) -> Iterator[Examples]:
        """Yields batches of windows from the nights with these indices, without end."""
        while True:
            drawn = [nights[indices[index]] for index in torch.randperm(len(indices))[:NIGHTS_AT_A_TIME]]
            features, stages = self._draw(drawn, STEPS_PER_DRAW * WINDOWS_PER_STEP)
            for rows in torch.randperm(len(stages)).split(WINDOWS_PER_STEP):
                yield features[rows], stages[rows]

    def fit(self, nights: Sequence[Night]) -> None:
        """Trains until the loss of those who are set aside stops falling, or for `probe_steps`."""
        network = self.network
        self._fit_scaling(nights)
        nights, trained, checked = self._set_aside(nights)
        checks = list(islice(self._batches(nights, checked), CHECKED_WINDOWS // WINDOWS_PER_STEP))
        checked_features, checked_stages = (torch.cat(parts) for parts in zip(*checks, strict=True))
        optimizer = torch.optim.AdamW(network.parameters(), LR, weight_decay=WEIGHT_DECAY, fused=True)
        batches = self._batches(nights, trained)
        losses: list[float] = []
        best = copy.deepcopy(network.state_dict())
        steps = 0
        limit = self.params.probe_steps or MAX_STEPS
        while steps < limit and (len(losses) <= PATIENCE or min(losses[-PATIENCE:]) == min(losses)):
            network.train()
            for features, stages in islice(batches, min(max(STEPS_PER_CHECK, steps // 20), limit - steps)):
                optimizer.zero_grad()
                window_loss(network(features), stages).backward()
                optimizer.step()
                steps += 1
            self.on_progress()
            with torch.no_grad():
                losses.append(float(window_loss(network.eval()(checked_features), checked_stages)))
            if losses[-1] == min(losses):
                best = copy.deepcopy(network.state_dict())
        network.load_state_dict(best)

    def forward(self, features: Tensor, epoch_numbers: Tensor) -> Tensor:
        """Stages each epoch from the window around it, which stops at a gap."""
        return self.network.stage(features, epoch_numbers, self.params.probe_window)


class FineTunedOnWindows(FineTuned):
    """Trains a network and a `SequenceNetwork` together, on every labelled epoch of a window."""

    window: int

    def sampler(self) -> Any:
        """Returns the sampler of windows."""
        return Windows(self.window)

    def loss(self, batch: Batch) -> Tensor:
        """Returns the cross-entropy of windows whose `signal` is B × window × C × N, and `target` B × window."""
        embedded = self.embed(batch.signal.flatten(0, 1)).unflatten(0, batch.signal.shape[:2])
        offsets = torch.arange(1 - self.context, 1, device=embedded.device)
        context_rows = (torch.arange(self.window, device=embedded.device)[:, None] + offsets).clamp_min(0)
        features = self.summarise(embedded[:, context_rows].flatten(0, 1)).unflatten(0, embedded.shape[:2])
        return window_loss(self.head(features), batch.target)


class RecurrentFineTuning(FineTuning):
    """Fits the frozen probe first, and then trains the network and that probe together."""

    title = "fine-tuning under a bidirectional GRU of $probe_hidden units over $probe_window epochs"
    for_features = "sequence"

    class Params(FineTuning.Params, WindowParams):  # type: ignore[misc]
        probe_batch_size: ProbeBatchSize = 256

    def attach(self, network: Method) -> Method:
        """Returns the network under a new `SequenceNetwork`."""
        frozen = Recurrent(self.params, self.dimensions)
        windows = max(2, self.params.probe_batch_size // self.params.probe_window)
        tuned = FineTunedOnWindows(network, frozen.network, *self.recipe(windows))
        tuned.window = self.params.probe_window
        vars(self)["_frozen"] = frozen  # not as a submodule, since its weights are stored with the network's
        return tuned

    @property
    def frozen_probe(self) -> Recurrent:
        """The probe whose network is the head."""
        return vars(self)["_frozen"]

    def fit(self, nights: Sequence[Night]) -> None:
        """Fits the head to the network as it is, on the CPU."""
        frozen = self.frozen_probe
        frozen.people = self.people
        frozen.on_progress = self.on_progress
        frozen.fit(nights)

    def forward(self, features: Tensor, epoch_numbers: Tensor) -> Tensor:
        """Stages as the frozen probe does."""
        return self.frozen_probe.eval()(features, epoch_numbers)
