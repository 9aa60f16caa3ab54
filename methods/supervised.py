"""Training on the labels: from scratch, as in ContraWR's baseline, or on top of a pretrained method."""

from typing import Annotated, Any, Literal

from pydantic import Field
from torch import Tensor, nn
from torch.nn import functional as F

from methods.base import Method, mlp
from methods.params import BatchSize, ProbeParams, TrainingParams, WeightDecay
from methods.samplers import Labelled
from methods.signal import N_STAGES, Batch, SignalSpec


class _Classifier(Method):
    """Serves as the base of methods that train a network and a classification head on sleep stages."""

    supervised = True
    head: nn.Module

    def sampler(self) -> Labelled:
        """Returns a sampler that draws each scored epoch with its stage and the epochs that precede it."""
        return Labelled(self.context)

    def classify(self, features: Tensor) -> Tensor:
        """Returns B × 5 sleep stage logits for B × D features."""
        return self.head(features)

    def loss(self, batch: Batch) -> Tensor:
        """Returns the cross-entropy of the sleep stages, as in ContraWR's supervised baseline (Yang et al. 2023).

        Args:
            batch: Its `signal` is B × context × C × N in µV, and its `target` is the stage of each last epoch.

        Returns:
            The loss, a scalar.
        """
        embedded = self.embed(batch.signal.flatten(0, 1)).unflatten(0, batch.signal.shape[:2])
        return F.cross_entropy(self.classify(self.summarise(embedded)), batch.target)


class Supervised(_Classifier):
    """Trains an encoder and a small head on sleep stages from scratch.

    It uses only the labelled training people, and so shows what you would get with no pretraining.
    """

    title = "Supervised"

    class Params(TrainingParams):
        probe: Annotated[str, Field(description="its own head, or a probe on the embedding")] = "head"
        batch_size: BatchSize = 128
        weight_decay: WeightDecay = 0
        pretext_subjects: None = Field(default=None, exclude=True)  # it has no pretext group
        pretext_hours: None = Field(default=None, exclude=True)
        pretext_cohorts: Literal["all"] = Field(default="all", exclude=True)

    def __init__(self, params: Any, signal: SignalSpec) -> None:
        super().__init__(params, signal)
        self.head = mlp(self.encoder.dim, 32, N_STAGES)


class FineTuned(_Classifier):
    """Trains all weights of another method's network, together with a linear head, on sleep stages."""

    def __init__(self, network: Method, head: nn.Linear, params: TrainingParams) -> None:
        super().__init__(ProbeParams(), network.signal)
        self.params = params
        self.network = network
        self.head = head
        self.context = network.context

    def embed(self, signal: Tensor) -> Tensor:
        """Returns the wrapped network's B × D embeddings of B × C × N epochs."""
        return self.network.embed(signal)

    def summarise(self, embeddings: Tensor) -> Tensor:
        """Returns the wrapped network's B × D′ features for the B × context × D embeddings of consecutive epochs."""
        return self.network.summarise(embeddings)
