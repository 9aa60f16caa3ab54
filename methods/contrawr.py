"""ContraWR (Yang et al. 2023), in three variants that differ in how they average the batch into the "world"."""

import math
from typing import Annotated

from pydantic import Field
from torch import Tensor
from torch.nn import functional as F

from methods.gather import gather
from methods.losses.world import mean_world, nearest_world, weighted_world, world_loss
from methods.params import Explore, Temperature
from methods.siamese import Momentum, MomentumParams
from methods.signal import Batch


class WorldParams(MomentumParams):
    """Holds the hyperparameters of ContraWR's loss."""

    sigma: Annotated[
        float,
        Field(gt=0, description="the distance over which two embeddings count as similar"),
        Explore(0.5, 10, log=True),
    ] = 2
    margin: Annotated[
        float,
        Field(ge=0, le=1, description="how much more an epoch must resemble its own copy than the other epochs"),
        Explore(0.01, 0.39, log=True),
    ] = 0.2

    def remark(self) -> str | None:
        """Returns a note for the user if the margin is so large that the hinge is always active, or else None."""
        if self.margin >= 1 - math.exp(-2 / self.sigma**2):
            return "the margin is beyond 1 − exp(−2/σ²), so the hinge never closes and a larger one trains alike"
        return None


class ContraWR(Momentum):
    """Trains each epoch's embedding to be nearer to its other view than to the average of the batch.

    That average, which the paper calls the world, stands in for negatives. So two epochs of the same sleep stage are
    not pushed apart one by one.
    """

    title = "ContraWR"
    Params = WorldParams

    def world(self, anchor: Tensor, positive: Tensor) -> Tensor:
        """Returns the paper's world representation, which serves as the negative: the mean of `positive`, 1 × D."""
        return mean_world(positive)

    def loss(self, batch: Batch) -> Tensor:
        """Returns ContraWR's triplet loss (Yang et al. 2023) between two views of each epoch and the batch's average.

        Args:
            batch: Its `signal` is B × C × N (epochs × channels × samples), in µV.

        Returns:
            The loss, a scalar.
        """
        anchor = gather(F.normalize(self.project(batch)))
        positive = gather(F.normalize(self.project_target(batch)))
        return world_loss(anchor, positive, self.world(anchor, positive), self.params.sigma, self.params.margin)


class ContraWRPlus(ContraWR):
    """Varies ContraWR by weighting the batch's average towards the epochs that are most like the anchor.

    This is ContraWR+, the best variant in its paper. It is small and quick to train, so it is a good first method.
    """

    title = "ContraWR+"

    class Params(WorldParams):
        temperature: Temperature = 2

    def world(self, anchor: Tensor, positive: Tensor) -> Tensor:
        """Returns each anchor's negative, B × D: the mean of `positive`, weighted by similarity to that anchor."""
        return weighted_world(anchor, positive, self.params.temperature)


class AverageKNN(ContraWR):
    """Varies ContraWR by averaging only the anchor's nearest neighbours in the batch.

    The paper uses it to ask whether a hard cut does as well as the weights of ContraWR+.
    """

    title = "AVG-KNN"

    class Params(WorldParams):
        top_k: Annotated[
            int,
            Field(ge=1, description="the number of nearest epochs that are averaged to contrast with"),
            Explore(1, 50, log=True),
        ] = 50

        def remark(self) -> str | None:
            """Returns a note if `top_k` covers the whole batch or the margin is too large, or else None."""
            if self.top_k >= self.batch_size:
                return "top_k is not below the batch size, so the world is every other epoch of the batch"
            return super().remark()

    def world(self, anchor: Tensor, positive: Tensor) -> Tensor:
        """Returns each anchor's negative, B × D: the mean of its `top_k` nearest other epochs in `positive`."""
        return nearest_world(anchor, positive, self.params.top_k)
