"""A probe of one's own: each epoch gets the stage whose mean embedding is nearest, after smoothing over the night."""

from collections.abc import Sequence
from typing import Annotated

import torch
from pydantic import Field
from torch import Tensor
from torch.nn import functional as F

from study.probes.base import Night, Probe


class Centroids(Probe):
    """Compares each epoch with the mean of each stage."""

    title = "the nearest mean of a stage, over $probe_window epochs on each side"
    deterministic = True

    class Params(Probe.Params):
        probe_window: Annotated[int, Field(ge=0, description="the epochs on each side that are averaged")] = 1

    def fit(self, nights: Sequence[Night]) -> None:
        """Averages the labelled epochs of each stage."""
        sums = torch.zeros(5, self.dimensions)
        counts = torch.zeros(5, 1)
        for night in nights:
            is_stage = (night.stages == torch.arange(5)[:, None]).float()
            sums += is_stage @ night.features
            counts += is_stage.sum(1, keepdim=True)
        self.register_buffer("means", sums / counts.clamp_min(1))

    def forward(self, features: Tensor, epoch_numbers: Tensor) -> Tensor:
        """Returns each stage's probability, from distances that are averaged over neighbouring epochs."""
        distances = (features[:, None] - self.get_buffer("means")).square().sum(-1)
        window = self.params.probe_window
        return F.avg_pool1d(-distances.T[None], 2 * window + 1, 1, window)[0].T.softmax(1)
