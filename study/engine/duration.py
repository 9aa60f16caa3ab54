"""Estimates how long a study will take, from a few timed steps of each of its networks."""

import json
import math
from typing import Any

from methods.params import ShapesNetwork, find_marker
from methods.registry import method_class
from reports.page.phrases import count_noun
from reports.runs import RunSpec
from study.cluster.resources import Allocation
from study.engine.measurement import Measurement
from study.engine.packing import Setting
from study.plans.plan import Plan, longest_trainings
from study.plans.search import PRUNING
from study.probes.head import FineTuning
from study.probes.registry import make_probe
from study.training.batch_norm_stats import MAX_BATCHES

#: Starting Ray and its workers, and writing the report.
FIXED_S = 20
#: Fitting and scoring one probe, for each run and for each number in the embeddings that it is fitted on.
PROBE_S = 0.4
PROBE_S_PER_FEATURE = 4e-7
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
    return {network_kind(spec): (spec.network_method, spec.params) for spec in reversed(specs)}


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

    def _epochs(self, spec: RunSpec, *groups: str) -> int:
        """Returns the number of epochs that these groups of a run's split have."""
        split = self.plan.data.splits[spec.fold]
        people = [person for group in groups for person in getattr(split, group)]
        return sum(entry.epochs for entry in self.plan.data.cohort.recordings_of(people))

    def _final_epochs(self, spec: RunSpec) -> int:
        """Returns the number of epochs that a trained network embeds: of the split, the targets and other cohorts."""
        data = self.plan.data
        entries = data.recordings_to_embed([spec.fold])
        entries += [entry for other in data.other_cohorts for entry in other.recordings(data.has_stages)]
        return sum(entry.epochs for entry in entries)

    def _step_s(self, spec: RunSpec) -> float:
        """Returns the seconds of one training step on one worker."""
        return self.measurements[network_kind(spec)].example_s * spec.params.get("batch_size", 0)

    def _embedding_s(self, spec: RunSpec, *groups: str) -> float:
        """Returns the seconds of embedding these groups once."""
        return self.measurements[network_kind(spec)].embed_s * self._epochs(spec, *groups)

    def _probe_s(self, spec: RunSpec) -> float:
        """Returns the seconds of fitting and scoring one probe on a run's embeddings."""
        labelled = round(self._epochs(spec, "train") * spec.params["label_fraction"])
        probe = None if spec.probe.frozen else make_probe(spec.params, 1)
        if isinstance(probe, FineTuning):
            return probe.steps(labelled) * self._step_s(spec) + self._embedding_s(spec, "train", "validation", "test")
        return PROBE_S + PROBE_S_PER_FEATURE * labelled * self.measurements[network_kind(spec)].dimensions

    def _job_s(self, specs: list[RunSpec], steps: float) -> float:
        """Returns the seconds of work in training a network for so many steps, and probing it for each run."""
        spec = specs[0]
        seconds = (steps + FORWARD_SHARE * min(spec.batch_norm_steps, MAX_BATCHES)) * self._step_s(spec)
        seconds += len(spec.rung_steps) * (self._embedding_s(spec, "train", "validation") + self._probe_s(spec))
        seconds += self.measurements[network_kind(spec)].embed_s * self._final_epochs(spec)
        for run in specs:
            probes = 1 + sum(map(bool, (run.tries_other_scaling, run.hand_feature_params)))
            seconds += probes * self._probe_s(run)
        return seconds

    def _search_trials_s(self) -> list[float]:
        """Returns the seconds of each run that a search has yet to choose. It is taken to be like the base setting."""
        base_runs = {spec.method: spec for spec in self.plan.initial_runs if spec.role == "confirmation"}.values()
        if not base_runs:
            return []
        seconds = []
        for spec in base_runs:
            rung_steps = PRUNING[self.plan.config.pruner_name].steps(spec.budget)
            share = PRUNED_SHARE if rung_steps else 1
            reached = rung_steps[: math.ceil(share * len(rung_steps))]
            seconds.append(self._job_s([spec.replace(rung_steps=reached)], share * spec.budget))
        return [sum(seconds) / len(seconds)] * len(self.plan.future_budgets())

    def total_s(self, specs: list[RunSpec], reused: set[str]) -> float:
        """Returns the seconds until these runs and a search's later ones have ended.

        Args:
            specs: The runs that are known and have not ended.
            reused: The keys of the networks that need no training.
        """
        jobs: dict[str, list[RunSpec]] = {}
        for spec in specs:
            jobs.setdefault(spec.network_key, []).append(spec)
        to_train = {spec.network_key for spec in longest_trainings(specs)} - reused
        seconds = [self._job_s(job, job[0].budget if key in to_train else 0) for key, job in jobs.items()]
        seconds += self._search_trials_s()
        workers = self.allocation.workers
        return FIXED_S + max(sum(seconds) / (self.allocation.parallel * workers), max(seconds, default=0) / workers)
