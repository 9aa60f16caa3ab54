"""Defines a plan, which says what runs a study is to make. It does not make them."""

import math
from collections.abc import Callable, Iterable, Iterator, Mapping
from dataclasses import replace
from itertools import product
from typing import Any, ClassVar

from reports.metadata import SearchRange
from reports.page.phrases import SIZE_NAMES
from reports.runs import Role, Run, RunSpec
from reports.statistics.data_drawn import DATA_AXES, round_up
from reports.statistics.sequential_testing import look_schedule
from reports.statistics.study_results import Questions
from study.common.errors import StudyError
from study.plans import migrations
from study.plans.batch_order import DataDrawn
from study.plans.channels import channel_indices, chosen_channels
from study.plans.config import StudyConfig
from study.plans.controls import ControlFactory, with_further_probes
from study.plans.data import StudyData
from study.plans.run_factory import RunFactory
from study.plans.settings import Settings, all_combinations, check_run_count
from study.plans.space import ParameterSpace, make_spaces

#: A plan warns if its run with the most data will draw less than this share of it.
WARN_BELOW_SHARE = 0.95


def unique_runs(specs: Iterable[RunSpec]) -> list[RunSpec]:
    """Returns one run for each key, with the controls last. A run that is both a trial and a control stays a trial."""
    by_key: dict[str, RunSpec] = {}
    for spec in sorted(specs, key=lambda spec: spec.role == "control"):
        by_key.setdefault(spec.key, spec)
    return list(by_key.values())


def longest_trainings(specs: Iterable[RunSpec]) -> list[RunSpec]:
    """Returns one run for each training that these runs take. Of runs that go on from each other, it is the longest."""
    shortest_first = sorted((spec for spec in specs if spec.budget), key=lambda spec: spec.budget)
    return list({spec.trajectory_key or spec.network_key: spec for spec in shortest_first}.values())


def steps_to_train(specs: Iterable[RunSpec]) -> dict[str, int]:
    """Returns, by network key, the steps that each training takes if it goes on from a shorter one where it can."""
    steps: dict[str, int] = {}
    reached: dict[str, int] = {}
    for spec in sorted(specs, key=lambda spec: spec.budget):
        if spec.network_key not in steps:
            steps[spec.network_key] = spec.budget - reached.get(spec.trajectory_key, 0)
        if spec.trajectory_key:
            reached[spec.trajectory_key] = spec.stable_steps
    return steps


