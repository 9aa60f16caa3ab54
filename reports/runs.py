"""What a report is made from. A study stores exactly these."""

from dataclasses import dataclass, field
from typing import Any, Literal

import numpy as np
from pydantic import BaseModel, ConfigDict

from reports.metrics import METRICS, TITLES

Arrays = dict[str, np.ndarray]
#: By name, a few numbers that stand for what some code computed on a fixed input.
Outputs = dict[str, list[float]]
Role = Literal["trial", "control", "confirmation"]
#: The methods that compute fixed features of the signal, with no network and nothing drawn at random.
FEATURE_METHODS = ("band-power", "hand-features", "log-spectrum", "psd")
#: The parameters that define a network before it is trained, and how it is probed.
UNTRAINED_PARAMS = (
    *("probe", "label_fraction", "label_unit", "probe_steps", "probe_scaling"),
    *("encoder", "width", "init", "segment_length", "prediction_steps", "context"),
)


def scales_by_night(params: dict[str, Any]) -> bool:
    """Returns whether the embedding is standardised within each night before it is probed."""
    return params.get("probe_scaling") == "night" and params["probe"] not in ("head", "finetune")


class Scores(BaseModel):
    """A confusion matrix for each person of a group: true stage by predicted stage."""

    subjects: list[str]
    confusion: list[list[list[int]]]

    def pooled(self) -> np.ndarray:
        return np.sum(self.confusion, axis=0)

    def metrics(self) -> dict[str, float]:
        return {name: float(metric(self.pooled())) for name, metric in METRICS.items()}


class Run(BaseModel):
    """One method, setting, seed and fold: first as the plan asks for it, then with what came of it."""

    model_config = ConfigDict(ser_json_inf_nan="constants")

    key: str
    method: str
    title: str
    #: The method that is built. It differs from `method` for the untrained form of a special network.
    network: str
    role: Role
    params: dict[str, Any]
    #: The parameters in which this run departs from its method's base setting.
    point: dict[str, Any] = {}
    #: Shared by the runs that differ only in seed and fold.
    arm: str
    #: Shared by the runs that probe one trained network.
    training: str
    #: The arm of each of its controls, by their method.
    controls: dict[str, str] = {}
    seed: int
    fold: int = 0
    trial: int | None = None
    budget: int = 0
    #: For a true start: the steps of training that it stands in for, with the weights held still.
    still_steps: int = 0
    #: The steps that schedules and early stopping count as a pass; 0 for a pass over its own set.
    review_steps: int = 0
    #: What `--figures` asks of it.
    extras: list[str] = []
    #: The steps after which a sample of its embeddings is kept.
    snapshots: list[int] = []
    #: What a search optimises.
    metric: str = "macro_f1"
    #: The steps after which a search probes it, and may prune it.
    rung_steps: list[int] = []
    #: Whether a search drew its setting without regard to other trials' scores.
    drawn_at_random: bool = False
    #: Where it was settled in advance: at each of those steps, the validation score that it needs to go on.
    prune_below: dict[int, float] = {}
    #: Whether it is also probed under the other `probe_scaling`.
    tries_other_scaling: bool = False
    #: The parameters of the hand features that its embedding is also probed with, if it is.
    hand_features: dict[str, Any] | None = None

    status: Literal["waiting", "running", "finished", "pruned", "failed"] = "waiting"
    #: While it runs: whether it is taking training steps, and so will soon be heard from again.
    in_training_loop: bool = False
    message: str = ""
    #: Whether a failure may have been the surroundings' doing, so that resuming tries again.
    retry: bool = False
    run_id: str = ""
    code_version: str = ""
    #: The study that trained its network, if that was not done again.
    reused_from: str = ""
    steps: int = 0
    epochs_seen: int = 0
    train_s: float = 0
    wait_s: float = 0
    #: Its share of what its job took beyond training.
    probe_s: float = 0
    device: str = ""
    precision: str = ""
    loss: dict[int, float] = {}
    rungs: dict[int, float] = {}
    labelled_epochs: int = 0
    labelled_people: int = 0
    majority: int = 0
    validation: Scores | None = None
    test: Scores | None = None
    test_other_scaling: Scores | None = None
    test_with_hand_features: Scores | None = None
    embedding: dict[str, float] = {}

    @property
    def ended(self) -> bool:
        return self.status in ("finished", "pruned", "failed")

    @property
    def at_rung(self) -> bool:
        """Whether it has just been probed, and waits to hear if it goes on."""
        return self.status == "running" and self.steps in self.rungs

    @property
    def failed_by_setting(self) -> bool:
        """Whether it diverged or collapsed. That is a result: the same seed would do so again."""
        return self.status == "failed" and not self.retry

    @property
    def used_params(self) -> dict[str, Any]:
        """Its parameters, without those of training for a control that does not train."""
        if self.method != "random-start":
            return self.params
        return {name: value for name, value in self.params.items() if name in UNTRAINED_PARAMS or name in self.point}

    @property
    def label(self) -> str:
        return " ".join([self.title, *(f"{name}={spell(value)}" for name, value in self.point.items())])

    @property
    def name(self) -> str:
        """Short enough for a sentence."""
        return f"tuned {self.title}" if self.role == "confirmation" and len(self.point) > 1 else self.label

    @property
    def steady(self) -> bool:
        """Whether every seed would give the same."""
        plain = self.params.get("label_fraction", 1) == 1 and self.params.get("probe") != "mlp"
        return plain and self.method in FEATURE_METHODS

    def validation_score(self, metric: str | None = None) -> float:
        """−1 where there is none, so that it ranks last."""
        score = METRICS[metric or self.metric](self.validation.pooled()) if self.validation else np.nan
        return float(np.nan_to_num(score, nan=-1))

    def figures(self) -> dict[str, float]:
        """Every number that the run ended with, by its name in `results.csv` and MLflow."""
        found = {"steps": self.steps, **self.embedding}
        if self.train_s:
            found |= {"epochs_per_second": self.epochs_seen / self.train_s, "train_s": self.train_s}
            found["data_wait_share"] = self.wait_s / self.train_s
        for prefix, scores in (("val", self.validation), ("test", self.test)):
            found |= {f"{prefix}_{name}": value for name, value in (scores.metrics() if scores else {}).items()}
        for suffix in ("other_scaling", "with_hand_features"):
            scores = getattr(self, f"test_{suffix}")
            if scores:
                metrics = scores.metrics()
                found |= {f"{suffix}_test_{name}": metrics[name] for name in TITLES}
        return {name: value for name, value in found.items() if np.isfinite(value)}


