"""SleepDPC (Xiao et al. 2021): predict a segment's later epochs, and tell segments apart."""

from typing import Annotated, Any, ClassVar, Self

import torch
from pydantic import Field, model_validator
from torch import Tensor, nn

from methods.base import Method, mlp
from methods.gather import gather
from methods.losses.predictive import discriminative_loss, predictive_loss
from methods.params import (
    BatchSize,
    Beta2,
    Earlier,
    EncoderName,
    Explore,
    LearningRate,
    ShapesNetwork,
    TrainingParams,
    Weight,
)
from methods.samplers import Segments
from methods.signal import Batch, SignalSpec


class SleepDPC(Method):
    """Trains on segments of consecutive epochs: a GRU reads the first few, and predicts the others' embeddings.

    A second loss makes the epochs of one segment alike. It uses the order of sleep instead of augmentations, and is
    far slower to train than ContraWR.
    """

    title = "SleepDPC"
    passes = 50
    quick: ClassVar = {**Method.quick, "batch_size": 8, "width": 0.25}

    class Params(TrainingParams):
        encoder: EncoderName = "sleepdpc"
        lr: LearningRate = 1e-3
        batch_size: BatchSize = 64
        beta2: Annotated[Beta2, Earlier(0.98, until=3)] = 0.98
        lambda_dcc: Annotated[
            Weight, Field(description="weight of the discriminative loss"), Explore(0.1, 10, log=True)
        ] = 1
        segment_length: Annotated[
            int, Field(ge=2, le=240, description="the number of consecutive epochs in a segment"), ShapesNetwork()
        ] = 10
        prediction_steps: Annotated[
            int,
            Field(ge=1, description="how many of a segment's epochs are predicted from the rest"),
            Explore(1, 8),
            ShapesNetwork(),
        ] = 5

        @model_validator(mode="after")
        def _check_prediction_steps(self) -> Self:
            """Raises ValueError if the whole segment would be predicted, which leaves no epoch to predict from."""
            if self.prediction_steps >= self.segment_length:
                raise ValueError("prediction_steps must be below segment_length")
            return self

    def __init__(self, params: Any, signal: SignalSpec) -> None:
        super().__init__(params, signal)
        dim = self.encoder.dim
        self.context = params.segment_length - params.prediction_steps
        self.aggregator = nn.GRU(dim, dim, num_layers=2, dropout=0.3, batch_first=True)
        self.predictor = mlp(dim, dim, dim)

    @classmethod
    def ablations(cls, signal: SignalSpec) -> list[dict[str, Any]]:
        """Returns the setting to compare with the default: no discriminative loss."""
        return [{"lambda_dcc": 0}]

    def sampler(self) -> Segments:
        """Returns a sampler that draws segments of `segment_length` consecutive epochs."""
        return Segments(self.params.segment_length)

    def optimizer(self) -> torch.optim.Optimizer:
        """Returns the optimiser, with the options for Adam that the authors' code has."""
        return self.adam(eps=1e-9, amsgrad=True)

    def loss(self, batch: Batch) -> Tensor:
        """Returns SleepDPC's loss (Xiao et al. 2021): the predictive loss plus the weighted discriminative loss.

        Args:
            batch: Its `signal` is B × S × C × N in µV, for B segments of S consecutive epochs.

        Returns:
            The loss, a scalar.
        """
        embedded = self.encoder(batch.signal.flatten(0, 1)).unflatten(0, batch.signal.shape[:2])
        inputs = embedded[:, : self.context]
        state = None
        predicted = []
        for _ in range(self.params.prediction_steps):
            contexts, state = self.aggregator(inputs, state)
            inputs = self.predictor(contexts[:, -1:])  # each prediction is the GRU's next input
            predicted.append(inputs)
        embedded = gather(embedded)
        predictive = predictive_loss(gather(torch.cat(predicted, 1)), embedded)
        discriminative = discriminative_loss(embedded)
        self.log("predictive_loss", predictive)
        self.log("discriminative_loss", discriminative)
        return predictive + self.params.lambda_dcc * discriminative

    def summarise(self, embeddings: Tensor) -> Tensor:
        """Returns the GRU's last output, B × D, after it reads the B × context × D embeddings of consecutive epochs."""
        return self.aggregator(embeddings)[0][:, -1]
