"""LeJEPA (Balestriero and LeCun 2025), on ContraWR's encoder and augmentations."""

from typing import Annotated, ClassVar

import torch
from pydantic import Field
from torch import Tensor, nn
from torch.nn import functional as F

from methods.base import Method, expander
from methods.gather import gather
from methods.params import Explore, LearningRate, OptimizerName, ScheduleName, WeightDecay
from methods.siamese import Siamese, SiameseParams
from methods.signal import Batch

HIDDEN = 512
DIRECTIONS = 256
#: The integral over frequencies is taken at so many points from 0 to this, as in the authors' code.
POINTS = 17
HIGHEST_FREQUENCY = 3


def sigreg(projections: Tensor, directions: Tensor) -> Tensor:
    """Returns SIGReg (Balestriero and LeCun 2025): how far a batch is from a standard Gaussian, along some directions.

    Along each it is Epps and Pulley's statistic: B times the weighted squared distance of characteristic functions.

    Args:
        projections: Views × B × D.
        directions: Unit vectors, M × D.

    Returns:
        The mean over views and directions, a scalar.
    """
    frequencies = torch.linspace(0, HIGHEST_FREQUENCY, POINTS, device=projections.device)
    gaussian = (-frequencies.square() / 2).exp()
    angles = (projections @ directions.T)[..., None] * frequencies
    distance = (angles.cos().mean(1) - gaussian).square() + angles.sin().mean(1).square()
    one_side = torch.trapezoid(distance * gaussian, dx=HIGHEST_FREQUENCY / (POINTS - 1))
    return 2 * projections.shape[1] * one_side.mean()


class LeJEPA(Siamese):
    """Trains the views of an epoch to agree, while the batch as a whole is held to a Gaussian.

    It has no negatives and no teacher, and one weight to choose.
    """

    title = "LeJEPA"
    quick: ClassVar = {**Method.quick, "views": 2}

    class Params(SiameseParams):
        lr: LearningRate = 5e-4
        optimizer: OptimizerName = "adamw"
        weight_decay: WeightDecay = 0.05
        schedule: ScheduleName = "cosine"
        lambda_sigreg: Annotated[
            float, Field(ge=0, le=1, description="the penalty's share of the loss (λ)"), Explore(0.005, 0.3, log=True)
        ] = 0.02
        views: Annotated[int, Field(ge=2, le=16, description="the augmented copies of each epoch")] = 4
        projection: Annotated[int, Field(ge=2, le=8192, description="the size of what the loss sees")] = 16

    def make_projector(self) -> nn.Module:
        return nn.Sequential(expander(self.encoder.dim, HIDDEN)[:-1], nn.Linear(HIDDEN, self.params.projection))

    def loss(self, batch: Batch) -> Tensor:
        """Returns (1 − λ) times the views' squared distance from their mean, plus λ times SIGReg.

        Args:
            batch: Its `signal` is B × C × N (epochs × channels × samples), in µV.

        Returns:
            The loss, a scalar.
        """
        projections = torch.stack([gather(self.project(batch)) for _ in range(self.params.views)])
        same_on_every_worker = torch.Generator().manual_seed(self.training_state.step)
        directions = torch.randn(DIRECTIONS, self.params.projection, generator=same_on_every_worker, device="cpu")
        penalty = sigreg(projections, F.normalize(directions).to(projections, non_blocking=True))
        agreement = (projections - projections.mean(0)).square().mean()
        self.log("invariance_loss", agreement)
        self.log("sigreg_loss", penalty)
        return (1 - self.params.lambda_sigreg) * agreement + self.params.lambda_sigreg * penalty