class Origin(BaseModel):
    """Where an encoder's first weights came from."""

    digest: str
    #: Whose recordings they learned from, as far as that is known.
    people: list[str] = []
    known: bool = False


class SearchRange(BaseModel):
    """The values that a search draws a parameter from."""

    low: float
    high: float
    log: bool
    #: The ends of a wider range. An end that cannot move stays.
    wider: tuple[float, float]


class Code(BaseModel):
    """The code of a method at one setting, as its outputs and its source identify it."""

    network: str
    params: dict[str, Any]
    outputs: Outputs
    #: A digest of its source without comments and names, and the revision of sleepsweep that made the digest.
    source: str = ""
    revision: int = 0
    #: A digest of each module that the source is in.
    modules: dict[str, str] = {}


class Facts(BaseModel):
    """What the runs have in common."""

    name: str
    #: Drawn when the study is made. It tells this study from others of its name on one MLflow server.
    token: str = ""
    plan: str
    about: str = ""
    methods: list[str]
    seeds: int
    folds: int = 1
    metric: str = "macro_f1"
    #: A difference or an effect that is shown to be smaller than this is none.
    negligible: float = 0.01
    #: How often the study may look at its findings to decide whether to go on.
    looks: int = 1
    #: The limit of `--until-decided`.
    most_seeds: int | None = None
    expected_runs: int
    #: Whether the driver had runs left to make when it last wrote this. A search knows their number only roughly.
    in_progress: bool = False
    simulated: bool
    cohort: str
    card: str | None = None
    citation: str = ""
    pretext_cohort: str | None = None
    pretext_card: str | None = None
    channels: list[str]
    rate_hz: float
    trim_wake_minutes: float | None = None
    fingerprint: str
    #: People in each group; with folds, in the first.
    groups: dict[str, int]
    scored_people: int = 0
    #: The limit of `--subjects`.
    subjects: int | None = None
    #: Whether the train group is kept out of pretraining.
    train_apart: bool = False
    #: Whether `--split` named the people.
    named_split: bool = False
    versions: dict[str, str] = {}
    #: By method: the paper's parameters, those that the study starts from, and for each that it varies,
    #: whether its axis is logarithmic.
    paper: dict[str, dict[str, Any]]
    base: dict[str, dict[str, Any]]
    axes: dict[str, dict[str, bool]]
    sampler: str = "tpe"
    pruner: str = "median"
    #: By method, the ranges of a search.
    ranges: dict[str, dict[str, SearchRange]] = {}
    #: By method, what its recipe sets. That is the paper's too.
    recipe: dict[str, dict[str, Any]] = {}
    #: By the value of `init`.
    starts: dict[str, Origin] = {}
    #: The code that its runs were made with.
    code: list[Code] = []
    #: The modules that were edited between its runs, under `--accept-edit`.
    accepted_edits: list[str] = []
    #: In place of `code` in format 2: for each method or encoder of the user's, a digest of each of its modules.
    own_code: dict[str, dict[str, str]] = {}
    figures: list[str] = []
    equal_passes: bool = False
    notes: list[str] = []
    #: Mean power in µV²/Hz by stage, and under `hz` the frequencies.
    spectra: dict[str, list[float]] = {}

    def departures(self, method: str) -> dict[str, Any]:
        """Where the method's base setting is not the paper's."""
        own = self.paper[method] | self.recipe.get(method, {})
        return {name: value for name, value in self.base[method].items() if value != own[name]}


@dataclass
class Results:
    facts: Facts
    runs: list[Run]
    #: The text of `study.yaml`.
    config: str = ""
    folder: str = "STUDY"
    #: For the chosen run: a sample of its embeddings, and one night's true and predicted stages.
    sample: Arrays = field(default_factory=dict)
    #: The same, by run key, for the run that is shown for each method.
    samples: dict[str, Arrays] = field(default_factory=dict)
    #: By run key and step, a sample of the embeddings during training.
    snapshots: dict[str, dict[int, Arrays]] = field(default_factory=dict)
    #: An epoch as `recorded`, and under `TITLE/NAME` for each method's augmentations.
    views: Arrays = field(default_factory=dict)


def spell(value: object) -> str:
    """A parameter's value, as pages and run names give it."""
    if isinstance(value, float):
        return f"{value:.4g}" if abs(value) < 1e4 else f"{value:.0f}"
    return "all" if value is None else str(value)


def order(value: object) -> tuple[int, float | str]:
    """A key that sorts a parameter's values, numbers first."""
    return (0, value) if isinstance(value, int | float) else (1, str(value))
