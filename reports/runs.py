"""Defines a run: one method, at one setting, on one seed and fold.

A plan makes a `RunSpec`. A worker is given that and produces a `RunResult`. A `Run` is the two together, as a study
stores them and a report reads them. All three are frozen. A field's alias is its key in the stored files.
"""

import math
from collections.abc import Iterator
from typing import Any, Literal, Self

import numpy as np
from pydantic import BaseModel, ConfigDict, Field

from reports.formatting import format_params
from reports.metrics import METRICS, OVERALL_METRICS, logged_name
from reports.nights import NightSummaries, calibration_error
from reports.targets import MAE, TargetScores, is_target_metric

#: Named arrays, as a `.npz` file holds them.
Arrays = dict[str, np.ndarray]
#: A trial is a setting that the user asked about, and a control is a baseline that it is compared with.
#: A confirmation repeats a search's best or first setting on fresh seeds.
Role = Literal["trial", "control", "confirmation"]
Status = Literal["waiting", "running", "finished", "pruned", "failed"]
#: The methods that compute fixed features of the signal, with no network and nothing drawn at random.
FEATURE_METHODS = ("band-power", "hand-features", "log-spectrum", "psd")
#: The parameters that define a network before it is trained, and which labels it is probed with.
UNTRAINED_PARAMS = (
    *("probe", "label_fraction", "label_unit"),
    *("encoder", "width", "init", "segment_length", "prediction_steps", "context"),
)
#: The tasks of staging: by a run's own probe, by that under the other `probe_scaling`, and with the hand features.
STAGING = "staging"
OTHER_SCALING = "other_scaling"
WITH_HAND_FEATURES = "with_hand_features"
#: The run's own staging again, of only those test epochs whose signal is clean, or doubtful.
CLEAN_EPOCHS = "clean"
DOUBTFUL_EPOCHS = "doubtful"
#: Below this effective rank, an embedding is said to have nearly collapsed.
LOW_RANK = 2.0


def task_of(metric: str) -> str:
    """Returns the task that a metric scores. A target's task has the name of its metric."""
    return metric if is_target_metric(metric) else STAGING


class FrozenModel(BaseModel):
    """A pydantic model that cannot be changed in place."""

    model_config = ConfigDict(frozen=True, populate_by_name=True, ser_json_inf_nan="constants")

    def replace(self, **changes: Any) -> Self:
        """Returns a copy with these fields changed. Raises TypeError for a name that is not a field."""
        unknown = changes.keys() - type(self).model_fields.keys()
        if unknown:
            raise TypeError(f"{type(self).__name__} has no field {min(unknown)!r}")
        return self.model_copy(update=changes)


class Scores(BaseModel):
    """A confusion matrix for each person of a group: true stage by predicted stage."""

    subjects: list[str]
    confusion: list[list[list[int]]]

    def pooled(self) -> np.ndarray:
        """Returns the sum of everyone's confusion matrices."""
        return np.sum(self.confusion, axis=0)

    def metrics(self) -> dict[str, float]:
        """Returns every metric, computed over all people's epochs together."""
        pooled = self.pooled()
        return {name: float(metric(pooled)) for name, metric in METRICS.items()}


#: By task and then by group, the scores of each person. A group is `validation`, `test` or another cohort's name.
Outcomes = dict[str, dict[str, Scores | TargetScores]]


class ProbeTraits(FrozenModel):
    """What a report must know of a run's probe. The fields are those of its class."""

    title: str = ""
    deterministic: bool = True
    frozen: bool = True


