"""Training on the labels: from scratch, as in ContraWR's baseline, or on top of a pretrained method."""

from itertools import chain
from typing import Annotated, Any, Literal

import torch
from pydantic import Field
from torch import Tensor, nn
from torch.nn import functional as F

from methods.base import Method, mlp
from methods.params import BatchSize, ProbeParams, TrainingParams, WeightDecay
from methods.recipe import Recipe
from methods.samplers import Labelled
from methods.signal import N_STAGES, Batch, SignalSpec


class _Classifier(Method):
    """Serves as the base of methods that train a network and a classification head on sleep stages."""

    supervised = True
    head: nn.Module

    def sampler(self) -> Labelled:
        """Returns a sampler that draws each scored epoch with its stage and the epochs that precede it."""
        return Labelled(self.context)

    def classify(self, features: Tensor) -> Tensor:
        """Returns B × 5 sleep stage logits for B × D features."""
        return self.head(features)

    def loss(self, batch: Batch) -> Tensor:
        """Returns the cross-entropy of the sleep stages, as in ContraWR's supervised baseline (Yang et al. 2023).

        Args:
            batch: Its `signal` is B × context × C × N in µV, and its `target` is the stage of each last epoch.

        Returns:
            The loss, a scalar.
        """
        embedded = self.embed(batch.signal.flatten(0, 1)).unflatten(0, batch.signal.shape[:2])
        return F.cross_entropy(self.classify(self.summarise(embedded)), batch.target)


class Supervised(_Classifier):
    """Trains an encoder and a small head on sleep stages from scratch.

    It uses only the labelled training people, and so shows what you would get with no pretraining.
    """

    title = "Supervised"

    class Params(TrainingParams):
        probe: Annotated[str, Field(description="its own head, or a probe on the embedding")] = "head"
        batch_size: BatchSize = 128
        weight_decay: WeightDecay = 0
        pretext_subjects: None = Field(default=None, exclude=True)  # it has no pretext group
        pretext_hours: None = Field(default=None, exclude=True)
        pretext_epochs: Literal["all"] = Field(default="all", exclude=True)
        pretext_cohorts: Literal["all"] = Field(default="all", exclude=True)

    def __init__(self, params: Any, signal: SignalSpec) -> None:
        super().__init__(params, signal)
        self.head = mlp(self.encoder.dim, 32, N_STAGES)


class FineTuned(_Classifier):
    """Trains another method's network, together with a head, on sleep stages.

    Args:
        network: The pretrained network.
        head: Maps its features to the logits of the stages.
        params: The recipe. Its `lr` is that of the network's last layer.
        head_lr: The head's own learning rate, if it has one.
        layer_decay: Each earlier layer's rate is this times that of the next.
        frozen_layers: So many of the first layers keep their weights.
    """

    def __init__(
        self,
        network: Method,
        head: nn.Module,
        params: TrainingParams,
        head_lr: float | None = None,
        layer_decay: float = 1,
        frozen_layers: int = 0,
    ) -> None:
        super().__init__(ProbeParams(), network.signal)
        self.params = params
        self.network = network
        self.head = head
        self.context = network.context
        self.head_lr = head_lr or params.lr
        self.layer_decay = layer_decay
        self.frozen_layers = frozen_layers

    def layers(self) -> list[list[nn.Parameter]]:
        """Returns the weights that the features depend on, by layer, in the order in which they were made.

        A layer is a module with a matrix or a kernel, together with the norms that follow it.
        """
        trainable = [weight for weight in self.network.parameters() if weight.requires_grad]
        epochs = trainable[0].new_ones(2 * self.context, self.signal.channels, self.signal.samples).cumsum(-1).sin()
        with torch.enable_grad(), torch.backends.cudnn.flags(enabled=False):  # cuDNN's RNNs need training mode
            features = self.summarise(self.eval().embed(epochs).unflatten(0, (2, -1)))
            gradients = torch.autograd.grad(features.sum(), trainable, allow_unused=True)
        used = {id(weight) for weight, gradient in zip(trainable, gradients, strict=True) if gradient is not None}
        layers: list[list[nn.Parameter]] = []
        for module in self.network.modules():
            own = [weight for weight in module.parameters(recurse=False) if id(weight) in used]
            used -= set(map(id, own))
            if any(weight.dim() > 1 for weight in own) or (own and not layers):
                layers.append([])
            if own:
                layers[-1] += own
        return layers

    def optimizer(self) -> torch.optim.Optimizer:
        """Freezes the first layers, and returns an optimiser with a rate for each other one and for the head.

        Raises:
            ValueError: If more layers are to be frozen than there are.
        """
        is_uniform = self.layer_decay == 1 and not self.frozen_layers
        layers = [list(self.network.parameters())] if is_uniform else self.layers()
        if self.frozen_layers > len(layers):
            raise ValueError(f"probe_frozen_layers is {self.frozen_layers}, and the network has {len(layers)} layers")
        for weight in chain.from_iterable(layers[: self.frozen_layers]):
            weight.requires_grad_(False)
        groups = [(layer, self.params.lr * self.layer_decay**depth) for depth, layer in enumerate(reversed(layers))]
        groups.append((list(self.head.parameters()), self.head_lr))
        return Recipe.of(self.params).make_optimizer(groups, self.params.weight_decay)

    def embed(self, signal: Tensor) -> Tensor:
        """Returns the wrapped network's B × D embeddings of B × C × N epochs."""
        return self.network.embed(signal)

    def summarise(self, embeddings: Tensor) -> Tensor:
        """Returns the wrapped network's B × D′ features for the B × context × D embeddings of consecutive epochs."""
        return self.network.summarise(embeddings)