class Plan(Questions):
    """Says which runs a study makes, which questions they answer, and which sections show them.

    A plan that knows its runs in advance writes `settings`. A search overrides the methods that do nothing here.

    Raises:
        StudyError: If the study's settings do not suit its data.
    """

    #: Whether it has no question to ask of a single setting, or without validation people.
    needs_several_settings: ClassVar[bool] = True
    needs_validation: ClassVar[bool] = False
    #: Whether it asks for the effects of parameters, which are measured on the validation people.
    measures_effects: ClassVar[bool] = False
    #: Whether only the base setting is compared with the controls, and so needs the further probes.
    reports_base_setting: ClassVar[bool] = False
    #: Whether training from scratch is among the controls.
    compares_with_scratch: ClassVar[bool] = False
    #: Replaces the methods' own defaults, so that its comparisons are fair.
    method_defaults: ClassVar[dict[str, Any]] = {}

    def __init__(self, config: StudyConfig, data: StudyData) -> None:
        self.config = config
        self.data = data = replace(
            data,
            knows_kinds=migrations.knows_channel_kinds(config.format_version),
            is_read_in_parts=migrations.reads_recordings_in_parts(config.format_version),
        )
        self.fill_defaults()
        if config.until_decided:
            config.looks_at = sorted({*config.looks_at, *look_schedule(config.seeds, config.until_decided)})
        self.spaces = make_spaces(config, data.trains_on_simulated)
        self.factory = RunFactory(config, data)
        self._controls = ControlFactory(self.factory)
        #: By method, each varied parameter and whether its axis is logarithmic.
        self.axes: dict[str, dict[str, bool]] = {}
        #: Warnings for the reader about the weights that it starts from.
        self.notes: list[str] = []
        #: By method, its settings if they are known in advance.
        self.settings_by_method: dict[str, list[dict[str, Any]]] = {}
        #: The runs that are known before any has ended.
        self.initial_runs = self._make_initial_runs()
        #: The runs that `--until-decided` has added.
        self.added_runs: list[RunSpec] = []

    @classmethod
    def check(cls, config: StudyConfig) -> None:
        """Raises ValueError for a flag that this plan does not take."""
        if config.trials:
            raise ValueError(f"--trials is for the search plan; the {config.plan} plan takes --vary and --seeds")
        if config.sampler or config.pruner:
            raise ValueError(f"--sampler and --pruner are for the search plan, and this is the {config.plan} plan")

    def fill_defaults(self) -> None:
        """Sets those defaults of the config that depend on the data, in place."""

    def settings(self, space: ParameterSpace) -> Settings:
        """Returns the settings to run for a method, each as its changes to the base setting."""
        raise NotImplementedError

    def runs_of_setting(
        self, space: ParameterSpace, changes: dict[str, Any], role: Role, seeds: int | None = None
    ) -> list[RunSpec]:
        """Returns the runs of one setting on every seed and fold, each followed by its controls.

        Args:
            space: The method and its base setting.
            changes: The parameters that are changed from the base setting.
            role: What the runs are for. A confirmation's seeds start after the one that the search's trials use.
            seeds: The number of seeds, if it is not the study's.
        """
        follows_search = role == "confirmation" or (self.config.source and self.config.source.skips_first_seed)
        first_seed = self.config.seed + 1 if follows_search else self.config.seed
        specs = []
        for seed in range(first_seed, first_seed + (seeds or self.config.seeds)):
            for fold in range(len(self.data.splits)):
                spec = self.factory.make(space, changes, role, seed, fold)
                controls = self._controls.controls_of(space, spec)
                spec = spec.replace(control_arms={name: control.arm for name, control in controls.items()})
                specs.append(with_further_probes(spec, controls) if self.may_represent(space, spec) else spec)
                specs += [with_further_probes(control, controls) for control in controls.values()]
        return specs

    def may_represent(self, space: ParameterSpace, spec: RunSpec) -> bool:
        """Returns whether a run's setting may be the `representative_arm`. Only such runs get the further probes."""
        return not self.reports_base_setting or spec.overrides.keys() <= space.tuned.keys()

    def _check_hours_differ(self, settings: list[dict[str, Any]]) -> None:
        """Raises StudyError if two of the settings' values of `pretext_hours` both mean all the data."""
        levels = {changes["pretext_hours"] for changes in settings if "pretext_hours" in changes}
        if len(levels) < 2:
            return
        most = max(self.data.hours_by_pretext_person().values(), default=0)
        if sum(hours in (None, "all") or hours >= most for hours in levels) > 1:
            raise StudyError(
                f"pretext_hours counts the hours from each person, and nobody has more than {most:.3g}. "
                "So several of its values here would give the same data. Give smaller ones."
            )

    def _make_initial_runs(self) -> list[RunSpec]:
        """Returns every run of the plan, and fills in `axes`. Raises StudyError if there are too many or too few."""
        config = self.config
        self.settings_by_method = {space.name: self.settings(space) for space in self.spaces}
        settings_by_method = list(self.settings_by_method.values())
        candidates_by_method = [all_combinations(space.tuned) for space in self.spaces]
        pairs = zip(settings_by_method, candidates_by_method, strict=True)
        setting_count = sum(len(settings) * len(candidates) for settings, candidates in pairs)
        check_run_count(setting_count * config.seeds * len(self.data.splits))
        if self.needs_several_settings and max(map(len, settings_by_method)) < 2:
            raise StudyError(f"the {config.plan} plan has nothing to vary here; give --vary, or use --plan grid.")
        specs = []
        for space, settings, candidates in zip(self.spaces, settings_by_method, candidates_by_method, strict=True):
            self._check_hours_differ(settings)
            of_method = []
            for changes, candidate in product(settings, candidates):
                of_method += self.runs_of_setting(space, changes | candidate, "trial")
            self.axes[space.name] = {}
            for name in dict.fromkeys(name for changes in settings for name in changes):
                values = [spec.params[name] for spec in of_method if spec.role == "trial"]
                self.axes[space.name][name] = space.suits_log_axis(name, values)
            specs += of_method
        return unique_runs(specs)

    @property
    def named_code(self) -> list[str]:
        """The names of its methods, and of their encoders and probes."""
        listed = [name for space in self.spaces for key in ("encoder", "probe") for name in space.listed_values(key)]
        return [*self.config.methods, *listed]

    def known_runs(self, stored: Mapping[str, Run]) -> list[RunSpec]:
        """Returns every run whose setting is known by now, ended or not. `stored` has the study's runs by key."""
        return self.initial_runs + self.added_runs

    def add_seeds(self, stored: Mapping[str, Run], arms: set[str], seeds: int) -> None:
        """Adds the runs that bring the settings with these arm keys, and no others, to so many seeds."""
        known = {spec.key: spec for spec in self.known_runs(stored)}
        spaces = {space.name: space for space in self.spaces}
        repeatable = [spec for spec in known.values() if spec.role != "control" and spec.trial is None]
        specs = []
        for spec in {spec.arm: spec for spec in repeatable if spec.arm in arms}.values():
            specs += self.runs_of_setting(spaces[spec.method], spec.overrides, spec.role, seeds)
        added = [spec for spec in unique_runs(specs) if spec.arm in arms and spec.key not in known]
        self.added_runs += [spec.replace(has_added_seed=True) for spec in added]
        check_run_count(len(known) + len(self.added_runs))

    def check_equal_labels(self) -> None:
        """Raises StudyError if a method would be said to have few labels, after pretraining on all of this cohort's."""
        data = self.data
        train_people = {person for split in data.splits for person in split.train}
        if all(
            cohort.fingerprint != data.cohort.fingerprint and train_people.isdisjoint(cohort.subjects)
            for cohort in data.source_cohorts[1:]
        ):
            return
        for space in self.spaces:
            fewer_labels = space.base["label_fraction"] < 1 or "label_fraction" in self.axes[space.name]
            if space.method.reads_labels and fewer_labels:
                raise StudyError(
                    f"{space.name} pretrains on every label of the pretext group, so its score with a share of the "
                    "labels would be false. Use `supervised`, which trains on that share alone, or pretrain on another "
                    "cohort with --pretext-data."
                )

    def warnings(self) -> Iterator[str]:
        """Yields what a reader should know about the plan's own settings."""
        return iter(())

    def _varying_data(self) -> list[ParameterSpace]:
        """Returns the methods whose amount of pretraining data is varied."""
        return [space for space in self.spaces if self.axes[space.name].keys() & DATA_AXES]

    def too_few_steps(self) -> Iterator[str]:
        """Yields a warning for each amount of data that is varied, if the run with the most ends before drawing it."""
        for space in self._varying_data():
            runs = [spec for spec in self.initial_runs if spec.method == space.name and spec.role != "control"]
            counted: dict[str, DataDrawn] = {}
            for name in sorted(self.axes[space.name].keys() & DATA_AXES, reverse=True):
                amounts = [name, *(DATA_AXES.keys() - {name})]
                most = max(runs, key=lambda spec: (*(spec.params[one] or math.inf for one in amounts), spec.budget))
                if most.budget and most.key not in counted:
                    order = self.factory.batch_order(space, most)
                    if most.budget * most.accumulate >= order.steps_per_pass:
                        break
                    counted[most.key] = order.data_drawn(most.budget, most.accumulate)
                given, seen, needed = (getattr(counted.get(most.key), field, 0) for field in DATA_AXES[name])
                if most.budget < needed and seen < WARN_BELOW_SHARE * given:
                    yield (
                        f"{space.title}: whether more {SIZE_NAMES[name]} help takes about {round_up(needed):,} steps "
                        f"to tell. In {most.budget:,}, a run draws on only {seen:,} of its {given:,} "
                        f"{'people' if name == 'pretext_subjects' else 'epochs'}, so there may be no verdict. "
                        f"Give --steps {round_up(needed)}."
                    )

    def with_data_counted(self, runs: Iterable[Run]) -> Iterator[Run]:
        """Yields those runs of an earlier release that a question about data needs, with what they drew counted."""
        spaces = {space.name: space for space in self._varying_data()}
        for run in runs:
            if run.status == "finished" and run.steps and run.method in spaces and not run.steps_for_all_epochs:
                yield run.replace(
                    **self.factory.batch_order(spaces[run.method], run).data_drawn(run.steps, run.accumulate)._asdict()
                )

    def newly_known_runs(self, stored: Mapping[str, Run]) -> list[RunSpec]:
        """Returns the runs whose settings have become known since this or `known_runs` was last called."""
        return []

    def channels_read(self) -> list[int]:
        """Returns the positions in the shards of the channels that any of the study's runs may read."""
        choices = {
            chosen_channels(space.method.Params, {"channels": value})
            for space in self.spaces
            for value in space.listed_values("channels")
        }
        return sorted({index for choice in choices for index in channel_indices(self.data.signal, choice)})

    def future_budgets(self) -> list[int]:
        """Returns the likely steps of each run that is still to come, but whose setting is not known yet."""
        return []

    def ask(self, suits: Callable[[RunSpec], bool]) -> list[RunSpec]:
        """Returns a new search trial for a free worker, of a method whose runs suit that worker."""
        return []

    def tell(self, run: Run) -> bool:
        """Takes note of a run that has advanced or ended. Returns whether it is to be pruned."""
        return False

    def store_trials(self) -> None:
        """Puts a finished search's trials into the config, so that they can be made again."""

    def ranges(self) -> dict[str, dict[str, SearchRange]]:
        """Returns, by method and parameter, the ranges that are searched."""
        return {}
