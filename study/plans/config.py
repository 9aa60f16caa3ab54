"""A study's settings: its flags, a `--config` file, and `study.yaml`."""

import json
import os
import re
from pathlib import Path
from typing import Annotated, Any, Literal, Self

import yaml
from pydantic import BaseModel, BeforeValidator, ConfigDict, Field, ValidationError, field_validator, model_validator

from methods.registry import locate
from study.common.errors import StudyError, check_format, explain
from study.common.locations import Location
from study.common.text import parse_document, read_small
from study.plans.splits import Groups, Split, read_split

#: A study keeps the version that it began with, and with it the defaults and rules of that release.
FORMAT_VERSION = 3
#: Chosen by `tests.bench.replay`. A study's identity leaves them out, so other defaults need a new format version.
DEFAULT_SAMPLER, DEFAULT_PRUNER = "tpe", "median"
RECIPE_FOLDER = Path(__file__).parent / "recipes"
#: These may change when a study is resumed: they extend it, or say only where and how fast it runs.
#: The data and the split are compared by their content.
FREE_ON_RESUME = {
    "name",
    "about",
    "trials",
    "seeds",
    "parallel",
    "gpus_per_worker",
    "ray_train",
    "search_lag",
    "made_trials",
    "sampler",
    "pruner",
    "format_version",
    "data",
    "pretext_data",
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
    "until_decided",
    "looks_at",
}
#: Figures that a report draws only when asked, as they take time or room.
Extra = Literal["stage-map", "maps", "spread", "forming", "scratch"]
Count = Annotated[int, Field(ge=1, le=100_000)]


def demo_seed(source: str) -> int | None:
    """Of `demo` or `demo:SEED`, unless a folder has that name."""
    named = re.fullmatch(r"demo(?::(\d{1,9}))?", source)
    return int(named[1] or 0) if named and not Path(source).exists() else None


def _plain(value: Any) -> list[float | str]:
    parts: list[float | str] = []
    for part in value if isinstance(value, list | tuple) else str(value).split(","):
        try:
            parts.append(float(part))
        except (TypeError, ValueError):
            parts.append(str(part).strip())
    return parts


class Preparation(BaseModel):
    """Flags of `prepare`."""

    model_config = ConfigDict(extra="forbid")

    channels: list[str] | None = None
    rate: float | None = None
    trim_wake: float | None = None
    only: str | None = None


class MadeTrial(BaseModel):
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


class StudyConfig(BaseModel):
    model_config = ConfigDict(extra="forbid", allow_inf_nan=False, coerce_numbers_to_str=True)

    format_version: int = FORMAT_VERSION
    name: str | None = None
    about: str = ""
    #: The recipe that it came from, whose settings are the paper's.
    recipe: str | None = None
    methods: Annotated[list[str], BeforeValidator(lambda v: v.split() if isinstance(v, str) else v)] = []
    data: str | None = None
    subjects: Count | None = None
    pretext_data: str | None = None
    #: By card, how to prepare its recordings when the study is given them raw.
    prepare: dict[str, Preparation] = {}
    plan: Literal["search", "grid", "sensitivity", "scale", "labels", "ablation"] = "search"
    trials: Count | None = None
    seeds: Annotated[int, Field(ge=1, le=1000)] = 3
    until_decided: Annotated[int, Field(ge=2, le=1000)] | None = None
    #: The numbers of seeds at which it may stop. It keeps every one that it has ever had.
    looks_at: list[int] = []
    seed: Annotated[int, Field(ge=0, lt=2**31)] = 0
    metric: Annotated[
        Literal["macro_f1", "accuracy", "balanced_accuracy", "kappa"],
        BeforeValidator(lambda name: re.sub("[- ]", "_", str(name).strip().lower())),
    ] = "macro_f1"
    negligible: Annotated[float, Field(ge=0, lt=1)] = 0.01
    passes: Annotated[float, Field(gt=0)] | None = None
    set: dict[str, Any] = {}
    vary: dict[str, Any] = {}
    #: Where each `init` was found, so that the study goes on from any folder.
    starts: dict[str, str] = {}
    figures: Annotated[list[Extra], BeforeValidator(lambda v: v.split(",") if isinstance(v, str) else v)] = []
    split: Split | None = None
    groups: Groups | None = None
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
    wait: Annotated[float, Field(gt=0)] | None = None
    made_trials: MadeTrials | None = None

    @field_validator("name")
    @classmethod
    def _names_a_folder(cls, name: str | None) -> str | None:
        if name is not None and (not re.fullmatch(r"\w[\w .+=-]{0,99}", name) or name.startswith("mlflow.db")):
            raise ValueError("should be up to 100 letters, digits, spaces and . + = - _")
        return name

    @model_validator(mode="after")
    def _fits_together(self) -> Self:
        if not self.methods:
            raise ValueError("name a method, as in `sweep contrawr`, or give --config")
        self.methods = list(dict.fromkeys(self.methods))
        for method in self.methods:
            locate(method)
        if both := self.set.keys() & self.vary.keys():
            raise ValueError(f"{min(both)} is both set and varied; choose one")
        if self.passes and "steps" in self.set | self.vary:
            raise ValueError("give steps or passes, not both")
        if self.trials and self.plan != "search":
            raise ValueError(f"--trials is for the search plan; the {self.plan} plan takes --vary and --seeds")
        if (self.sampler or self.pruner) and self.plan != "search":
            raise ValueError(f"--sampler and --pruner are for the search plan, and this is the {self.plan} plan")
        if not self.prune and self.pruner not in (None, "none"):
            raise ValueError(f"give --no-prune or --pruner {self.pruner}, not both")
        if self.pruner == "none":
            self.prune, self.pruner = False, None
        if self.search_lag and (self.sampler == "qmc" or self.pruner == "asha"):
            raise ValueError("--search-lag works with the samplers tpe, gp and random, and the pruners median and none")
        if self.folds and self.plan == "search":
            raise ValueError("a search over --folds would choose on people whom other folds test; use --plan grid")
        if self.until_decided and self.until_decided < self.seeds and not self.looks_at:
            raise ValueError(f"--until-decided {self.until_decided} is the most seeds, and --seeds is {self.seeds}")
        if self.split and self.groups:
            raise ValueError("give --split or --groups, not both")
        if self.workers > 1 and 0 < (self.gpus_per_worker or 0) < 1:
            raise ValueError("workers of one trial cannot share a GPU; use --gpus-per-worker 1, or --workers 1")
        return self

    @property
    def from_scratch(self) -> bool:
        """Whether training from scratch is among the controls."""
        return self.plan == "labels" or "scratch" in self.figures

    @property
    def sampler_name(self) -> str:
        return self.sampler or DEFAULT_SAMPLER

    @property
    def pruner_name(self) -> str:
        return (self.pruner or DEFAULT_PRUNER) if self.prune else "none"

    def identity(self) -> dict[str, Any]:
        """What must stay the same for a study to be resumed. `1e-3` and `0.001` are the same."""
        found = self.model_dump(exclude=FREE_ON_RESUME)
        if self.figures:
            found["figures"] = sorted(self.figures)
        # Left out at their defaults, so that studies from before they existed keep their names.
        if self.sampler_name != DEFAULT_SAMPLER:
            found["sampler"] = self.sampler
        if self.pruner not in (None, DEFAULT_PRUNER):
            found["pruner"] = self.pruner
        if self.plan == "search" and self.metric != "macro_f1":  # other plans only report it
            found["metric"] = self.metric
        return found | {key: {name: _plain(value) for name, value in found[key].items()} for key in ("set", "vary")}

    def to_yaml(self) -> str:
        content = json.loads(
            json.dumps(self.model_dump(exclude_none=True), default=lambda value: value.item())
        )  # NumPy's numbers
        return yaml.safe_dump(content, sort_keys=False, allow_unicode=True, default_flow_style=None)


