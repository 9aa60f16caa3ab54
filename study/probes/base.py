"""Defines what a study asks of a probe."""

import math
from collections.abc import Callable, Sequence
from typing import Annotated, Any, ClassVar, NamedTuple

import numpy as np
import torch
from pydantic import BeforeValidator, Field
from torch import Tensor, nn

from methods.base import Method
from methods.params import Earlier, ProbeParams
from methods.signal import N_STAGES
from study.common import scratch

#: Under three hours, a recording's mix of stages is not a night's.
MIN_NIGHT_EPOCHS = 360
#: A probe that is trained by gradient descent takes so many passes by default, and at least so many steps.
PASSES = 10
MIN_STEPS = 300
#: So many epochs are classified at a time, since some probes compare each with thousands of others.
CHUNK_EPOCHS = 256
#: What one core does in a second, roughly: operations in a product of large matrices, and numbers read from memory.
FLOPS = 5e10
NUMBERS_PER_S = 1e9
MaxEpochs = Annotated[
    Annotated[int, Field(ge=10)] | None,
    BeforeValidator(lambda value: None if value == "all" else value),
    Field(description="the most labelled epochs that the probe is fitted on, taken evenly from all; or `all`"),
    Earlier(None, until=3),
]


class Night(NamedTuple):
    """One recording as a probe is fitted on it, with its epochs in order.

    Attributes:
        features: The network's embedding of each epoch, of shape (epochs, dimensions).
        epoch_numbers: Each epoch's number from the recording's start. Where they skip, the recording has a gap.
        stages: Each epoch's stage, from 0 to 4 for W, N1, N2, N3 and REM, or −1 where its label is withheld.
    """

    features: Tensor
    epoch_numbers: Tensor
    stages: Tensor


def mean_and_scale(features: Tensor) -> tuple[Tensor, Tensor]:
    """Returns each column's mean, and its standard deviation, or 1 if it is constant."""
    mean = features.mean(0)
    deviation = features.std(0, correction=0)
    return mean, torch.where(deviation > 1e-6 * mean.abs(), deviation, 1.0)


def standardise(features: Tensor, like: Tensor | None = None) -> Tensor:
    """Scales each column to mean 0 and deviation 1, over its own rows or over those of `like`."""
    mean, scale = mean_and_scale(features if like is None else like)
    return (features - mean) / scale


def default_steps(examples: int, batch_size: int) -> int:
    """Returns how many steps a probe takes if `probe_steps` is not given."""
    return max(MIN_STEPS, math.ceil(PASSES * examples / batch_size))


class Probe(nn.Module):
    """A classifier of sleep stages on a network's features. Subclass it, and write `fit` and `forward`.

    All that `fit` learns must be in its `state_dict`: in layers that `__init__` makes, or in buffers. That is what is
    stored, for `predict` and `export`.

    Args:
        params: An instance of the class's `Params`.
        dimensions: The number of features of an epoch.
    """

    class Params(ProbeParams):
        """Subclass this to declare a probe's own parameters. Each has a default, and begins with `probe_`."""

    #: What the report's paragraph of methods calls it. `$probe_k` stands for the value of that parameter.
    title: ClassVar[str] = ""
    #: Whether it draws nothing at random, so that one seed does for all.
    deterministic: ClassVar[bool] = False
    #: The CPUs that it can keep busy, and whether it is fitted on a GPU where the study has any.
    cpus: ClassVar[int] = 1
    uses_gpu: ClassVar[bool] = False
    #: The probe that the controls of fixed features get in its place, if it does not suit them.
    for_features: ClassVar[str] = ""
    #: Whether it trains the network further on the labels.
    trains_network: ClassVar[bool] = False
    #: Whether it leaves the network aside and reads the features alone. Only such a probe scales within the night.
    frozen: ClassVar[bool] = True
    #: Where it is, and where the nights that it is given are.
    device = torch.device("cpu")
    #: Whose each of the nights is that `fit` is given, if that is known.
    people: Sequence[str] = ()

    def __init__(self, params: Any, dimensions: int) -> None:
        super().__init__()
        self.params = params
        self.dimensions = dimensions
        #: A long `fit` calls this now and then, so that the study does not take it to hang.
        self.on_progress: Callable[[], None] = lambda: None

    @classmethod
    def check_suits(cls, method: type[Method]) -> None:
        """Raises ValueError, with a clause about the method, if it cannot probe that method."""

    def seconds(self, labelled: int, scored: int) -> float | None:
        """Returns about how long one core takes to fit it and then to stage so many epochs, or None if not known."""
        return None

    def fit(self, nights: Sequence[Night]) -> None:
        """Learns from the training people's nights. Torch's, NumPy's and Python's generators have the run's seed."""
        raise NotImplementedError(f"{type(self).__name__} must define fit(nights)")

    def forward(self, features: Tensor, epoch_numbers: Tensor) -> Tensor:
        """Maps one night's features, (epochs, dimensions), to the probability of each stage, (epochs, 5)."""
        raise NotImplementedError(f"{type(self).__name__} must define forward(features, epoch_numbers)")

    @property
    def scales_by_night(self) -> bool:
        """Whether each night's features are standardised before it sees them."""
        return self.frozen and self.params.probe_scaling == "night"

    def scaled(self, features: Tensor, rows: slice = slice(None)) -> Tensor:
        """Returns a night's features as `fit` and `forward` get them. Scaling goes by these rows, and by no label."""
        return standardise(features, features[rows]) if self.scales_by_night else features

    @torch.no_grad()
    def probabilities(self, features: np.ndarray, epoch_numbers: np.ndarray, rows: slice = slice(None)) -> np.ndarray:
        """Scales and stages one night. Raises ValueError unless `forward` gives each epoch five probabilities."""
        scaled = self.scaled(torch.tensor(features, device=self.device), rows)
        found = torch.as_tensor(self.eval()(scaled, torch.tensor(epoch_numbers, device=self.device).long()))
        if found.shape != (len(features), N_STAGES):
            raise ValueError(
                f"{type(self).__name__}.forward returned the shape {tuple(found.shape)}, and it should be "
                f"({len(features)}, {N_STAGES}): for each epoch, the probability of each stage"
            )
        if not ((found >= 0).all() and ((found.sum(1) - 1).abs() < 0.01).all()):
            raise ValueError(
                f"{type(self).__name__}.forward must return probabilities: five finite numbers from 0 to 1 for each "
                "epoch, which add up to 1, as `logits.softmax(1)` does"
            )
        return found.float().cpu().numpy()


