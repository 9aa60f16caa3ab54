"""Leave-one-out contrast between kinds of channel, as in SleepFM (Thapa et al. 2024), on ContraWR's encoder."""

from typing import Annotated, Any, ClassVar, Literal

import torch
from pydantic import Field
from torch import Tensor, nn
from torch.nn import functional as F

from methods.base import Method
from methods.encoders import build_encoder
from methods.gather import gather
from methods.params import ShapesNetwork, Temperature, TrainingParams
from methods.signal import Batch, SignalSpec

PROJECTION = 128
NEEDS = "two kinds of channel or more, such as EEG and EOG, which `prepare --channels` can store"


def leave_one_out_loss(projections: Tensor, temperature: float) -> Tensor:
    """Returns SleepFM's loss (Thapa et al. 2024): each modality and the mean of the others must pick each other out.

    Args:
        projections: Modalities × B × D.
        temperature: What the similarities are divided by.

    Returns:
        The mean cross-entropy over modalities, epochs and both directions, a scalar.
    """
    units = F.normalize(projections, dim=-1)
    others = (units.sum(0) - units) / (len(units) - 1)
    logits = units @ others.mT / temperature
    return -(logits.log_softmax(1) + logits.log_softmax(2)).diagonal(dim1=1, dim2=2).mean() / 2


def _modalities(signal: SignalSpec, by: str) -> list[list[int]]:
    """Returns the channels of each modality. Raises ValueError if there is only one."""
    labels = range(signal.channels) if by == "channels" else signal.kinds or ("eeg",) * signal.channels
    groups = [[index for index, own in enumerate(labels) if own == label] for label in dict.fromkeys(labels)]
    if len(groups) < 2:
        otherwise = ". `--set modalities=channels` contrasts single channels instead" if signal.channels > 1 else ""
        raise ValueError(f"it has one kind of channel, and the method needs {NEEDS}{otherwise}")
    return groups


class CrossModal(Method):
    """Gives each kind of channel an encoder, and trains it to pick out its epoch by what the other kinds make of that.

    It needs no augmentations. The probe gets all the encoders' embeddings side by side.
    """

    title = "Cross-modal"
    passes = 20
    quick: ClassVar = {**Method.quick, "modalities": "channels"}
    demo: ClassVar = {"steps": 240, "batch_size": 32, "lr": 3e-3}
    order: Tensor

    class Params(TrainingParams):
        temperature: Temperature = 0.2
        modalities: Annotated[
            Literal["kinds", "channels"],
            Field(description="whether each kind of channel has an encoder, or each channel"),
            ShapesNetwork(),
        ] = "kinds"

        def remark(self) -> str | None:
            """Returns a note if single channels stand in for kinds, or else None."""
            return (
                f"it contrasts single channels here. SleepFM needs {NEEDS}" if self.modalities == "channels" else None
            )

    def __init__(self, params: Any, signal: SignalSpec) -> None:
        groups = _modalities(signal, params.modalities)
        first, *others = (SignalSpec(len(group), signal.rate_hz) for group in groups)
        super().__init__(params, first)
        self.signal = signal
        self.sizes = [len(group) for group in groups]
        self.register_buffer("order", torch.tensor([index for group in groups for index in group]), persistent=False)
        self.encoders = nn.ModuleList(build_encoder(params.encoder, other, params.width) for other in others)
        self.heads = nn.ModuleList(nn.Linear(one.dim, PROJECTION) for one in (self.encoder, *self.encoders))  # type: ignore[arg-type]

    def _embed_each(self, signal: Tensor) -> list[Tensor]:
        """Returns each modality's embeddings of B × C × N epochs."""
        parts = signal.index_select(1, self.order).split(self.sizes, 1)
        return [encoder(part) for encoder, part in zip((self.encoder, *self.encoders), parts, strict=True)]

    def embed(self, signal: Tensor) -> Tensor:
        return torch.cat(self._embed_each(signal), 1)

    def loss(self, batch: Batch) -> Tensor:
        """Returns the leave-one-out contrastive loss (Thapa et al. 2024).

        Args:
            batch: Its `signal` is B × C × N (epochs × channels × samples), in µV.

        Returns:
            The loss, a scalar.
        """
        pairs = zip(self.heads, self._embed_each(batch.signal), strict=True)
        return leave_one_out_loss(torch.stack([gather(head(one)) for head, one in pairs]), self.params.temperature)
