"""The probes that are a network's last layers: a supervised method's own head, and a new one for fine-tuning."""

from collections.abc import Callable
from typing import Annotated

from pydantic import Field
from torch import Tensor, nn

from methods.base import Method
from methods.params import Earlier, NetworkParams, TrainingParams
from methods.signal import N_STAGES
from methods.supervised import FineTuned
from study.probes.base import Probe, default_steps
from study.probes.mlp import ProbeBatchSize, ProbeRate


class Head(Probe):
    """A supervised network's own head. Its weights are the network's, so it has no state."""

    title = "the network's own head"
    deterministic = True
    for_features = "logistic"
    frozen = False
    classify: Callable[[Tensor], Tensor]

    @classmethod
    def check_suits(cls, method: type[Method]) -> None:
        """Raises ValueError if the method has no head."""
        if method.classify is Method.classify:
            raise ValueError("has no head of its own")

    def seconds(self, labelled: int, scored: int) -> float:
        """Returns 0, since what takes time is the network."""
        return 0

    def attach(self, network: Method) -> Method:
        """Takes the head from a network, and returns the network whose features it reads."""
        self.classify = network.classify
        return network

    def forward(self, features: Tensor, epoch_numbers: Tensor) -> Tensor:
        """Returns the softmax of the head's logits."""
        return self.classify(features).softmax(1)


class FineTuning(Head):
    """A new linear head, under which all the network's weights are trained on the labels."""

    title = "fine-tuning every weight under a linear head"
    deterministic = False
    uses_gpu = True
    trains_network = True

    class Params(Head.Params):
        probe_lr: Annotated[ProbeRate, Earlier(3e-4, until=3)] = 3e-4
        probe_weight_decay: Annotated[
            float, Field(ge=0, description="how strongly fine-tuning penalises large weights"), Earlier(3e-5, until=3)
        ] = 3e-5
        probe_batch_size: ProbeBatchSize = 64

    @classmethod
    def check_suits(cls, method: type[Method]) -> None:
        """Raises ValueError if the method has no encoder."""
        if not issubclass(method.Params, NetworkParams):
            raise ValueError("has no weights to fine-tune")

    def attach(self, network: Method) -> Method:
        """Returns the network under a new head."""
        own = self.params
        params = TrainingParams(lr=own.probe_lr, weight_decay=own.probe_weight_decay, batch_size=own.probe_batch_size)
        return super().attach(FineTuned(network, nn.Linear(self.dimensions, N_STAGES), params))

    def steps(self, labelled_epochs: int) -> int:
        """Returns the number of steps for which the network is trained on so many labelled epochs."""
        return self.params.probe_steps or default_steps(labelled_epochs, self.params.probe_batch_size)
