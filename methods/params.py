"""Declares typed parameters. Flags, help, search spaces, MLflow and the report's axes all follow from these."""

from dataclasses import dataclass
from typing import Annotated, Any, Literal

from pydantic import AfterValidator, BaseModel, BeforeValidator, ConfigDict, Field

#: The `init` of a network that starts from its seed alone.
RANDOM = "random"
ALL_CHANNELS = "all"
ALL_COHORTS = "all"


@dataclass(frozen=True)
class Explore:
    """Marks a parameter for the default `search` and `sensitivity` plans, and gives its range.

    Put it in the parameter's annotation: `sigma: Annotated[float, Explore(0.5, 10, log=True)] = 2`.

    Attributes:
        low: The lowest value to try.
        high: The highest value to try.
        log: Whether values are spread evenly on a logarithmic scale.
    """

    low: float
    high: float
    log: bool = False


@dataclass(frozen=True)
class ShapesNetwork:
    """Marks a parameter that an untrained network depends on, so that the `random` control follows it."""


@dataclass(frozen=True)
class SelectsChannels:
    """Marks the parameter `channels`, to tell it from one of that name in a user's method."""


@dataclass(frozen=True)
class Earlier:
    """Marks a parameter that earlier studies did not have, and gives the value that they in effect ran with."""

    value: Any
    #: The last format of studies that lacked it.
    until: int = 1


def _known_encoder(name: str) -> str:
    """Returns the name if it is a built-in encoder's or that of a user's function, and else raises ValueError."""
    from methods.encoders import ENCODERS
    from methods.encoders.own import find_builder

    if ":" in name:
        find_builder(name)
    elif name not in ENCODERS:
        raise ValueError(f"must be one of {', '.join(ENCODERS)}, or my_pkg.mod:build")
    return name


def subset_of(*names: str) -> BeforeValidator:
    """Returns a pydantic validator for a parameter that is a subset of these names."""

    def normalise(value: Any) -> str:
        """Reads `a+b`, `a,b`, a list, `all` or `none`, and returns the names in a fixed order, joined by `+`."""
        parts = value if isinstance(value, list | tuple) else str(value).replace(",", "+").split("+")
        chosen = {str(part).strip().lower() for part in parts} - {"none"}
        if chosen == {"all"}:
            chosen = set(names)
        if not chosen <= set(names):
            raise ValueError(f"must be 'none' or any of {', '.join(names)}, joined by '+'")
        return "+".join(name for name in names if name in chosen) or "none"

    return BeforeValidator(normalise)


def _join_channels(value: Any) -> str:
    """Reads `a+b`, `a,b` or a list of channels, and returns them joined by `+`."""
    parts = value if isinstance(value, list | tuple) else str(value).replace(",", "+").split("+")
    names = [str(part).strip() for part in parts]
    if not all(names):
        raise ValueError("must be `all`, or channels' names or kinds joined by '+', as in eeg+eog")
    return "+".join(dict.fromkeys(names))


def _join_cohorts(value: Any) -> str:
    """Reads `a+b`, `a,b` or a list of cohorts, and returns them sorted and joined by `+`."""
    parts = value if isinstance(value, list | tuple) else str(value).replace(",", "+").split("+")
    return "+".join(sorted({str(part).strip() for part in parts}))


ProbeName = Literal["logistic", "logistic-unscaled", "rectified", "mlp", "knn", "svm", "context", "finetune"]
EncoderName = Annotated[
    str, AfterValidator(_known_encoder), Field(description="a backbone, or my_pkg.mod:build"), ShapesNetwork()
]
LearningRate = Annotated[float, Field(gt=0, description="learning rate"), Explore(1e-4, 3e-3, log=True)]
WeightDecay = Annotated[float, Field(ge=0, description="L2 penalty")]
BatchSize = Annotated[int, Field(ge=2, le=65536, description="examples a step, over all workers")]
Temperature = Annotated[float, Field(gt=0, description="softmax temperature"), Explore(0.05, 10, log=True)]
Schedule = Annotated[
    Literal["plateau", "constant"], Field(description="cut the rate when the loss stalls, or not"), Earlier("plateau")
]
Weight = Annotated[float, Field(ge=0)]


class ProbeParams(BaseModel):
    """The parameters that every method has: the channels that it reads, and how its embedding is scored."""

    model_config = ConfigDict(extra="forbid", frozen=True, allow_inf_nan=False, validate_default=True)

    probe: Annotated[ProbeName, Field(description="classifier on the embedding")] = "logistic"
    label_fraction: Annotated[float, Field(gt=0, le=1, description="share of the training labels")] = 1.0
    label_unit: Annotated[Literal["subject", "epoch"], Field(description="what that is a share of")] = "subject"
    probe_steps: Annotated[int | None, Field(ge=1, description="for mlp and finetune; unset, 10 passes")] = None
    probe_scaling: Annotated[
        Literal["none", "night"], Field(description="standardise within each night for a frozen probe"), Earlier("none")
    ] = "none"
    channels: Annotated[
        str,
        BeforeValidator(_join_channels),
        Field(description="of the shards, by name or kind: C3-M2, eeg+eog"),
        SelectsChannels(),
        ShapesNetwork(),
        Earlier(ALL_CHANNELS),
    ] = ALL_CHANNELS

    def remark(self) -> str | None:
        """Returns what a reader should know about this setting if it is valid but odd, and else None."""
        return None


class NetworkParams(ProbeParams):
    """The parameters of a method that has an encoder."""

    encoder: EncoderName = "stft"
    width: Annotated[
        float, Field(gt=0, le=16, description="channels, as a multiple of the paper's"), ShapesNetwork()
    ] = 1.0
    init: Annotated[
        str,
        Field(min_length=1, description="first weights of the encoder: a state dict's file, or a study"),
        ShapesNetwork(),
        Earlier(RANDOM),
    ] = RANDOM


class TrainingParams(NetworkParams):
    """The parameters of a method that trains. Subclass it to declare those of a method of your own."""

    lr: LearningRate = 2e-4
    weight_decay: WeightDecay = 1e-4
    batch_size: BatchSize = 256
    steps: Annotated[int | None, Field(ge=0, description="optimiser steps; unset, the paper's passes")] = None
    pretext_subjects: Annotated[int | None, Field(ge=1, description="people to pretrain on; unset, all")] = None
    pretext_hours: Annotated[
        float | None,
        Field(gt=0, description="hours of each person to pretrain on; unset or `all`, all"),
        BeforeValidator(lambda value: None if value == "all" else value),
        Earlier(None),
    ] = None
    pretext_cohorts: Annotated[
        str,
        BeforeValidator(_join_cohorts),
        Field(description="which of several --pretext-data to pretrain on: shhs+mesa"),
        Earlier(ALL_COHORTS),
    ] = ALL_COHORTS
    recordings_per_batch: Annotated[
        int | None,
        Field(ge=1, le=32, description="most nights in a batch; unset or `all`, up to 32"),
        BeforeValidator(lambda value: None if value == "all" else value),
        Earlier(None),
    ] = None


def find_marker(params: type[ProbeParams], name: str, kind: type) -> Any:
    """Returns the object of this class, such as `Explore`, in a parameter's annotation, or None if there is none."""
    return next((item for item in params.model_fields[name].metadata if isinstance(item, kind)), None)
