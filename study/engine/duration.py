"""Estimates how long a study will take, from a few timed steps of each of its networks."""

import json
import math
from typing import Any

import numpy as np

from methods.params import ShapesNetwork, find_marker
from methods.registry import method_class
from reports.page.phrases import count_noun
from reports.runs import FEATURE_METHODS, Run, RunSpec
from study.cluster.resources import Allocation
from study.engine.measurement import Measurement
from study.engine.packing import Setting
from study.engine.run_queue import Kind, kind_of
from study.evaluation.staging import GROUPS
from study.plans.plan import Plan, steps_to_train
from study.plans.search import PRUNING
from study.probes.head import FineTuning
from study.probes.registry import make_probe
from study.training.batch_norm_stats import MAX_BATCHES

#: Starting Ray and its workers, and writing the report.
FIXED_S = 20
#: What a run's evaluation takes besides its probes: loading, diagnostics and storing.
EVALUATION_S = 0.4
#: How many cores a GPU is worth to a probe that uses one. It has not been measured.
CORES_PER_GPU = 50
#: A target's cross-validations, for each person and each squared feature.
TARGET_S = 5e-9
#: The share of their steps that a search's trials take when it prunes them. See docs/speed.md.
PRUNED_SHARE = 0.6
#: The share of a training step that its forward pass takes.
FORWARD_SHARE = 0.5


def _network_params(spec: RunSpec) -> dict[str, Any]:
    """Returns the parameters that shape a run's network."""
    params = method_class(spec.network_method).Params
    names = [name for name in params.model_fields if find_marker(params, name, ShapesNetwork)]
    return {name: spec.params[name] for name in names if name in spec.params}


def network_kind(spec: RunSpec) -> str:
    """Returns a key that runs share if an example costs them the same."""
    return json.dumps([spec.network_method, _network_params(spec)], default=str)


def settings_to_time(specs: list[RunSpec]) -> dict[str, Setting]:
    """Returns one setting for each kind of network among these runs."""
    return {network_kind(spec): (spec.network_method, spec.network_params) for spec in reversed(specs)}


def round_duration(seconds: float) -> str:
    """Returns an estimated duration in whole minutes, hours or days."""
    minutes = max(1, round(seconds / 60))
    if minutes < 120:
        return count_noun(minutes, "minute")
    if minutes < 72 * 60:
        return count_noun(round(minutes / 60), "hour")
    return count_noun(round(minutes / 60 / 24), "day")


