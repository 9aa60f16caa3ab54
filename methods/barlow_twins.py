"""Barlow Twins (Zbontar et al. 2021), on ContraWR's encoder and augmentations."""

from typing import Annotated, Any

from pydantic import Field
from torch import Tensor

from methods.base import expander
from methods.gather import gather
from methods.params import Explore, Weight
from methods.siamese import Siamese, SiameseParams
from methods.signal import Batch, SignalSpec
from methods.training_state import Log


def barlow_loss(first: Tensor, second: Tensor, redundancy: float, log: Log = lambda *_: None) -> Tensor:
    """Returns the Barlow Twins loss (Zbontar et al. 2021): how far two views' cross-correlation is from the identity.

    Args:
        first: The projections of each epoch's first view, B × D.
        second: The projections of each epoch's second view, B × D.
        redundancy: The weight of the off-diagonal entries, λ in the paper.
        log: Is given each term before it is weighted.

    Returns:
        The weighted sum of squared differences from the identity matrix, a scalar.
    """
    first, second = ((view - view.mean(0)) / (view.var(0, correction=0) + 1e-5).sqrt() for view in (first, second))
    correlation = first.T @ second / len(first)
    diagonal = correlation.diagonal()
    on_diagonal = (1 - diagonal).square().sum()
    off_diagonal = (correlation - diagonal.diag()).square().sum()
    log("invariance_loss", on_diagonal)
    log("redundancy_loss", off_diagonal)
    return on_diagonal + redundancy * off_diagonal


class BarlowTwins(Siamese):
    """Trains each feature to agree between two views, and to be uncorrelated with the other features.

    It needs no negatives. It runs here with ContraWR's encoder and augmentations, so only the loss differs from that
    family's.
    """

    title = "Barlow Twins"

    class Params(SiameseParams):
        lambda_redundancy: Annotated[
            Weight, Field(description="weight of correlations between features"), Explore(5e-4, 0.05, log=True)
        ] = 5e-3
        projection: Annotated[
            int, Field(ge=2, le=8192, description="the size of the layers between the embedding and the loss")
        ] = 512

    def __init__(self, params: Any, signal: SignalSpec) -> None:
        super().__init__(params, signal)
        self.projector = expander(self.encoder.dim, params.projection)

    def loss(self, batch: Batch) -> Tensor:
        """Returns the Barlow Twins loss (Zbontar et al. 2021) between two augmented views of each epoch.

        Args:
            batch: Its `signal` is B × C × N (epochs × channels × samples), in µV.

        Returns:
            The loss, a scalar.
        """
        return barlow_loss(
            gather(self.project(batch)), gather(self.project(batch)), self.params.lambda_redundancy, self.log
        )
