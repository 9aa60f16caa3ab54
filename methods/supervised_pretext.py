"""mulEEG's supervised baseline: its time encoder learns from the pretext group's labels, and is then probed."""

from typing import Annotated, Any, ClassVar

from pydantic import Field
from torch import Tensor, nn
from torch.nn import functional as F

from methods.base import Method
from methods.params import Beta2, Earlier, EncoderName, LearningRate, Schedule, TrainingParams, WeightDecay
from methods.samplers import Labelled
from methods.signal import N_STAGES, Batch, SignalSpec


class SupervisedPretext(Method):
    """Pretrains the encoder on sleep stages, using the subjects that other methods see without labels.

    It shows what pretraining would give if all those recordings were scored.
    """

    title = "Supervised pretraining"
    passes = 300
    reads_labels = True
    quick: ClassVar = {"steps": 300, "batch_size": 32, "lr": 3e-3, "width": 0.25}

    class Params(TrainingParams):
        encoder: EncoderName = "muleeg-time"
        lr: LearningRate = 3e-4
        weight_decay: WeightDecay = 3e-5
        beta2: Annotated[Beta2, Earlier(0.99, until=3)] = 0.99
        schedule: Schedule = "plateau"
        patience: Annotated[int, Field(ge=0, description="passes without progress before stopping; 0 is never")] = 10

    def __init__(self, params: Any, signal: SignalSpec) -> None:
        super().__init__(params, signal)
        self.patience = params.patience
        self.head = nn.Linear(self.encoder.dim, N_STAGES)

    def sampler(self) -> Labelled:
        """Returns a sampler that draws each scored epoch once, with its stage."""
        return Labelled()

    def logits(self, batch: Batch) -> Tensor:
        """Returns B × 5 sleep stage logits for a batch whose signal is B × 1 × C × N."""
        return self.head(self.encoder(batch.signal[:, 0]))

    def loss(self, batch: Batch) -> Tensor:
        """Returns the cross-entropy of the sleep stages, for the baseline in mulEEG (Kumar, Reddy et al. 2022).

        Args:
            batch: Its `signal` is B × 1 × C × N in µV, and its `target` holds the B stages.

        Returns:
            The loss, a scalar.
        """
        return F.cross_entropy(self.logits(batch), batch.target)

    def pretext_score(self, batch: Batch) -> Tensor:
        """Returns the accuracy of the predicted stages on a batch, by which training is stopped early."""
        return (self.logits(batch).argmax(1) == batch.target).float().mean()
