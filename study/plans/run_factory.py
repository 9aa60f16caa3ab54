"""Turns one setting into the specification of a run, and works out which runs share a trained network."""

import functools
import math
from collections.abc import Iterable, Iterator
from pathlib import PurePath
from typing import Any, NamedTuple

import numpy as np

from methods.base import Method
from methods.params import ALL_COHORTS, RANDOM
from methods.recipe import Recipe, follows_loss, is_in_recipe
from methods.samplers import Sampler
from reports.runs import Role, RunSpec
from study.common.errors import StudyError
from study.common.locations import digest
from study.ingest.cohorts.signal_warnings import check_judged
from study.plans import migrations
from study.plans.batch_order import DEFAULT_WINDOW_MIB, BatchOrder
from study.plans.budget_watch import BudgetWatch
from study.plans.channels import chosen_channels, select_channels
from study.plans.config import StudyConfig
from study.plans.data import StudyData
from study.plans.space import ParameterSpace
from study.probes.registry import method_params, probe_class, probe_traits, without_probe_params
from study.shards.manifest import RecordingEntry

#: The shares of a run's steps after which `--figures forming` samples its embeddings.
SNAPSHOT_SHARES = (0, 1 / 16, 1 / 4)
VALIDATION_POINTS = 10
#: Training waits for an early score. So that takes only so many people of a group, for stages or for a target.
RUNG_PEOPLE = 20
RUNG_PEOPLE_FOR_TARGET = 200


class _InstanceInfo(NamedTuple):
    """What can be read only from an instance of a method, and not from its class."""

    sampler: Sampler
    stops_early: bool
    #: Whether it has a scheduler that is stepped after each pass, and one that is stepped after each step.
    follows_loss: bool
    has_step_scheduler: bool
    reads_budget: bool
    #: With an optimiser or a scheduler of its own, the learning rates that those begin from.
    own_rates: tuple[object, ...]


def embeds_with_encoder_alone(method: type[Method]) -> bool:
    """Returns whether a method's embedding is its encoder's output and no more."""
    return method.embed is Method.embed and method.summarise is Method.summarise


def _title_of_weights(init: str) -> str:
    """Returns what pages call the weights that `init` names: by their file or study, with any prefix."""
    return f"Weights of {PurePath(init).name}"


def _scheduler_and_rates(method: Method) -> tuple[object, tuple[object, ...]]:
    """Returns a method's scheduler and `own_rates`. Raises ValueError if it ignores a recipe that was asked for."""
    kind = type(method)
    recipe = Recipe.of(method.params)
    if kind.optimizer is Method.optimizer and kind.scheduler is Method.scheduler and recipe.schedule != "plateau":
        return None, ()  # making an optimiser would import for seconds
    optimizer = method.optimizer()
    scheduler = method.scheduler(optimizer)
    betas = optimizer.param_groups[0].get("betas", (None, None))
    is_followed = {
        "optimizer": type(optimizer).__name__.lower() == recipe.optimizer,
        "beta2": betas[1] == recipe.beta2,
        "schedule": recipe.schedule != "plateau" or follows_loss(scheduler),
    }
    for name, value in recipe._asdict().items():
        is_changed = is_in_recipe(kind.Params, name) and value != kind.Params.model_fields[name].default
        if is_changed and not is_followed.get(name, True):
            raise ValueError(f"it makes its own optimiser or scheduler, which does not follow {name}={value}")
    rates = (group.get(key) for group in optimizer.param_groups for key in ("lr", "initial_lr", "max_lr"))
    return scheduler, tuple(rates)


def _example_counts(
    sampler: Sampler, rows_by_recording: Iterable[tuple[RecordingEntry, np.ndarray]], with_labels: bool
) -> Iterator[int]:
    """Yields the number of examples that a sampler draws in one pass over these rows of each recording."""
    rng = np.random.default_rng(0)
    for entry, rows in rows_by_recording:
        stages = entry.stages()[rows] if with_labels else np.full(len(rows), -1, np.int8)
        yield len(sampler.draw(entry.epoch_numbers()[rows], stages, rng).rows)


