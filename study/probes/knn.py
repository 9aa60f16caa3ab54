"""The vote of an epoch's nearest neighbours among the training epochs."""

from typing import Annotated

from pydantic import Field
from torch import Tensor
from torch.nn import functional as F

from methods.params import Earlier
from methods.signal import N_STAGES
from study.probes.base import EpochProbe


def squared_distances(rows: Tensor, known: Tensor) -> Tensor:
    """Returns the squared Euclidean distance from each of `rows` to each row of `known`."""
    return rows.square().sum(1, keepdim=True) - 2 * rows @ known.T + known.square().sum(1)


class NearestNeighbours(EpochProbe):
    """Keeps every training epoch."""

    title = "the $probe_k nearest neighbours in the frozen embedding"
    deterministic = True
    known: Tensor
    stage: Tensor

    class Params(EpochProbe.Params):
        probe_k: Annotated[int, Field(ge=1, description="the neighbours that vote"), Earlier(10, until=3)] = 10

    def fit_epochs(self, features: Tensor, stages: Tensor) -> None:
        """Stores the epochs and their stages."""
        self.keep(known=features, stage=stages)

    def classify(self, features: Tensor) -> Tensor:
        """Returns each stage's share of the neighbours."""
        nearest = squared_distances(features, self.known).topk(min(self.params.probe_k, len(self.known)), largest=False)
        return F.one_hot(self.stage[nearest.indices], N_STAGES).float().mean(1)
