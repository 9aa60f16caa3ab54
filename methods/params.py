"""Declares typed parameters. Flags, help, search spaces, MLflow and the report's axes all follow from these."""

import re
from dataclasses import dataclass
from typing import Annotated, Any, Literal

from pydantic import AfterValidator, BaseModel, BeforeValidator, ConfigDict, Field, ValidationInfo, field_validator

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
class InRecipe:
    """Marks a parameter that the training loop acts on, to tell it from one of that name in a user's method."""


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


EncoderName = Annotated[
    str,
    AfterValidator(_known_encoder),
    Field(description="the network's architecture: a built-in name, or my_pkg.mod:build"),
    ShapesNetwork(),
]
LearningRate = Annotated[
    float,
    Field(gt=0, description="the learning rate: how far each step moves the weights"),
    Explore(1e-4, 3e-3, log=True),
]
WeightDecay = Annotated[float, Field(ge=0, description="how strongly large weights are penalised")]
BatchSize = Annotated[int, Field(ge=2, le=65536, description="the number of examples in each step, over all workers")]
Temperature = Annotated[
    float,
    Field(gt=0, description="how evenly the loss weighs other epochs; lower stresses the most similar"),
    Explore(0.05, 10, log=True),
]
OptimizerName = Annotated[
    Literal["adam", "adamw", "sgd"],
    Field(description="Adam; AdamW, whose decay spares biases and norms; or SGD with a momentum of 0.9"),
    InRecipe(),
]
Beta2 = Annotated[
    float, Field(gt=0, lt=1, description="how slowly Adam's average of squared gradients moves"), InRecipe()
]
ScheduleName = Annotated[
    Literal["constant", "plateau", "cosine", "wsd"],
    Field(description="how the learning rate falls: never, when the loss stalls, as a cosine, or in a last cooldown"),
    InRecipe(),
]
#: For a method whose paper cuts the rate when the loss stalls.
Schedule = Annotated[ScheduleName, Earlier("plateau")]
WarmupSteps = Annotated[
    int, Field(ge=0, description="the first steps, over which the learning rate rises linearly"), InRecipe()
]
Cooldown = Annotated[
    float,
    Field(ge=0, le=1, description="the last share of the steps, over which the schedule wsd falls linearly to 0"),
    InRecipe(),
]
ClipGradNorm = Annotated[
    float,
    BeforeValidator(lambda value: 0 if value in (None, "none") else value),
    Field(ge=0, description="the largest norm of the gradient, to which a larger one is scaled down; 0 is no limit"),
    InRecipe(),
]
Accumulate = Annotated[
    int,
    Field(ge=1, le=1024, description="the batches whose gradients a step averages; a batch's negatives stay its own"),
    InRecipe(),
]
Weight = Annotated[float, Field(ge=0)]


def with_exponent_read(model: type[BaseModel], value: Any, info: ValidationInfo) -> Any:
    """A validator: reads text such as `1e3` as a number if its field takes whole ones, which pydantic refuses."""
    takes = str(model.model_fields[info.field_name or ""].annotation)
    if isinstance(value, str) and re.fullmatch(r"\d+\.?\d*[eE]\+?\d\d?", value) and re.search(r"\bint\b", takes):
        return float(value)
    return value


class ProbeParams(BaseModel):
    """The parameters that every method has: the channels that it reads, and how its embedding is scored."""

    model_config = ConfigDict(extra="forbid", frozen=True, allow_inf_nan=False, validate_default=True)
    _read_exponent = field_validator("*", mode="before")(classmethod(with_exponent_read))

    probe: Annotated[str, Field(description="the classifier that is fitted on the embedding")] = "logistic"
    label_fraction: Annotated[float, Field(gt=0, le=1, description="the share of the training labels that is used")] = (
        1.0
    )
    label_unit: Annotated[
        Literal["subject", "epoch"], Field(description="whether label_fraction counts people or epochs")
    ] = "subject"
    probe_steps: Annotated[
        int | None,
        Field(ge=1, description="a trained probe's steps; by default 10 passes, or for sequence up to 2,000"),
    ] = None
    probe_scaling: Annotated[
        Literal["none", "night"],
        Field(description="whether the embedding is standardised within each night"),
        Earlier("none"),
    ] = "none"
    channels: Annotated[
        str,
        BeforeValidator(_join_channels),
        Field(description="the channels used, by name or kind, such as C3-M2 or eeg+eog"),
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
        float, Field(gt=0, le=16, description="the network's size, as a multiple of the paper's"), ShapesNetwork()
    ] = 1.0
    init: Annotated[
        str,
        Field(min_length=1, description="the encoder's first weights: a study, a state dict's FILE, or FILE:PREFIX"),
        ShapesNetwork(),
        Earlier(RANDOM),
    ] = RANDOM


class TrainingParams(NetworkParams):
    """The parameters of a method that trains. Subclass it to declare those of a method of your own."""

    lr: LearningRate = 2e-4
    weight_decay: WeightDecay = 1e-4
    batch_size: BatchSize = 256
    optimizer: Annotated[OptimizerName, Earlier("adam", until=3)] = "adam"
    beta2: Annotated[Beta2, Earlier(0.999, until=3)] = 0.999
    schedule: Annotated[ScheduleName, Earlier("constant", until=3)] = "constant"
    warmup_steps: Annotated[WarmupSteps, Earlier(0, until=3)] = 0
    cooldown: Annotated[Cooldown, Earlier(0.2, until=3)] = 0.2
    clip_grad_norm: Annotated[ClipGradNorm, Earlier(0.0, until=3)] = 0
    accumulate: Annotated[Accumulate, Earlier(1, until=3)] = 1
    steps: Annotated[
        int | None, Field(ge=0, description="how many steps to train for; by default as long as the paper")
    ] = None
    pretext_subjects: Annotated[
        int | None, Field(ge=1, description="the number of people to pretrain on; by default all")
    ] = None
    pretext_hours: Annotated[
        float | None,
        Field(gt=0, description="the hours of each person to pretrain on; by default all"),
        BeforeValidator(lambda value: None if value == "all" else value),
        Earlier(None),
    ] = None
    pretext_cohorts: Annotated[
        str,
        BeforeValidator(_join_cohorts),
        Field(description="which of several --pretext-data to pretrain on, such as shhs+mesa"),
        Earlier(ALL_COHORTS),
    ] = ALL_COHORTS
    pretext_epochs: Annotated[
        Literal["all", "clean"],
        Field(description="whether pretraining takes all epochs, or leaves out those whose signal is doubtful"),
        Earlier("all", until=3),
    ] = "all"
    recordings_per_batch: Annotated[
        int | None,
        Field(ge=1, le=32, description="the most recordings that a batch draws from; by default any"),
        BeforeValidator(lambda value: None if value == "all" else value),
        Earlier(None),
    ] = None


def find_marker(params: type[ProbeParams], name: str, kind: type) -> Any:
    """Returns the object of this class, such as `Explore`, in a parameter's annotation, or None if there is none."""
    return next((item for item in params.model_fields[name].metadata if isinstance(item, kind)), None)