class RunFactory:
    """Makes the specifications of a study's runs."""

    def __init__(self, config: StudyConfig, data: StudyData) -> None:
        self.config = config
        self.data = data
        self._instance_infos: dict[str, _InstanceInfo] = {}
        self._example_counts: dict[tuple[object, ...], int] = {}
        self._giving_examples: set[object] = set()
        self._pretext_people = functools.cache(data.pretext_people)

    @functools.cached_property
    def rung_people(self) -> int | None:
        """The most people of a group whom an early score rests on, or None if that is everyone."""
        split = self.data.splits[0]
        target = self.data.target_of(self.config.metric)
        limit = RUNG_PEOPLE_FOR_TARGET if target else RUNG_PEOPLE
        most = len(self.data.outside_test(target, 0)) if target else max(len(split.train), len(split.validation))
        return limit if most > limit and migrations.samples_people_at_rungs(self.config.format_version) else None

    def instance_info(self, space: ParameterSpace, params: dict[str, Any]) -> _InstanceInfo:
        """Builds the method once, and returns what only that can show. Raises StudyError if it cannot be built."""
        amounts = dict.fromkeys(("pretext_subjects", "pretext_hours"))  # no method is built from these
        key = digest(space.name, without_probe_params(params) | amounts)
        if key not in self._instance_infos:
            try:
                signal = select_channels(self.data.signal, chosen_channels(space.method.Params, params))
                watch = BudgetWatch()
                method = space.method(watch.watched(method_params(space.method, space.network_params(params))), signal)
                scheduler, rates = _scheduler_and_rates(method) if method.trains() else (None, ())
                by_pass = follows_loss(scheduler)
                self._instance_infos[key] = _InstanceInfo(
                    method.sampler(),
                    bool(method.patience),
                    by_pass,
                    bool(scheduler) and not by_pass,
                    watch.was_read,
                    rates,
                )
            except Exception as error:  # a user's method can fail in any way
                raise StudyError(f"{space.name} cannot be built for this data: {error}.") from error
        return self._instance_infos[key]

    def _count_examples(
        self, sampler: Sampler, rows: Iterable[tuple[RecordingEntry, np.ndarray]], with_labels: bool, key: object
    ) -> int:
        """Returns how many examples a sampler draws from these rows in a pass. `key` names them, to count but once."""
        key = (repr(sampler), with_labels, key)
        if key not in self._example_counts:
            self._example_counts[key] = sum(_example_counts(sampler, rows, with_labels))
        return self._example_counts[key]

    def _count_in_group(self, sampler: Sampler, fold: int, group: str, with_labels: bool) -> int:
        """Returns how many examples a sampler draws in one pass over the `train` or the `pretext` group of a fold."""

        def whole_recordings() -> Iterator[tuple[RecordingEntry, np.ndarray]]:
            cohort = self.data.pretext_cohort if group == "pretext" else self.data.cohort
            for entry in cohort.recordings_of(getattr(self.data.splits[fold], group)):
                yield entry, np.arange(entry.epochs)

        return self._count_examples(sampler, whole_recordings(), with_labels, (fold, group))

    def _examples_per_pass(self, space: ParameterSpace, spec: RunSpec, sampler: Sampler) -> int:
        """Returns the number of examples in the pass by which a run's length is measured.

        Under `--passes` that is a pass over the run's own data. Otherwise it is over the whole group, so that less data
        does not also mean fewer steps.
        """
        data = self.data
        over_own_data = self.config.passes is not None
        if space.method.supervised:
            if over_own_data:
                return sum(int((stages >= 0).sum()) for stages in data.training_labels(spec).values())
            return self._count_in_group(sampler, spec.fold, "train", with_labels=True)
        wanted_people = spec.params["pretext_subjects"]
        pool = data.pretext_pool(spec.fold, spec.params["pretext_cohorts"])
        if not pool:
            raise StudyError(
                f"{space.name} has nobody to pretrain on: --groups or --split leave the pretext group empty."
            )
        if (wanted_people or 1) > len(pool):
            raise StudyError(
                f"{space.name} needs pretext_subjects={wanted_people}, but the pretext group has {len(pool)} people."
            )
        with_labels = space.method.reads_labels
        hours = spec.params["pretext_hours"]
        seed = spec.seed if wanted_people or hours else None
        cleaned = tuple(data.cleaned_channels(spec))
        if cleaned:
            check_judged(data.source_cohorts[1:])
        own_data = (spec.fold, spec.params["pretext_cohorts"], wanted_people, hours, seed, cleaned)
        if over_own_data:
            return self._count_examples(sampler, data.pretext_rows(spec), with_labels, own_data)
        if (hours or cleaned) and (repr(sampler), own_data) not in self._giving_examples:
            if not any(_example_counts(sampler, data.pretext_rows(spec), with_labels)):
                return 0
            self._giving_examples.add((repr(sampler), own_data))
        return self._count_in_group(sampler, spec.fold, "pretext", with_labels)

    def _budget(self, space: ParameterSpace, spec: RunSpec) -> int:
        """Returns the number of steps that a run trains for. Raises StudyError if it cannot train on this data."""
        params = spec.params
        sampler = self.instance_info(space, params).sampler
        workers = self.config.workers
        if params["batch_size"] % workers or params["batch_size"] < 2 * workers:
            raise StudyError(
                f"batch_size={params['batch_size']} cannot be shared by {workers} workers; "
                "make it a multiple of their number, with 2 or more for each."
            )
        if params["steps"] == 0:
            has_given_weights = space.listed_values("init") != [RANDOM]
            if not has_given_weights or not embeds_with_encoder_alone(space.method) or space.method.supervised:
                raise StudyError(
                    f"{space.name}: steps=0 trains nothing. To score given weights, run `sweep random --set init=FILE`."
                )
            return 0
        examples = self._examples_per_pass(space, spec, sampler)
        if not examples and space.method.reads_labels:
            raise StudyError(f"{space.name} learns from the pretext group's labels, and that group has none.")
        if not examples:
            cause = (
                "too little of them is clean" if self.data.cleaned_channels(spec) else "they are too short or broken"
            )
            raise StudyError(f"{space.name} can draw no {sampler} from these recordings: {cause}.")
        passes = self.config.passes or space.method.passes
        return params["steps"] or math.ceil(passes * examples / (params["batch_size"] * spec.accumulate))

    def _steps_per_pass(self, space: ParameterSpace, spec: RunSpec) -> int:
        """Returns the steps of a pass over the whole pretext group, if the run is to count its passes so; else 0.

        A learning-rate schedule or an early stop would otherwise come sooner only because the run has less data.
        """
        params = spec.params
        has_some_cohorts = params.get("pretext_cohorts", ALL_COHORTS) != ALL_COHORTS
        if self.config.passes or not (
            params.get("pretext_subjects") or params.get("pretext_hours") or has_some_cohorts
        ):
            return 0
        info = self.instance_info(space, params)
        everyone = self.data.splits[spec.fold].pretext
        # Stored keys count a method whose paper has a plateau schedule, even where that is switched off.
        has_default = is_in_recipe(space.method.Params, "schedule") and space.fields["schedule"].default == "plateau"
        has_scheduler = info.follows_loss or has_default or space.method.scheduler is not Method.scheduler
        has_less = params["pretext_subjects"] not in (None, len(everyone)) or params["pretext_hours"] is not None
        needed = (info.stops_early or has_scheduler) and (has_less or has_some_cohorts)
        if not migrations.uses_whole_group_pass_in_format(self.config.format_version, needed, params, has_scheduler):
            return 0
        examples = self._count_in_group(info.sampler, spec.fold, "pretext", space.method.reads_labels)
        return max(1, examples // (params["batch_size"] * spec.accumulate))

    def batch_order(self, space: ParameterSpace, spec: RunSpec) -> BatchOrder:
        """Returns the order in which a run that pretrains takes its examples."""
        params = spec.params
        return BatchOrder(
            self.data.as_seen_by(spec).pretext_recordings(spec),
            self.instance_info(space, params).sampler,
            params["batch_size"],
            spec.seed,
            self.config.window_mib or DEFAULT_WINDOW_MIB,
            params.get("recordings_per_batch"),
            self.data.is_read_in_parts,
        )

    def _network_key(self, space: ParameterSpace, spec: RunSpec) -> str:
        """Returns a hash that runs share if, and only if, they train the same network on the same people."""
        params = spec.params
        method = space.method
        training = without_probe_params(space.key_params(params))
        people: object = None
        if method.trains():
            training["steps"] = spec.budget
            cohorts = training.pop("pretext_cohorts", ALL_COHORTS)
            people = self._pretext_people(spec.fold, training.pop("pretext_subjects", None), spec.seed, cohorts)
        if spec.steps_per_pass:
            training["review_steps"] = spec.steps_per_pass
        # Early stopping reads the fold's validation people, whom another fold tests. Patience may be set in code.
        stops_early = self.instance_info(space, params).stops_early and len(self.data.splits) > 1
        if method.supervised or method.fit_epochs or params.get("patience") or stops_early:
            labels = method.supervised and (params["label_fraction"], params["label_unit"])
            people = (people, spec.fold, labels)
        return digest(space.name, training, people, spec.seed, spec.trial)

    def _trajectory_key(self, space: ParameterSpace, spec: RunSpec) -> str:
        """Returns a hash that runs share if a longer one passes through the end of a shorter one's stable part.

        It returns nothing for a run that must train by itself. A plateau schedule and early stopping depend on a run's
        length, and so does a method that reads it. A search's trials, and runs with snapshots, pause on the way.
        """
        if not spec.stable_steps or spec.trial is not None or spec.pauses_for_figures:
            return ""
        info = self.instance_info(space, spec.params)
        if info.stops_early or info.follows_loss or info.reads_budget:
            return ""
        return self._network_key(space, spec.replace(budget=0))

    def make(
        self, space: ParameterSpace, changes: dict[str, Any], role: Role, seed: int, fold: int, trial: int | None = None
    ) -> RunSpec:
        """Returns the specification of one run, without its controls.

        Args:
            space: The method and its base setting.
            changes: The parameters that are changed from the base setting.
            role: What the run is for.
            seed: Its seed.
            fold: The index of its split.
            trial: Its number, if it is one of a search's trials.

        Raises:
            StudyError: If the setting is not valid, or does not suit the data.
        """
        params = space.params_with(changes)
        probe = probe_class(params["probe"])
        try:
            probe.check_suits(space.method)
        except ValueError as error:
            raise StudyError(f"{space.name} {error}; give it another probe.") from error
        if not self.data.has_stages and (space.method.supervised or not probe.frozen or params["label_fraction"] < 1):
            raise StudyError(
                f"{space.name}: this setting learns from stage labels, and the cohort has too few hypnograms."
            )
        arm = digest(space.name, space.key_params(params))
        spec = RunSpec(
            key=digest(arm, seed, fold, trial),
            method=space.name,
            title=space.title,
            network_method=space.name,
            role=role,
            params=params,
            probe=probe_traits(params),
            overrides=space.overrides(params, changes),
            arm=arm,
            network_key="",
            seed=seed,
            fold=fold,
            trial=trial,
            metric=self.config.metric,
            extra_figures=list(self.config.figures) if role != "control" and trial is None else [],
        )
        if space.method.trains():
            recipe = space.recipe(params)
            spec = spec.replace(accumulate=recipe.accumulate)
            budget = self._budget(space, spec)
            spec = spec.replace(
                budget=budget,
                stable_steps=recipe.stable_steps(budget),
                told_steps=budget if migrations.tells_methods_their_budget(self.config.format_version) else 0,
                steps_per_pass=self._steps_per_pass(space, spec),
            )
        if not spec.budget and params.get("init", RANDOM) != RANDOM:
            spec = spec.replace(title=_title_of_weights(params["init"]))
        if "forming" in spec.extra_figures and spec.budget:
            steps = {max(1, round(share * spec.budget)) for share in SNAPSHOT_SHARES}
            spec = spec.replace(snapshot_steps=sorted(steps - {spec.budget}))
        if "validation" in spec.extra_figures and spec.budget:
            steps = {math.ceil(spec.budget * point / VALIDATION_POINTS) for point in range(1, VALIDATION_POINTS + 1)}
            spec = spec.replace(validation_steps=sorted(steps), rung_people=self.rung_people)
        return spec.replace(
            network_key=self._network_key(space, spec), trajectory_key=self._trajectory_key(space, spec)
        )
