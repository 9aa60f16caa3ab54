"""The probes that are a network's last layers: a supervised method's own head, and a new one for fine-tuning."""

from collections.abc import Callable, Sequence
from typing import Annotated

from pydantic import Field
from torch import Tensor, nn

from methods.base import Method
from methods.params import (
    ClipGradNorm,
    Cooldown,
    Earlier,
    NetworkParams,
    OptimizerName,
    ScheduleName,
    TrainingParams,
    WarmupSteps,
)
from methods.signal import N_STAGES
from methods.supervised import FineTuned
from study.probes.base import Night, Probe, default_steps
from study.probes.mlp import ProbeBatchSize, ProbeRate

#: The parameters of training that fine-tuning has too, with `probe_` before their names.
_RECIPE_PARAMS = (
    "lr",
    "weight_decay",
    "optimizer",
    "schedule",
    "warmup_steps",
    "cooldown",
    "clip_grad_norm",
)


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

    def fit(self, nights: Sequence[Night]) -> None:
        """Does nothing, since a head is trained with its network."""

    def forward(self, features: Tensor, epoch_numbers: Tensor) -> Tensor:
        """Returns the softmax of the head's logits."""
        return self.classify(features).softmax(1)


class FineTuning(Head):
    """A new linear head, under which the network's weights are trained on the labels."""

    title = "fine-tuning under a linear head"
    deterministic = False
    uses_gpu = True
    trains_network = True

    class Params(Head.Params):
        probe_lr: Annotated[ProbeRate, Earlier(3e-4, until=3)] = 3e-4
        probe_weight_decay: Annotated[
            float, Field(ge=0, description="how strongly fine-tuning penalises large weights"), Earlier(3e-5, until=3)
        ] = 3e-5
        probe_batch_size: ProbeBatchSize = 64
        probe_optimizer: Annotated[OptimizerName, Earlier("adam", until=3)] = "adam"
        probe_schedule: Annotated[ScheduleName, Earlier("constant", until=3)] = "constant"
        probe_warmup_steps: Annotated[WarmupSteps, Earlier(0, until=3)] = 0
        probe_cooldown: Annotated[Cooldown, Earlier(0.2, until=3)] = 0.2
        probe_clip_grad_norm: Annotated[ClipGradNorm, Earlier(0.0, until=3)] = 0
        probe_head_lr_factor: Annotated[
            float, Field(gt=0, description="the head's learning rate, as a multiple of probe_lr"), Earlier(1.0, until=3)
        ] = 1
        probe_layer_decay: Annotated[
            float,
            Field(gt=0, le=1, description="each layer's learning rate, as a share of the next layer's"),
            Earlier(1.0, until=3),
        ] = 1
        probe_frozen_layers: Annotated[
            int, Field(ge=0, description="how many of the first layers keep their weights"), Earlier(0, until=3)
        ] = 0

    @classmethod
    def check_suits(cls, method: type[Method]) -> None:
        """Raises ValueError if the method has no encoder."""
        if not issubclass(method.Params, NetworkParams):
            raise ValueError("has no weights to fine-tune")

    def recipe(self, batch_size: int) -> tuple[TrainingParams, float, float, int]:
        """Returns the arguments of `FineTuned` that follow its network and its head."""
        own = self.params
        params = TrainingParams(
            batch_size=batch_size, **{name: getattr(own, f"probe_{name}") for name in _RECIPE_PARAMS}
        )
        return params, own.probe_lr * own.probe_head_lr_factor, own.probe_layer_decay, own.probe_frozen_layers

    def attach(self, network: Method) -> Method:
        """Returns the network under a new head."""
        head = nn.Linear(self.dimensions, N_STAGES)
        return super().attach(FineTuned(network, head, *self.recipe(self.params.probe_batch_size)))

    def steps(self, labelled_epochs: int) -> int:
        """Returns the number of steps for which the network is trained on so many labelled epochs."""
        return self.params.probe_steps or default_steps(labelled_epochs, self.params.probe_batch_size)
