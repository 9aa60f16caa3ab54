"""SimCLR (Chen et al. 2020), as ContraWR's baseline."""

from torch import Tensor

from methods.gather import gather
from methods.losses.contrastive import nt_xent
from methods.params import Temperature
from methods.siamese import Siamese, SiameseParams
from methods.signal import Batch


class SimCLR(Siamese):
    """Trains each view of an epoch to pick out the other view from the rest of the batch.

    It is the simplest contrastive method. The other epochs of the batch are its negatives, so the batch size matters.
    """

    title = "SimCLR"

    class Params(SiameseParams):
        temperature: Temperature = 1

    def loss(self, batch: Batch) -> Tensor:
        """Returns SimCLR's NT-Xent loss (Chen et al. 2020) between two augmented views of each epoch.

        Args:
            batch: Its `signal` is B × C × N (epochs × channels × samples), in µV.

        Returns:
            The loss, a scalar.
        """
        return nt_xent(gather(self.project(batch)), gather(self.project(batch)), self.params.temperature)
