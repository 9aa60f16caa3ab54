"""Defines a study's settings, as its flags, a `--config` file and `study.yaml` give them."""

import json
import os
import re
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any, Literal, Self

import yaml
from pydantic import AfterValidator, BaseModel, BeforeValidator, ConfigDict, Field, field_validator, model_validator

from methods.params import with_exponent_read
from methods.registry import locate
from reports.metadata import Selection
from reports.metrics import METRIC_TITLES, metric_name
from reports.targets import is_target_metric
from study.plans.registry import DEFAULT_PLAN, PLANS, plan_class
from study.plans.splits import GroupShares, Split

if TYPE_CHECKING:
    from study.plans.plan import Plan

#: A study keeps the version that it began with, and with it the defaults and rules of that release.
FORMAT_VERSION = 4
#: Chosen by `tests.bench.replay`. A study's identity leaves them out, so other defaults need a new format version.
DEFAULT_SAMPLER = "tpe"
DEFAULT_PRUNER = "median"
#: These may change when a study is resumed: they extend it, or say only where and how fast it runs.
#: The data, the targets and the split are compared by their content.
FREE_ON_RESUME = {
    "name",
    "about",
    "trials",
    "seeds",
    "parallel",
    "gpus_per_worker",
    "ray_train",
    "compile",
    "search_lag",
    "made_trials",
    "source",
    "sampler",
    "pruner",
    "format_version",
    "data",
    "pretext_data",
    "test_data",
    "distinct_people",
    "target",
    "people",
    "subjects",
    "prepare",
    "split",
    "negligible",
    "metric",
    "wait",
    "reuse",
    "recipe",
    "starts",
    "figures",
    "tune",
    "until_decided",
    "looks_at",
    "window_mib",
    "sync_batch_norm",
}
#: Figures that a report draws only when asked, as they take time or room.
ExtraFigure = Literal["stage-map", "maps", "spread", "forming", "scratch", "validation"]
Count = Annotated[int, Field(ge=1, le=100_000)]


def _as_list(value: Any) -> Any:
    """Returns one name or path, or several, as a list of text without repeats."""
    values = value if isinstance(value, list | tuple) else [value]
    return list(dict.fromkeys(os.fspath(item) if isinstance(item, os.PathLike) else str(item) for item in values))


Names = Annotated[list[str], BeforeValidator(_as_list), Field(max_length=32)]


def _normalise_metric(name: Any) -> str:
    """Returns a metric's name in lower case with underscores. Raises ValueError if it can be no metric's."""
    metric = metric_name(str(name))
    if metric not in METRIC_TITLES and not is_target_metric(metric):
        raise ValueError(f"should be {', '.join(METRIC_TITLES)}, or a --target's, such as diagnosis_auroc or bmi_mae")
    return metric


def _known_plan(name: str) -> str:
    """Returns the name if it is a plan's, and else raises ValueError."""
    if name not in PLANS:
        raise ValueError(f"should be one of {', '.join(PLANS)}")
    return name


def demo_seed(source: str | None) -> int | None:
    """Returns the seed of the demo's cohort if `source` is `demo` or `demo:SEED`, and no folder has that name."""
    match = re.fullmatch(r"demo(?::(\d{1,9}))?", source or "")
    if match is None or Path(match[0]).exists():
        return None
    return int(match[1] or 0)


def _normalise_values(value: Any) -> list[float | str]:
    """Returns a parameter's value, or its comma-separated values, as a list in which every number is a float."""
    normalised: list[float | str] = []
    for item in value if isinstance(value, list | tuple) else str(value).split(","):
        try:
            normalised.append(float(item))
        except (TypeError, ValueError):
            normalised.append(str(item).strip())
    return normalised


class PrepareOptions(BaseModel):
    """The flags of `prepare` that a study's config may give."""

    model_config = ConfigDict(extra="forbid")

    channels: list[str] | None = None
    rate: float | None = None
    trim_wake: float | None = None
    only: str | None = None


class MadeTrial(BaseModel):
    """One trial of a finished search: the parameters that it set, and how it ended."""

    model_config = ConfigDict(extra="forbid")

    set: dict[str, Any] = {}
    #: The step at which it was pruned, if it was.
    pruned_at: int | None = None
    drawn_at_random: bool = False


class MadeTrials(BaseModel):
    """The trials of a finished search. A study with the same digest of settings, data and split makes them again."""

    model_config = ConfigDict(extra="forbid", coerce_numbers_to_str=True)

    digest: str
    by_method: dict[str, list[MadeTrial]]


