"""A perceptron with one hidden layer."""

from typing import Annotated

import torch
from pydantic import Field
from torch import Tensor
from torch.nn import functional as F

from methods.base import mlp
from methods.params import Earlier
from methods.signal import N_STAGES
from study.probes.base import FLOPS, EpochProbe, default_steps

STEP_OVERHEAD_S = 5e-4
ProbeRate = Annotated[float, Field(gt=0, description="the probe's learning rate")]
ProbeBatchSize = Annotated[
    int, Field(ge=2, le=65536, description="the epochs in each of the probe's steps"), Earlier(64, until=3)
]


class Perceptron(EpochProbe):
    """Is trained with Adam, with dropout on its inputs."""

    title = "a two-layer perceptron on the frozen embedding"
    hidden_weight: Tensor
    hidden_bias: Tensor
    weight: Tensor
    bias: Tensor

    class Params(EpochProbe.Params):
        probe_lr: Annotated[ProbeRate, Earlier(1e-3, until=3)] = 1e-3
        probe_batch_size: ProbeBatchSize = 64
        probe_hidden: Annotated[
            int, Field(ge=1, le=65536, description="the size of the probe's hidden layer"), Earlier(128, until=3)
        ] = 128
        probe_dropout: Annotated[
            float, Field(ge=0, lt=1, description="the share of the probe's inputs that is dropped"), Earlier(0.2, 3)
        ] = 0.2

    def _steps(self, epochs: int) -> int:
        """Returns the number of steps for which it is trained on so many epochs."""
        return self.params.probe_steps or default_steps(epochs, self.params.probe_batch_size)

    def seconds(self, labelled: int, scored: int) -> float:
        """Counts that a small step is slower than its arithmetic."""
        flops = 2 * self.dimensions * self.params.probe_hidden
        step_s = STEP_OVERHEAD_S + 4 * flops * self.params.probe_batch_size / FLOPS
        return self._steps(self.sample_size(labelled)) * step_s + scored * flops / FLOPS

    def fit_epochs(self, features: Tensor, stages: Tensor) -> None:
        """Trains on batches that are drawn with replacement."""
        params = self.params
        model = mlp(features.shape[1], params.probe_hidden, N_STAGES)
        optimizer = torch.optim.Adam(model.parameters(), lr=params.probe_lr, fused=True)
        for _ in range(self._steps(len(stages))):
            self.on_progress()
            rows = torch.randint(len(stages), (params.probe_batch_size,))
            optimizer.zero_grad()
            F.cross_entropy(model(F.dropout(features[rows], params.probe_dropout)), stages[rows]).backward()
            optimizer.step()
        hidden_weight, hidden_bias, weight, bias = model.state_dict().values()
        self.keep(hidden_weight=hidden_weight, hidden_bias=hidden_bias, weight=weight, bias=bias)

    def classify(self, features: Tensor) -> Tensor:
        """Returns the softmax of the second layer."""
        hidden = F.linear(features, self.hidden_weight, self.hidden_bias).relu()
        return F.linear(hidden, self.weight, self.bias).softmax(1)
