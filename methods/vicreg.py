"""VICReg (Bardes, Ponce and LeCun 2022), on ContraWR's encoder and augmentations. Terms are scaled as in their code."""

from typing import Annotated, Any

from pydantic import Field
from torch import Tensor
from torch.nn import functional as F

from methods.base import expander
from methods.gather import gather
from methods.params import Explore, Weight
from methods.siamese import Siamese, SiameseParams
from methods.signal import Batch, SignalSpec
from methods.training_state import Log


def vicreg_loss(
    first: Tensor, second: Tensor, invariance: float, variance: float, covariance: float, log: Log = lambda *_: None
) -> Tensor:
    """Returns VICReg's variance-invariance-covariance loss (Bardes, Ponce and LeCun 2022).

    Args:
        first: The projections of each epoch's first view, B × D.
        second: The projections of each epoch's second view, B × D.
        invariance: The weight of the mean squared error between the views.
        variance: The weight of the hinge that keeps each feature's standard deviation at 1 or more.
        covariance: The weight of the squared covariances between different features.
        log: Is given each term before it is weighted. The last two come once for each view.

    Returns:
        The weighted sum of the three terms, a scalar.
    """
    distance = F.mse_loss(first, second)
    log("invariance_loss", distance)
    loss = invariance * distance
    for view in (first, second):
        centred = view - view.mean(0)
        covariances = centred.T @ centred / (len(view) - 1)
        variances = covariances.diagonal()
        hinge = (1 - (variances + 1e-4).sqrt()).relu().mean()
        off_diagonal = (covariances - variances.diag()).square().sum()
        log("variance_loss", hinge)
        log("covariance_loss", off_diagonal / len(covariances))
        loss = loss + variance * hinge / 2
        loss = loss + covariance * off_diagonal / len(covariances)
    return loss


class VICReg(Siamese):
    """Trains two views to agree, while each feature keeps its variance and is decorrelated from the others.

    It needs no negatives. It runs here with ContraWR's encoder and augmentations, so only the loss differs from that
    family's.
    """

    title = "VICReg"

    class Params(SiameseParams):
        lambda_invariance: Annotated[
            Weight, Field(description="the weight on two copies of an epoch agreeing (λ)"), Explore(1, 100, log=True)
        ] = 25
        lambda_variance: Annotated[
            Weight, Field(description="the weight on each feature varying (μ)"), Explore(1, 100, log=True)
        ] = 25
        lambda_covariance: Annotated[
            Weight, Field(description="the weight on features being uncorrelated (ν)"), Explore(0.1, 10, log=True)
        ] = 1
        projection: Annotated[
            int, Field(ge=2, le=8192, description="the size of the layers between the embedding and the loss")
        ] = 512

    def __init__(self, params: Any, signal: SignalSpec) -> None:
        super().__init__(params, signal)
        self.projector = expander(self.encoder.dim, params.projection)

    def loss(self, batch: Batch) -> Tensor:
        """Returns VICReg's loss (Bardes, Ponce and LeCun 2022) between two augmented views of each epoch.

        Args:
            batch: Its `signal` is B × C × N (epochs × channels × samples), in µV.

        Returns:
            The loss, a scalar.
        """
        weights = self.params.lambda_invariance, self.params.lambda_variance, self.params.lambda_covariance
        return vicreg_loss(gather(self.project(batch)), gather(self.project(batch)), *weights, self.log)
