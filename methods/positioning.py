"""Relative positioning and temporal shuffling (Banville et al. 2020; Moutakanni and Bonnet 2021)."""

from typing import Annotated, Any, ClassVar, Self

from pydantic import Field, model_validator
from torch import Tensor, nn
from torch.nn import functional as F

from methods.base import Method
from methods.params import BatchSize, EncoderName, Explore, LearningRate, TrainingParams, WeightDecay
from methods.samplers import Pairs, Sampler, Triples
from methods.signal import Batch, SignalSpec


class PositionParams(TrainingParams):
    """Holds the hyperparameters of relative positioning and temporal shuffling."""

    encoder: EncoderName = "stagernet"
    lr: LearningRate = 5e-4
    weight_decay: WeightDecay = 0
    batch_size: BatchSize = 100
    tau_pos: Annotated[
        int,
        Field(ge=1, description="two epochs count as near if they are at most this many apart"),
        Explore(2, 30, log=True),
    ] = 10
    tau_neg: Annotated[
        int,
        Field(description="two epochs count as far if they are more than this many apart"),
        Explore(40, 150, log=True),
    ] = 100
    patience: Annotated[int, Field(ge=0, description="passes without progress before stopping; 0 is never")] = 5

    @model_validator(mode="after")
    def _check_tau_order(self) -> Self:
        """Raises ValueError unless the distance that counts as far, `tau_neg`, exceeds the one that counts as near."""
        if self.tau_neg <= self.tau_pos:
            raise ValueError("tau_neg must be above tau_pos")
        return self


class RelativePositioning(Method):
    """Trains the encoder to tell whether two epochs of one night are near each other in time.

    Sleep stages last for minutes, so near epochs mostly share a stage and far ones often do not. It needs long
    stretches of recording, and no augmentations.
    """

    title = "Relative positioning"
    Params = PositionParams
    passes = 40
    quick: ClassVar = {**Method.quick, "width": 0.25}
    #: How many differences between consecutive embeddings an example has: one fewer than its epochs.
    contrasts: ClassVar[int] = 1

    def __init__(self, params: Any, signal: SignalSpec) -> None:
        super().__init__(params, signal)
        self.patience = params.patience
        self.head = nn.Linear(self.contrasts * self.encoder.dim, 1)

    def sampler(self) -> Sampler:
        """Returns a sampler that draws pairs of epochs that are near or far in time."""
        return Pairs(self.params.tau_pos, self.params.tau_neg)

    def logits(self, batch: Batch) -> Tensor:
        """Returns a logit for each of B examples, from the absolute differences between its epochs' embeddings."""
        embedded = self.encoder(batch.signal.flatten(0, 1)).unflatten(0, batch.signal.shape[:2])
        return self.head(embedded.diff(dim=1).abs().flatten(1))[:, 0]

    def loss(self, batch: Batch) -> Tensor:
        """Returns the binary cross-entropy of the pretext task: near or far, or in order or not (Banville et al. 2020).

        Args:
            batch: Its `signal` is B × k × C × N in µV, with k = 2 or 3 epochs, and its `target` holds B zeros and ones.

        Returns:
            The loss, a scalar.
        """
        return F.binary_cross_entropy_with_logits(self.logits(batch), batch.target.float())

    def pretext_score(self, batch: Batch) -> Tensor:
        """Returns the accuracy on the pretext task. The sampler balances the two classes, so chance is 0.5."""
        return ((self.logits(batch) > 0) == batch.target.bool()).float().mean()


class TemporalShuffling(RelativePositioning):
    """Trains the encoder to tell whether three epochs of one night are in their true order.

    Like relative positioning, it relies on sleep changing slowly, and needs long stretches of recording.
    """

    title = "Temporal shuffling"
    contrasts = 2

    def sampler(self) -> Sampler:
        """Returns a sampler that draws triples of epochs that are in order or not."""
        return Triples(self.params.tau_pos, self.params.tau_neg)