class EpochProbe(Probe):
    """A probe that classifies each epoch by itself, from features that are standardised over the training epochs."""

    mean: Tensor
    scale: Tensor

    class Params(Probe.Params):
        probe_max_epochs: MaxEpochs = 250_000

    def sample_size(self, labelled: int) -> int:
        """Returns how many of so many labelled epochs it is fitted on."""
        return min(labelled, self.params.probe_max_epochs or labelled)

    def fit_epochs(self, features: Tensor, stages: Tensor) -> None:
        """Learns from the labelled epochs' features, (epochs, dimensions), and their stages."""
        raise NotImplementedError

    def classify(self, features: Tensor) -> Tensor:
        """Maps the features of some epochs to the probability of each stage."""
        raise NotImplementedError

    def inputs(self, features: Tensor, epoch_numbers: Tensor) -> Tensor:
        """Returns the row that each epoch of a night is classified by."""
        return features

    def fit_scaling(self, features: Tensor) -> tuple[Tensor, Tensor]:
        """Returns what is subtracted from each column, and what it is then divided by."""
        return mean_and_scale(features)

    def keep(self, **tensors: Tensor) -> None:
        """Stores what was learned, as buffers of these names."""
        for name, tensor in tensors.items():
            self.register_buffer(name, tensor.to(self.device))

    def fit(self, nights: Sequence[Night]) -> None:
        """Gathers its sample of the labelled epochs in one matrix, on disk if it is large, and fits to that."""
        labels = [night.stages[night.stages >= 0] for night in nights]
        stages = torch.cat(labels)
        size = self.sample_size(len(stages))
        is_taken = torch.zeros_like(stages, dtype=torch.bool)
        is_taken[torch.arange(size) * len(stages) // size] = True
        stages = stages[is_taken]
        width = self.inputs(nights[0].features, nights[0].epoch_numbers).shape[1]
        features = torch.from_numpy(scratch.empty_matrix(size, width))
        filled = 0
        for night, taken in zip(nights, is_taken.split([len(one) for one in labels]), strict=True):
            rows = self.inputs(night.features, night.epoch_numbers)[(night.stages >= 0).nonzero()[taken, 0]]
            features[filled : filled + len(rows)] = rows
            filled += len(rows)
        mean, scale = self.fit_scaling(features)
        self.keep(mean=mean, scale=scale)
        self.fit_epochs(features.sub_(mean).div_(scale).to(self.device), stages)

    def forward(self, features: Tensor, epoch_numbers: Tensor) -> Tensor:
        """Standardises and classifies a night's epochs."""
        rows = (self.inputs(features, epoch_numbers) - self.mean) / self.scale
        if torch.compiler.is_exporting():  # a loop over chunks would fix the night's length
            return self.classify(rows)
        return torch.cat([self.classify(chunk) for chunk in rows.split(CHUNK_EPOCHS)])