class DurationEstimate:
    """Adds up the seconds of a study's jobs. `measurements` has the cost of each kind of network."""

    def __init__(self, plan: Plan, allocation: Allocation, measurements: dict[str, Measurement]) -> None:
        self.plan = plan
        self.allocation = allocation
        self.measurements = measurements
        #: The probes that do not say what they cost.
        self.unpriced: set[str] = set()
        self._epochs_by_fold = [self._count_epochs(fold) for fold in range(len(plan.data.splits))]

    def _count_epochs(self, fold: int) -> dict[str, int]:
        """Returns the epochs of each group of a fold, of the `other` cohorts, and `all` that a network embeds."""
        data = self.plan.data
        entries = {group: data.scored_recordings(fold, group) for group in GROUPS}
        entries["other"] = [entry for other in data.other_cohorts for entry in other.recordings(data.has_stages)]
        entries["all"] = data.recordings_to_embed([fold]) + entries["other"]
        return {name: sum(entry.epochs for entry in of_group) for name, of_group in entries.items()}

    def _epochs(self, spec: RunSpec, *groups: str) -> int:
        """Returns the number of epochs that these groups of a run's split have."""
        return sum(self._epochs_by_fold[spec.fold][group] for group in groups)

    def _step_s(self, spec: RunSpec) -> float:
        """Returns the seconds of one training step on one worker."""
        return self.measurements[network_kind(spec)].example_s * spec.params.get("batch_size", 0)

    def _embedding_s(self, spec: RunSpec, epochs: int) -> float:
        """Returns the seconds of embedding so many epochs."""
        return self.measurements[network_kind(spec)].embed_s * epochs

    def _probe_s(self, spec: RunSpec, train: int, scored: int) -> float:
        """Returns the seconds of fitting a run's probe to the labels of `train` epochs, and of scoring others."""
        labelled = round(train * spec.params["label_fraction"])
        probe = make_probe(spec.params, self.measurements[network_kind(spec)].dimensions)
        if isinstance(probe, FineTuning):
            return probe.steps(labelled) * self._step_s(spec) + self._embedding_s(spec, train + scored)
        seconds = probe.seconds(labelled, scored)
        if seconds is None:
            self.unpriced.add(spec.params["probe"])
            return 0
        is_on_gpu = probe.uses_gpu and self.allocation.gpus and spec.network_method not in FEATURE_METHODS
        return seconds / CORES_PER_GPU if is_on_gpu else seconds

    def _rung_s(self, spec: RunSpec) -> float:
        """Returns the seconds of one early score, which rests on at most `rung_people` of each group."""
        split = self.plan.data.splits[spec.fold]
        train, validation = (
            round(
                self._epochs(spec, group) * min(1, (spec.rung_people or math.inf) / max(1, len(getattr(split, group))))
            )
            for group in ("train", "validation")
        )
        return self._embedding_s(spec, train + validation) + EVALUATION_S + self._probe_s(spec, train, validation)

    def _evaluation_s(self, spec: RunSpec) -> float:
        """Returns the seconds of a run's probes: its own, its further ones, and those of the targets."""
        data = self.plan.data
        dimensions = self.measurements[network_kind(spec)].dimensions
        seconds = EVALUATION_S + TARGET_S * sum(len(target.values) for target in data.targets) * dimensions**2
        if data.has_stages:
            train = self._epochs(spec, "train")
            seconds += self._probe_s(spec, train, self._epochs(spec, "validation", "test", "other"))
            for _ in filter(None, (spec.tries_other_scaling, spec.hand_feature_params)):
                seconds += EVALUATION_S + self._probe_s(spec, train, self._epochs(spec, "test"))
        return seconds

    def _job_s(self, specs: list[RunSpec], steps: float) -> tuple[float, float]:
        """Returns the seconds for which a job holds a trial's place, and those that it then takes on spare CPUs."""
        spec = specs[0]
        network_s = (steps + FORWARD_SHARE * min(spec.batch_norm_steps, MAX_BATCHES)) * self._step_s(spec)
        if spec.rung_steps:
            network_s += len(spec.rung_steps) * self._rung_s(spec)
        network_s += self._embedding_s(spec, self._epochs(spec, "all"))
        seconds = [(spec.network_method not in FEATURE_METHODS, network_s)]
        seconds += [
            (kind_of([Run.of(run).replace(features="stored")]) is Kind.GPU_PROBE, self._evaluation_s(run))
            for run in specs
        ]
        apart_s = sum(one for on_gpu, one in seconds if not on_gpu) if self.allocation.gpus else 0
        return sum(one for _, one in seconds) - apart_s, apart_s

    def _search_trials_s(self) -> list[tuple[float, float]]:
        """Returns the seconds of each run that a search has yet to choose. It is taken to be like the base setting."""
        base_runs = {spec.method: spec for spec in self.plan.initial_runs if spec.role == "confirmation"}.values()
        if not base_runs:
            return []
        seconds = []
        for spec in base_runs:
            rung_steps = PRUNING[self.plan.config.pruner_name].steps(spec.budget)
            share = PRUNED_SHARE if rung_steps else 1
            reached = rung_steps[: math.ceil(share * len(rung_steps))]
            seconds.append(self._job_s([spec.replace(rung_steps=reached)], share * spec.budget * spec.accumulate))
        in_trial_s, apart_s = np.mean(seconds, 0)
        return [(in_trial_s, apart_s)] * len(self.plan.future_budgets())

    def total_s(self, specs: list[RunSpec], reused: set[str]) -> float:
        """Returns the seconds until these runs and a search's later ones have ended.

        Args:
            specs: The runs that are known and have not ended.
            reused: The keys of the networks that need no training.
        """
        jobs: dict[str, list[RunSpec]] = {}
        for spec in specs:
            jobs.setdefault(spec.network_key, []).append(spec)
        steps = steps_to_train(spec for spec in specs if spec.network_key not in reused)
        seconds = [self._job_s(job, steps.get(key, 0) * job[0].accumulate) for key, job in jobs.items()]
        seconds += self._search_trials_s()
        allocation = self.allocation
        in_trials, apart = np.array([(0, 0), *seconds]).T
        in_trials /= allocation.workers
        by_trials = in_trials.sum() / allocation.parallel
        by_cpus = apart.sum() / (allocation.spare_cpus or allocation.parallel)
        return FIXED_S + float(max(by_trials, by_cpus, (in_trials + apart).max()))
