"""BYOL (Grill et al. 2020), as ContraWR's baseline: in one direction only."""

from torch import Tensor

from methods.base import mlp
from methods.losses.contrastive import negative_cosine
from methods.siamese import Momentum, MomentumParams
from methods.signal import Batch, SignalSpec


class BYOL(Momentum):
    """Trains the online network to predict the target network's projection of another view, without negatives.

    The slowly moving target network is what keeps it from giving every epoch the same embedding.
    """

    title = "BYOL"

    def __init__(self, params: MomentumParams, signal: SignalSpec) -> None:
        super().__init__(params, signal)
        self.predictor = mlp(self.encoder.dim, self.encoder.dim, self.encoder.dim)

    def loss(self, batch: Batch) -> Tensor:
        """Returns BYOL's loss (Grill et al. 2020): the negative cosine between the prediction and the target.

        Args:
            batch: Its `signal` is B × C × N (epochs × channels × samples), in µV.

        Returns:
            The loss, a scalar.
        """
        return negative_cosine(self.predictor(self.project(batch)), self.project_target(batch))
