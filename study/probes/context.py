"""Logistic regression that also sees the minute before an epoch and the minute after, as a human scorer does."""

from typing import Annotated

import torch
from pydantic import Field
from torch import Tensor

from methods.params import Earlier
from study.probes.logistic import Logistic


def rows_on_side(epoch_numbers: Tensor, count: int, direction: int) -> list[Tensor]:
    """Returns the rows of the `count` epochs on one side of each. At a gap or an end, the nearest one is repeated."""
    rows = torch.arange(epoch_numbers.shape[0], device=epoch_numbers.device)
    sides = []
    for _ in range(count):
        further = (rows + direction).clamp(0, epoch_numbers.shape[0] - 1)
        rows = torch.where(epoch_numbers[further] == epoch_numbers[rows] + direction, further, rows)
        sides.append(rows)
    return sides


class Context(Logistic):
    """Classifies an epoch by its own features, the mean of those before it, and the mean of those after it."""

    title = "logistic regression on the frozen embeddings of the epoch and of $probe_context epochs on each side"

    class Params(Logistic.Params):
        probe_context: Annotated[
            int, Field(ge=1, le=120, description="the epochs that it sees on each side"), Earlier(2, until=3)
        ] = 2

    def inputs(self, features: Tensor, epoch_numbers: Tensor) -> Tensor:
        """Returns the three side by side."""
        sides = (rows_on_side(epoch_numbers, self.params.probe_context, way) for way in (-1, 1))
        return torch.cat([features, *(torch.stack([features[rows] for rows in side]).mean(0) for side in sides)], 1)