class RunSpec(FrozenModel):
    """What a run is to do."""

    #: Identifies the run within its study.
    key: str
    method: str
    #: The method's name as pages show it.
    title: str
    #: The method whose network is built. It differs from `method` for a control that is another method, untrained.
    network_method: str = Field(alias="network")
    role: Role
    params: dict[str, Any]
    probe: ProbeTraits = ProbeTraits()
    #: The parameters in which this run differs from its method's base setting.
    overrides: dict[str, Any] = Field(default={}, alias="point")
    #: The key of its arm: the runs that differ only in seed and fold.
    arm: str
    #: Shared by the runs that probe the same trained network.
    network_key: str = Field(alias="training")
    #: Shared by the runs whose trainings differ only in length, so that each can go on from a shorter one. It is empty
    #: for a run that must train by itself.
    trajectory_key: str = ""
    #: The arm of each of its controls, by the control's method.
    control_arms: dict[str, str] = Field(default={}, alias="controls")
    seed: int
    #: Whether `--until-decided` added that seed.
    has_added_seed: bool = False
    fold: int = 0
    #: Its number within a search, if it is one of a search's trials.
    trial: int | None = None
    #: The number of optimiser steps to train for.
    budget: int = 0
    #: The batches in each of those steps.
    accumulate: int = 1
    #: The steps before a cooldown, or all if it has none. A run with the same `trajectory_key` can go on from there.
    stable_steps: int = 0
    #: What its method is told as `steps`: its budget, or a control's method's. Before format 4 it was told nothing.
    told_steps: int = 0
    #: For a control that is not trained: the number of batches that its batch norm sees, with the weights frozen.
    batch_norm_steps: int = Field(default=0, alias="still_steps")
    #: The steps that schedules and early stopping count as a pass. With 0, that is a pass over the run's own data.
    steps_per_pass: int = Field(default=0, alias="review_steps")
    #: The figures of `--figures` that it must store data for.
    extra_figures: list[str] = Field(default=[], alias="extras")
    #: The steps after which a sample of its embeddings is stored.
    snapshot_steps: list[int] = Field(default=[], alias="snapshots")
    #: The steps after which it is scored on the validation people, for a curve.
    validation_steps: list[int] = []
    #: The metric that a search optimises.
    metric: str = "macro_f1"
    #: A search's rungs: the steps after which it probes the network, and may prune the run.
    rung_steps: list[int] = []
    #: The most people of a group whom a rung's score rests on. None is everyone.
    rung_people: int | None = None
    #: Whether a search drew its setting without regard to other trials' scores.
    drawn_at_random: bool = False
    #: By rung step, the validation score that it needs to go on. It is empty if Optuna's pruner decides.
    prune_below: dict[int, float] = {}
    #: Whether it is also probed under the other `probe_scaling`.
    tries_other_scaling: bool = False
    #: The parameters of the hand features that its embedding is also probed with, if it is.
    hand_feature_params: dict[str, Any] | None = Field(default=None, alias="hand_features")

    @property
    def used_params(self) -> dict[str, Any]:
        """Its parameters, without those of training if it is a control that does not train."""
        if self.method != "random-start":
            return self.params
        used = {*UNTRAINED_PARAMS, *self.overrides}
        return {name: value for name, value in self.params.items() if name in used or name.startswith("probe_")}

    @property
    def network_params(self) -> dict[str, Any]:
        """The parameters that its network is built with."""
        return self.params | {"steps": self.told_steps} if self.told_steps else self.params

    @property
    def score_name(self) -> str:
        """The name of its metric's score, of which more is better."""
        return self.metric.replace(MAE, "_error_removed")

    @property
    def pauses_for_figures(self) -> bool:
        """Whether a figure needs its network while that trains, so that no stored one can serve."""
        return bool(self.snapshot_steps or self.validation_steps)

    @property
    def label(self) -> str:
        """The method's title, followed by the parameters that differ from its base setting."""
        return " ".join([self.title, *format_params(self.overrides)])

    @property
    def short_label(self) -> str:
        """A label that is short enough for a sentence."""
        if self.role == "confirmation" and len(self.overrides) > 1:
            return f"tuned {self.title}"
        return self.label

    @property
    def deterministic(self) -> bool:
        """Whether every seed would give the same result."""
        return self.probe.deterministic and self.params.get("label_fraction", 1) == 1 and self.method in FEATURE_METHODS

    @property
    def scales_by_night(self) -> bool:
        """Whether its embedding is standardised within each night before it is probed."""
        return self.probe.frozen and self.params.get("probe_scaling") == "night"


