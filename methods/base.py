"""Defines what the training loop and the probes ask of a method."""

from collections.abc import Callable
from contextvars import ContextVar
from typing import Any, ClassVar

import torch
from torch import Tensor, nn
from torch.optim.lr_scheduler import LRScheduler, ReduceLROnPlateau

from methods.encoders import build_encoder
from methods.encoders.base import Encoder
from methods.params import NetworkParams, ProbeParams, TrainingParams
from methods.recipe import Recipe
from methods.samplers import Epochs, Sampler
from methods.signal import Batch, SignalSpec
from methods.training_state import TrainingState

#: Called on a method's encoder as soon as that is built, and so before any copy of it is made.
ENCODER_HOOK: ContextVar[Callable[[Encoder], None]] = ContextVar("ENCODER_HOOK", default=lambda encoder: None)


class Method(nn.Module):
    """A way to learn an embedding of EEG epochs. Subclass it, declare `Params`, add layers and write `loss`.

    In the shapes below, B is the batch, C the channels, N the samples of an epoch, and D the size of the embedding.

    Args:
        params: An instance of the class's `Params`. If that names an encoder, it is built as `self.encoder`. Its
            `steps` is the run's budget, and `self.training_state.step` the steps taken so far.
        signal: The channels and the sampling rate of the data.

    Raises:
        ValueError: If the parameters do not suit the signal.
    """

    Params: ClassVar[type[ProbeParams]] = TrainingParams
    title: ClassVar[str] = ""
    #: How many passes over the data its paper trains for.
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
    #: The passes without a better `pretext_score` after which training stops; 0 never stops.
    patience: int = 0

    def __init__(self, params: Any, signal: SignalSpec) -> None:
        super().__init__()
        self.params = params
        self.signal = signal
        self.training_state = TrainingState()
        # Built first, so that for one seed every method starts from the `random` control's weights.
        if isinstance(params, NetworkParams):
            self.encoder = build_encoder(params.encoder, signal, params.width)
            ENCODER_HOOK.get()(self.encoder)

    @classmethod
    def trains(cls) -> bool:
        """Returns whether the method is trained by gradient descent."""
        return issubclass(cls.Params, TrainingParams)

    @classmethod
    def ablations(cls, signal: SignalSpec) -> list[dict[str, Any]]:
        """Returns the settings that the `ablation` plan compares with the default, each as its changed parameters."""
        return []

    def transforms(self) -> dict[str, Callable[[Tensor], Tensor]]:
        """Returns its augmentations by name, for the report to draw. Each maps B × C × N to the same shape."""
        return {}

    def sampler(self) -> Sampler:
        """Returns the sampler that says which epochs make up one training example. By default that is one epoch."""
        return Epochs()

    def loss(self, batch: Batch) -> Tensor:
        """Returns the mean loss of a batch, as a scalar tensor.

        Pass whatever is compared across examples through `methods.gather.gather` first, so that the loss is the same
        on any number of workers.

        Args:
            batch: Its `signal` is B × C × N in µV, or B × k × C × N if the sampler draws k epochs for an example.
        """
        raise NotImplementedError(f"{type(self).__name__} must define loss(batch)")

    def forward(self, batch: Batch) -> Tensor:
        """Returns `loss(batch)`, since DistributedDataParallel must be called through `forward`."""
        return self.loss(batch)

    def log(self, name: str, value: Tensor | float) -> None:
        """Records a scalar for MLflow and the report, which show its mean over some steps. It does not wait for a GPU.

        Raises:
            ValueError: If the value is no scalar, or the name is one that cannot be used.
        """
        self.training_state.log(name, value)

    def optimizer(self) -> torch.optim.Optimizer:
        """Returns a new optimiser of the method's weights. By default that is the one that its parameters name."""
        return self.adam()

    def adam(self, **options: Any) -> torch.optim.Optimizer:
        """Returns the optimiser that the parameter `optimizer` names. Adam and AdamW get these options."""
        params = self.params
        return Recipe.of(params).make_optimizer([(self.parameters(), params.lr)], params.weight_decay, **options)

    def scheduler(self, optimizer: torch.optim.Optimizer) -> LRScheduler | None:
        """Returns any torch scheduler of the learning rate, or None. Warm-up, `cosine` and `wsd` act on top of it.

        It is stepped after each optimiser step. One whose `step` needs a loss, as `ReduceLROnPlateau`'s does, is
        instead given the mean training loss after each pass.
        """
        is_on_plateau = Recipe.of(self.params).schedule == "plateau"
        return ReduceLROnPlateau(optimizer, factor=0.2, patience=5) if is_on_plateau else None

    def after_step(self) -> None:
        """Is called after each optimiser step, for work such as updating a moving average of the weights."""

    def pretext_score(self, batch: Batch) -> Tensor:
        """Returns how well a batch's pretext task is solved, as a scalar to maximise. `patience` needs it."""
        raise NotImplementedError

    def fit(self, signal: Tensor) -> None:
        """Learns in closed form from about `fit_epochs` unlabelled epochs, of shape B × C × N in µV."""

    def embed(self, signal: Tensor) -> Tensor:
        """Returns the embedding of each epoch: from B × C × N in µV to B × D."""
        return self.encoder(signal)

    def summarise(self, embeddings: Tensor) -> Tensor:
        """Returns the features that are probed, B × D′, from the embeddings of `context` epochs, B × context × D."""
        return embeddings[:, -1]

    def classify(self, features: Tensor) -> Tensor:
        """Returns the logits of the five stages, B × 5, from the features. A `supervised` method needs it."""
        raise NotImplementedError


def mlp(inputs: int, hidden: int, outputs: int) -> nn.Sequential:
    """Returns a perceptron with one hidden layer and a ReLU, which maps B × `inputs` to B × `outputs`."""
    return nn.Sequential(nn.Linear(inputs, hidden), nn.ReLU(), nn.Linear(hidden, outputs))


def expander(inputs: int, size: int) -> nn.Sequential:
    """Returns three linear layers of one size, with batch norm and ReLU between them, as VICReg's projector has."""
    first, second = ([nn.Linear(dim, size, bias=False), nn.BatchNorm1d(size), nn.ReLU()] for dim in (inputs, size))
    return nn.Sequential(*first, *second, nn.Linear(size, size, bias=False))
