"""SimSiam (Chen and He 2021), as ContraWR's baseline: the projector serves as the predictor."""

from torch import Tensor

from methods.losses.contrastive import negative_cosine
from methods.siamese import Siamese
from methods.signal import Batch


class SimSiam(Siamese):
    """Trains each view to predict the other's embedding, with a stop-gradient and no negatives or target network.

    It has the fewest parts of the two-view methods: only the stop-gradient keeps it from collapsing.
    """

    title = "SimSiam"

    def loss(self, batch: Batch) -> Tensor:
        """Returns SimSiam's loss (Chen and He 2021): the negative cosine between two views, in both directions.

        Args:
            batch: Its `signal` is B × C × N (epochs × channels × samples), in µV.

        Returns:
            The loss, a scalar.
        """
        first, second = (self.encoder(self.augment(batch.signal)) for _ in range(2))
        return negative_cosine(self.projector(first), second) + negative_cosine(self.projector(second), first)