class RunResult(FrozenModel):
    """What a run has produced so far."""

    status: Status = "waiting"
    #: Why it failed or was pruned, or a remark on a finished run.
    message: str = ""
    #: Whether an error, and not its setting, may have caused its failure. Resuming the study then tries it again.
    retry: bool = False
    #: Its id in MLflow.
    run_id: str = ""
    code_version: str = ""
    #: The study that trained its network, if that was not done again.
    reused_from: str = ""
    steps: int = 0
    #: The epochs that it trained on, with their repeats.
    epochs_seen: int = 0
    #: The people and the different epochs that it was given, and those that its steps drew. 0 is not known.
    subjects_given: int = 0
    epochs_given: int = 0
    subjects_seen: int = 0
    unique_epochs: int = 0
    #: The steps in which it would draw on every person, and on every epoch.
    steps_for_all_subjects: int = 0
    steps_for_all_epochs: int = 0
    #: The number of its encoder's weights, and the floating-point operations of its training.
    parameters: int = 0
    flops: float = 0
    train_s: float = 0
    #: The part of `train_s` that was spent waiting for batches.
    wait_s: float = 0
    #: Its share of the time that its job took beyond training.
    probe_s: float = 0
    device: str = ""
    precision: str = ""
    #: By step, the mean training loss since the step before it in this dict.
    loss: dict[int, float] = {}
    #: By name and step: `lr` and `grad_norm` in that step, and the mean since the last of what its method logged.
    curves: dict[str, dict[int, float]] = {}
    #: By step of `loss` and `curves`, when it ended, in seconds since 1970.
    times: dict[int, float] = {}
    #: By name and step, what each worker used of its CPU, memory and GPU.
    usage: dict[str, dict[int, float]] = {}
    #: By step, the validation score at each rung of a search.
    rung_scores: dict[int, float] = Field(default={}, alias="rungs")
    labelled_epochs: int = 0
    labelled_people: int = 0
    #: The commonest stage among its training labels.
    majority_stage: int = Field(default=0, alias="majority")
    outcomes: Outcomes = {}
    nights: NightSummaries | None = None
    #: Whether its stored probe gives what the fitted one did. One of the user's may not.
    can_be_restored: bool = True
    #: While it waits for its probe: the folder with its network's features, and their size.
    features: str = ""
    feature_bytes: int = 0
    #: Measures of what the embedding holds besides the stage, such as its effective rank.
    diagnostics: dict[str, float] = Field(default={}, alias="embedding")

    @property
    def ended(self) -> bool:
        """Whether it has finished, been pruned or failed."""
        return self.status in ("finished", "pruned", "failed")

    @property
    def at_rung(self) -> bool:
        """Whether a search has just probed it, and it waits to hear whether it is pruned."""
        return self.status == "running" and self.steps in self.rung_scores

    @property
    def failed_by_setting(self) -> bool:
        """Whether it diverged or collapsed. That counts as a result, since the same seed would do so again."""
        return self.status == "failed" and not self.retry

    def scores(self, metric: str, group: str) -> Scores | TargetScores | None:
        """Returns what a metric is computed from, for the `validation` or `test` people or another cohort's."""
        return self.outcomes.get(task_of(metric), {}).get(group)

    def staging(self, group: str, task: str = STAGING) -> Scores | None:
        """Returns how a group's people were staged, if they were."""
        scores = self.outcomes.get(task, {}).get(group)
        return scores if isinstance(scores, Scores) else None

    def score(self, metric: str, group: str) -> float:
        """Returns a group's score, of which more is better, or NaN if there is none."""
        scores = self.scores(metric, group)
        if isinstance(scores, Scores):
            return float(METRICS[metric](scores.pooled()))
        return scores.score() if scores else math.nan

    def _outcome_metrics(self) -> Iterator[tuple[str, float]]:
        """Yields the scores of every outcome, with their names in `results.csv` and MLflow."""
        for task, by_group in self.outcomes.items():
            for group, scores in by_group.items():
                prefix = {"validation": "val", "test": "test"}.get(group, f"on_{group}")
                if isinstance(scores, TargetScores):
                    yield f"{prefix}_{task}", scores.value()
                    if scores.by_age_and_sex:
                        yield f"age_and_sex_{prefix}_{task}", scores.with_predictions(scores.by_age_and_sex).value()
                    continue
                values = scores.metrics()
                names = values if task == STAGING and group in ("validation", "test") else OVERALL_METRICS
                prefix = prefix if task == STAGING else f"{task}_{prefix}"
                yield from ((f"{prefix}_{logged_name(name)}", values[name]) for name in names)

    def metrics(self) -> dict[str, float]:
        """Returns every finite number that the run has produced, by its name in `results.csv` and MLflow."""
        metrics = {"steps": self.steps, **self.diagnostics}
        sizes = ("parameters", "epochs_seen", "unique_epochs", "subjects_seen", "flops")
        metrics |= {name: getattr(self, name) for name in sizes if getattr(self, name)}
        if self.train_s:
            metrics["epochs_per_second"] = self.epochs_seen / self.train_s
            metrics["train_s"] = self.train_s
            metrics["data_wait_share"] = self.wait_s / self.train_s
        metrics |= self._outcome_metrics()
        if self.nights:
            metrics["test_calibration_error"] = calibration_error(np.array(self.nights.reliability))
        return {name: value for name, value in metrics.items() if np.isfinite(value)}


class Run(RunResult, RunSpec):
    """A run's specification together with its result."""

    @classmethod
    def of(cls, spec: RunSpec, result: RunResult | None = None) -> "Run":
        """Joins a specification and a result. Without a result, the run is waiting."""
        result = result or RunResult()
        fields = {name: getattr(spec, name) for name in RunSpec.model_fields}
        fields |= {name: getattr(result, name) for name in RunResult.model_fields}
        return cls.model_construct(**fields)

    @property
    def series(self) -> dict[str, dict[int, float]]:
        """By name, each value that was recorded over its training, by step."""
        usage = {f"system/{name}": by_step for name, by_step in self.usage.items()}
        return {"loss": self.loss, **self.curves, f"pruning_val_{self.score_name}": self.rung_scores, **usage}

    @property
    def nearly_collapsed(self) -> bool:
        """Whether training left its embedding with little more than one direction."""
        return bool(self.budget) and self.diagnostics.get("effective_rank", math.inf) < LOW_RANK

    @property
    def has_validation_score(self) -> bool:
        """Whether it has been scored on the validation people, by the metric that a search would optimise."""
        return self.scores(self.metric, "validation") is not None

    def validation_score(self, metric: str | None = None) -> float:
        """Returns the score on the validation people. It is at least −1, and −1 if there is none, to rank last."""
        return float(np.fmax(self.score(metric or self.metric, "validation"), -1))
