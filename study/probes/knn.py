"""The vote of an epoch's nearest neighbours among the training epochs."""

from typing import Annotated

from pydantic import Field
from torch import Tensor
from torch.nn import functional as F

from methods.params import Earlier
from methods.signal import N_STAGES
from study.probes.base import FLOPS, NUMBERS_PER_S, EpochProbe, MaxEpochs

#: Each scored epoch is compared with every one that is kept, so these probes keep few.
COMPARED_EPOCHS = 8000


def squared_distances(rows: Tensor, known: Tensor) -> Tensor:
    """Returns the squared Euclidean distance from each of `rows` to each row of `known`."""
    return (2 * rows @ known.T).neg_().add_(rows.square().sum(1, keepdim=True)).add_(known.square().sum(1))


def comparison_seconds(pairs: int, dimensions: int) -> float:
    """Returns about how long one core takes to compare so many pairs of epochs."""
    return pairs * (2 * dimensions / FLOPS + 5 / NUMBERS_PER_S)


class NearestNeighbours(EpochProbe):
    """Keeps the training epochs that it is fitted on."""

    title = "the $probe_k nearest neighbours in the frozen embedding"
    deterministic = True
    uses_gpu = True
    known: Tensor
    stage: Tensor

    class Params(EpochProbe.Params):
        probe_k: Annotated[int, Field(ge=1, description="the neighbours that vote"), Earlier(10, until=3)] = 10
        probe_max_epochs: MaxEpochs = COMPARED_EPOCHS

    def seconds(self, labelled: int, scored: int) -> float:
        """Counts the comparisons in scoring, as fitting takes none."""
        return comparison_seconds(self.sample_size(labelled) * scored, self.dimensions)

    def fit_epochs(self, features: Tensor, stages: Tensor) -> None:
        """Stores the epochs and their stages."""
        self.keep(known=features, stage=stages)

    def classify(self, features: Tensor) -> Tensor:
        """Returns each stage's share of the neighbours."""
        nearest = squared_distances(features, self.known).topk(min(self.params.probe_k, len(self.known)), largest=False)
        return F.one_hot(self.stage[nearest.indices], N_STAGES).float().mean(1)
