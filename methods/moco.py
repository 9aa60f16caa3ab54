"""MoCo (He et al. 2020), as ContraWR's baseline."""

from typing import Annotated, Any

import torch
from pydantic import Field
from torch import Tensor

from methods.gather import gather
from methods.losses.contrastive import queue_loss
from methods.params import Explore, Temperature
from methods.siamese import Momentum, MomentumParams
from methods.signal import Batch, SignalSpec


class MoCo(Momentum):
    """Contrasts each epoch's two views against a queue of the target network's projections of earlier epochs.

    The queue gives it many negatives without a large batch. It comes from computer vision, and runs here with
    ContraWR's encoder and augmentations.
    """

    title = "MoCo"
    queue: Tensor

    class Params(MomentumParams):
        temperature: Temperature = 0.5
        queue_size: Annotated[
            int,
            Field(ge=1, le=2**20, description="the number of earlier epochs kept to contrast with"),
            Explore(256, 16384, log=True),
        ] = 4096

    def __init__(self, params: Any, signal: SignalSpec) -> None:
        super().__init__(params, signal)
        self.register_buffer("queue", torch.randn(params.queue_size, self.encoder.dim))

    def loss(self, batch: Batch) -> Tensor:
        """Returns MoCo's InfoNCE loss (He et al. 2020), and replaces the oldest entries of the queue with this batch.

        Args:
            batch: Its `signal` is B × C × N (epochs × channels × samples), in µV.

        Returns:
            The loss, a scalar.
        """
        anchor = self.project(batch)
        positive = self.project_target(batch)
        loss = queue_loss(anchor, positive, self.queue, self.params.temperature)
        self.queue = torch.cat([self.queue, gather(positive)])[-len(self.queue) :]
        return loss
