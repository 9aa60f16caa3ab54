"""What the training loop and the probes ask of a method."""

from collections.abc import Callable
from contextvars import ContextVar
from typing import Any, ClassVar

import torch
from torch import Tensor, nn
from torch.optim.lr_scheduler import ReduceLROnPlateau

from methods.encoders import build_encoder
from methods.encoders.base import Encoder
from methods.params import NetworkParams, ProbeParams, TrainingParams
from methods.samplers import Epochs, Sampler
from methods.signal import Batch, SignalSpec

#: Called on a method's encoder as soon as that is built, and so before any copy of it is made.
ON_ENCODER: ContextVar[Callable[[Encoder], None]] = ContextVar("ON_ENCODER", default=lambda encoder: None)


class Method(nn.Module):
    """Subclass this, declare `Params`, add parts in `__init__` and write `loss`.

    `__init__` raises ValueError for parameters that do not suit the signal.
    """

    Params: ClassVar[type[ProbeParams]] = TrainingParams
    title: ClassVar[str] = ""
    passes: ClassVar[int] = 100
    #: Replaces the defaults on the simulated cohort, so that a run takes seconds on a CPU.
    quick: ClassVar[dict[str, Any]] = {"steps": 200, "batch_size": 64, "lr": 1e-3}
    #: Replaces those again on the demo's cohort.
    demo: ClassVar[dict[str, Any]] = {}
    #: Trains on the labels of the `train` group, not on the `pretext` group, and has a `classify`.
    supervised: ClassVar[bool] = False
    #: Its sampler gets the stages of the `pretext` group. Such a method is a supervised baseline, and is named so.
    reads_labels: ClassVar[bool] = False
    #: How many epochs of the `train` group `fit` wants to see.
    fit_epochs: ClassVar[int] = 0
    #: How many epochs, ending with the one to be staged, `summarise` reads.
    context: int = 1
    #: Reviews without a better `pretext_score` after which training stops; 0 never stops.
    patience: int = 0

    def __init__(self, params: Any, signal: SignalSpec) -> None:
        super().__init__()
        self.params = params
        self.signal = signal
        # Built first, so that for one seed every method starts from the `random` control's weights.
        if isinstance(params, NetworkParams):
            self.encoder = build_encoder(params.encoder, signal, params.width)
            ON_ENCODER.get()(self.encoder)

    @classmethod
    def trains(cls) -> bool:
        return issubclass(cls.Params, TrainingParams)

    @classmethod
    def ablations(cls, signal: SignalSpec) -> list[dict[str, Any]]:
        """The settings that the `ablation` plan sets beside the default."""
        return []

    def transforms(self) -> dict[str, Callable[[Tensor], Tensor]]:
        """Its augmentations by name, each from B × C × N to the same. The report draws an epoch under each."""
        return {}

    def sampler(self) -> Sampler:
        return Epochs()

    def loss(self, batch: Batch) -> Tensor:
        """The mean loss. Pass whatever is compared across examples through `methods.gather.gather` first."""
        raise NotImplementedError(f"{type(self).__name__} must define loss(batch)")

    def forward(self, batch: Batch) -> Tensor:
        return self.loss(batch)

    def optimizer(self) -> torch.optim.Optimizer:
        return self.adam()

    def adam(self, **options: Any) -> torch.optim.Optimizer:
        weights = [weight for weight in self.parameters() if weight.requires_grad]
        return torch.optim.Adam(
            weights, lr=self.params.lr, weight_decay=self.params.weight_decay, fused=True, **options
        )

    def scheduler(self, optimizer: torch.optim.Optimizer) -> ReduceLROnPlateau | None:
        """A schedule that is given the mean training loss after each pass."""
        return None

    def after_step(self) -> None:
        """Called after each optimiser step."""

    def pretext_score(self, batch: Batch) -> Tensor:
        """How well the pretext task is solved on held-out people; needed if `patience` is set."""
        raise NotImplementedError

    def fit(self, signal: Tensor) -> None:
        """Learns in closed form from `fit_epochs` unlabelled epochs."""

    def embed(self, signal: Tensor) -> Tensor:
        """B × C × N in µV to B × D."""
        return self.encoder(signal)

    def summarise(self, embeddings: Tensor) -> Tensor:
        """B × context × D to the B × D′ features that are probed."""
        return embeddings[:, -1]

    def classify(self, features: Tensor) -> Tensor:
        """Stage logits; needed if `supervised` is set."""
        raise NotImplementedError


def mlp(inputs: int, hidden: int, outputs: int) -> nn.Sequential:
    return nn.Sequential(nn.Linear(inputs, hidden), nn.ReLU(), nn.Linear(hidden, outputs))


def expander(inputs: int, size: int) -> nn.Sequential:
    """Three layers of one size, with batch norm between them."""
    first, second = ([nn.Linear(dim, size, bias=False), nn.BatchNorm1d(size), nn.ReLU()] for dim in (inputs, size))
    return nn.Sequential(*first, *second, nn.Linear(size, size, bias=False))