class SourceStudy(BaseModel):
    """What a study takes from the finished one that `--from` names. It goes on without that study's folder."""

    model_config = ConfigDict(extra="forbid", coerce_numbers_to_str=True)

    folder: str
    #: By method, the parameters in which its chosen setting differs from its defaults, and how that was chosen.
    settings: dict[str, dict[str, Any]] = {}
    selections: dict[str, list[Selection]] = {}
    #: The people whose scores chose those settings, the digest of their cohort, and whether the scores were a target's.
    choosers: list[str] = []
    cohort: str = ""
    chosen_by_target: bool = False
    #: Whether a search chose them on the first seed, which then tests nothing.
    skips_first_seed: bool = False


class StudyConfig(BaseModel):
    """A study's settings. Most fields are the flags of `sweep`, whose help describes them."""

    model_config = ConfigDict(extra="forbid", allow_inf_nan=False, coerce_numbers_to_str=True)
    _read_exponent = field_validator("*", mode="before")(classmethod(with_exponent_read))

    format_version: int = FORMAT_VERSION
    name: str | None = None
    about: str = ""
    #: The recipe that it came from, whose settings are the paper's.
    recipe: str | None = None
    methods: Annotated[list[str], BeforeValidator(lambda v: v.split() if isinstance(v, str) else v)] = []
    data: str | None = None
    subjects: Count | None = None
    pretext_data: Names = []
    test_data: Names = []
    distinct_people: bool = False
    target: Names = []
    people: str | None = None
    #: By card, how to prepare its recordings when the study is given them raw.
    prepare: dict[str, PrepareOptions] = {}
    plan: Annotated[str, AfterValidator(_known_plan)] = DEFAULT_PLAN
    trials: Count | None = None
    seeds: Annotated[int, Field(ge=1, le=1000)] = 3
    until_decided: Annotated[int, Field(ge=2, le=1000)] | None = None
    #: The numbers of seeds at which `until_decided` tests the findings. A resumed study keeps its earlier ones.
    looks_at: list[int] = []
    seed: Annotated[int, Field(ge=0, lt=2**31)] = 0
    metric: Annotated[str, BeforeValidator(_normalise_metric)] = "macro_f1"
    negligible: Annotated[float, Field(ge=0, lt=1)] = 0.01
    passes: Annotated[float, Field(gt=0)] | None = None
    set: dict[str, Any] = {}
    vary: dict[str, Any] = {}
    tune: dict[str, Any] = {}
    #: Where each `init` was found, so that the study goes on from any folder.
    starts: dict[str, str] = {}
    figures: Annotated[list[ExtraFigure], BeforeValidator(lambda v: v.split(",") if isinstance(v, str) else v)] = []
    split: Split | None = None
    groups: GroupShares | None = None
    folds: Annotated[int, Field(ge=2)] | Literal["loso"] | None = None
    sampler: Literal["tpe", "gp", "qmc", "random"] | None = None
    pruner: Literal["asha", "median", "none"] | None = None
    prune: bool = True
    reuse: bool = True
    search_lag: Count | None = None
    precision: Literal["auto", "float32", "bfloat16"] = "auto"
    workers: Annotated[int, Field(ge=1, le=1024)] = 1
    gpus_per_worker: Annotated[float, Field(ge=0, le=1)] | None = None
    parallel: Count | None = None
    ray_train: bool = False
    sync_batch_norm: bool = True
    compile: bool = False
    #: Chosen when the study first runs, and kept from then on, since it decides which epochs share a batch.
    window_mib: Count | None = None
    wait: Annotated[float, Field(gt=0)] | None = None
    made_trials: MadeTrials | None = None
    source: SourceStudy | None = None

    @field_validator("name")
    @classmethod
    def _check_name(cls, name: str | None) -> str | None:
        """Returns the study's name if it is safe as the name of a folder, and else raises ValueError."""
        if name is not None and (not re.fullmatch(r"\w[\w .+=-]{0,99}", name) or name.startswith("mlflow.db")):
            raise ValueError("should be up to 100 letters, digits, spaces and . + = - _")
        return name

    @model_validator(mode="after")
    def _check_methods_and_params(self) -> Self:
        """Raises ValueError for a missing or unknown method, or a parameter that is given in two ways."""
        if not self.methods:
            raise ValueError("name a method, as in `sweep contrawr`, or give --config")
        self.methods = list(dict.fromkeys(self.methods))
        for method in self.methods:
            locate(method)
        both = self.set.keys() & self.vary.keys()
        if both:
            raise ValueError(f"{min(both)} is both set and varied; choose one")
        both = self.tune.keys() & (self.set | self.vary)
        if both:
            raise ValueError(f"{min(both)} is tuned, so it cannot also be set or varied")
        varied = {key.rpartition(".")[2] for key in self.vary | self.tune}
        if self.passes and "steps" in {*self.set, *varied}:
            raise ValueError("give steps or passes, not both")
        return self

    @model_validator(mode="after")
    def _check_search(self) -> Self:
        """Raises ValueError for flags of a search that contradict each other."""
        if not self.prune and self.pruner not in (None, "none"):
            raise ValueError(f"give --no-prune or --pruner {self.pruner}, not both")
        if self.pruner == "none":
            self.prune = False
            self.pruner = None
        if self.search_lag and (self.sampler == "qmc" or self.pruner == "asha"):
            other = "the sampler qmc; give tpe, gp or random"
            if self.pruner == "asha":
                other = "the pruner asha; give median or none"
            raise ValueError(f"--search-lag does not work with {other}")
        return self

    @model_validator(mode="after")
    def _check_seeds_split_and_workers(self) -> Self:
        """Raises ValueError if the seeds, the split or the workers are given in ways that contradict each other."""
        if self.until_decided and self.until_decided < self.seeds and not self.looks_at:
            raise ValueError(f"--until-decided {self.until_decided} is the most seeds, and --seeds is {self.seeds}")
        if self.people and not self.target:
            raise ValueError("--people is a table of targets; name one of its columns with --target")
        if self.split and self.groups:
            raise ValueError("give --split or --groups, not both")
        if self.workers > 1 and self.compile:
            raise ValueError("--compile works with one worker for each trial; leave it out, or give --workers 1")
        if self.workers > 1 and 0 < (self.gpus_per_worker or 0) < 1:
            raise ValueError("workers of one trial cannot share a GPU; use --gpus-per-worker 1, or --workers 1")
        return self

    @model_validator(mode="after")
    def _check_with_plan(self) -> Self:
        """Raises ValueError for a flag that the plan does not take. This comes last, as it imports torch."""
        self.plan_class.check(self)
        return self

    @property
    def plan_class(self) -> "type[Plan]":
        """The class of its plan."""
        return plan_class(self.plan)

    @property
    def from_scratch(self) -> bool:
        """Whether training from scratch is among the controls."""
        return self.plan_class.compares_with_scratch or "scratch" in self.figures

    @property
    def chooses_settings(self) -> bool:
        """Whether a method's settings are chosen among by their validation scores."""
        plan = self.plan_class
        return plan.is_search or bool(self.tune) or (plan.crosses_parameters and bool(self.vary))

    def chosen_setting(self, method: str) -> dict[str, Any] | None:
        """Returns a method's setting in the study of `--from`, or None if it has none there."""
        return self.source.settings.get(method) if self.source else None

    @property
    def on_demo_cohort(self) -> bool:
        """Whether its data is the demo's simulated cohort."""
        return demo_seed(self.data) is not None

    @property
    def sampler_name(self) -> str:
        """The search's sampler, or the default one."""
        return self.sampler or DEFAULT_SAMPLER

    @property
    def pruner_name(self) -> str:
        """The search's pruner, or the default one. It is `none` under `--no-prune`."""
        return (self.pruner or DEFAULT_PRUNER) if self.prune else "none"

    def identity(self) -> dict[str, Any]:
        """Returns the settings that must stay the same for a study to be resumed. `1e-3` and `0.001` are the same."""
        identity = self.model_dump(exclude=FREE_ON_RESUME)
        if self.groups:
            identity["groups"] = self.groups.identity
        # These are left out at their defaults, so that adding such a setting changes no stored study's name.
        if self.figures:
            identity["figures"] = sorted(self.figures)
        if self.sampler_name != DEFAULT_SAMPLER:
            identity["sampler"] = self.sampler
        if self.pruner not in (None, DEFAULT_PRUNER):
            identity["pruner"] = self.pruner
        if self.plan_class.is_search and self.metric != "macro_f1":  # other plans only report it
            identity["metric"] = self.metric
        if self.tune:
            identity["tune"] = self.tune
        if not self.sync_batch_norm and self.workers > 1:
            identity["sync_batch_norm"] = False
        if self.compile:
            identity["compile"] = True
        if self.source:
            identity["source"] = self.source.model_dump(include={"settings", "choosers", "skips_first_seed"})
        for key in identity.keys() & {"set", "vary", "tune"}:
            identity[key] = {name: _normalise_values(value) for name, value in identity[key].items()}
        return identity

    def to_yaml(self) -> str:
        """Returns the text of `study.yaml`."""
        settings = self.model_dump(exclude_none=True)
        for key in ("pretext_data", "test_data", "distinct_people", "target"):
            if not settings[key]:
                del settings[key]
        if len(self.pretext_data) == 1:
            settings["pretext_data"] = self.pretext_data[0]
        # The way through JSON turns NumPy's numbers into Python's, which YAML can write.
        as_json = json.dumps(settings, default=lambda number: number.item())
        return yaml.safe_dump(json.loads(as_json), sort_keys=False, allow_unicode=True, default_flow_style=None)