def recipe_names() -> list[str]:
    return sorted(path.stem for path in RECIPE_FOLDER.glob("*.yaml"))


def _read_config(name: str, earlier: bool) -> dict[str, Any]:
    path = RECIPE_FOLDER / f"{name}.yaml" if name in recipe_names() else Path(name).expanduser()
    if "://" not in name and not path.is_file():
        raise StudyError(f"--config: {name} is no file and no recipe. Recipes: {', '.join(recipe_names())}.")
    content = parse_document(Location.of(name).read() if "://" in name else read_small(path), name)
    if not isinstance(content, dict):
        raise StudyError(f"{name} should hold keys such as `methods` and `plan`.")
    if name in recipe_names():
        before = content.pop("earlier", {})
        content |= {"recipe": name} | (before if earlier else {})
    check_format(content.get("format_version", FORMAT_VERSION), FORMAT_VERSION, name)
    content = {str(key).replace("-", "_"): value for key, value in content.items() if value is not None}
    for key in ("set", "vary"):
        if not isinstance(content.get(key, {}), dict):
            raise StudyError(f"{name}: `{key}` should map parameters to values, as in `{key}: {{sigma: 2}}`.")
    for key in ("data", "pretext_data", "split"):  # a path in a file counts from that file
        if isinstance(content.get(key), str) and (path.parent / content[key]).exists():
            content[key] = str(path.parent / content[key])
    return content


def _fold_steps(options: dict[str, Any]) -> dict[str, Any]:
    """`steps` is a parameter like the others, with a flag of its own."""
    options = {key: os.fspath(value) if isinstance(value, os.PathLike) else value for key, value in options.items()}
    if "steps" in options:
        options["set"] = {**options.get("set", {}), "steps": options.pop("steps")}
    return options


def make_config(config: str | os.PathLike[str] | None, options: dict[str, Any], earlier: bool = False) -> StudyConfig:
    """Options that are given override the file's, parameter by parameter.

    With `earlier`, a recipe that has grown is read as it was first released, for a study that began on that.
    """
    base = _fold_steps(_read_config(os.fspath(config), earlier)) if config else {}
    given = _fold_steps({key: value for key, value in options.items() if value is not None and value != []})
    overridden = {*given.get("set", {}), *given.get("vary", {}), *(["steps"] if "passes" in given else [])}
    rivals = [("steps", "passes"), ("split", "groups"), ("groups", "split"), ("prune", "pruner"), ("pruner", "prune")]
    for key, rival in rivals + [("plan", name) for name in ("trials", "sampler", "pruner", "made_trials")]:
        if (key in overridden or key in given) and given.get(key) != "search":
            base.pop(rival, None)
    merged = base | given
    for key in ("set", "vary"):
        merged[key] = {k: v for k, v in base.get(key, {}).items() if k not in overridden} | given.get(key, {})
    if isinstance(merged.get("split"), str):
        merged["split"] = read_split(Path(merged["split"]))
    try:
        return StudyConfig.model_validate(merged)
    except ValidationError as error:
        raise StudyError(explain(error).rstrip(".") + ".") from error
