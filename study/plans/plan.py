"""A plan says which runs to make, given those that have ended. It does not make them."""

from collections import Counter
from collections.abc import Iterable, Iterator, Mapping
from typing import Any

from methods.params import Explore, marker
from reports.runs import Run
from reports.statistics.choice import search_winner
from reports.statistics.sequel import look_schedule
from study.common.errors import StudyError
from study.plans.config import StudyConfig, demo_seed
from study.plans.data import StudyData
from study.plans.points import MAX_RUNS, PLANS, Points, too_many
from study.plans.runs import RunMaker
from study.plans.space import Axis, Space, make_spaces

TRIALS, SIMULATED_TRIALS = 30, 8
#: Five seeds give intervals half as wide as three do, for a third more time.
DEMO_SEEDS = 5


def _unique(runs: Iterable[Run]) -> list[Run]:
    """A run that two points share is made once, and as a trial rather than as a control."""
    found: dict[str, Run] = {}
    for run in sorted(runs, key=lambda run: run.role == "control"):
        found.setdefault(run.key, run)
    return list(found.values())


def _is_log(space: Space, name: str, values: list[Any]) -> bool:
    values = [value for value in values if value is not None]
    if not values or not all(isinstance(value, int | float) and value > 0 for value in values):
        return False
    declared = marker(space.method.Params, name, Explore)
    return bool(declared and declared.log) or max(values) >= 4 * min(values)


class Plan:
    """Every run is known in advance."""

    def __init__(self, config: StudyConfig, data: StudyData) -> None:
        self.config, self.data = config, data
        self.spaces = make_spaces(config, data.simulated)
        self.maker = RunMaker(config, data)
        self.lag_is_free = config.search_lag is None
        #: By method, each varied parameter and whether its axis is logarithmic.
        self.axes: dict[str, dict[str, bool]] = {}
        #: What a reader should know of its first weights.
        self.notes: list[str] = []
        self.initial = self._initial()
        #: What `--until-decided` has added.
        self.added: list[Run] = []

    def _initial(self) -> list[Run]:
        points: list[Points] = [PLANS[self.config.plan](space, self.data) for space in self.spaces]
        if (count := sum(map(len, points)) * self.config.seeds * len(self.data.splits)) > MAX_RUNS:
            raise too_many(count)
        if self.config.plan not in ("grid", "labels") and max(map(len, points)) < 2:
            raise StudyError(f"the {self.config.plan} plan has nothing to vary here; give --vary, or use --plan grid.")
        runs = []
        for space, own in zip(self.spaces, points, strict=True):
            made = [run for changes in own for run in self.maker.repeated(space, changes, "trial")]
            trials = [run for run in made if run.role == "trial"]
            names = dict.fromkeys(name for changes in own for name in changes)
            self.axes[space.name] = {name: _is_log(space, name, [run.params[name] for run in trials]) for name in names}
            runs += made
        return _unique(runs)

    @property
    def networks(self) -> list[str]:
        """The names of its methods and their encoders."""
        return [name for space in self.spaces for name in (space.name, *space.values("encoder"))]

    def wanted(self, stored: Mapping[str, Run]) -> list[Run]:
        """Every run that can be named now, ended or not."""
        return self.initial + self.added

    def add_seeds(self, stored: Mapping[str, Run], arms: set[str], seeds: int) -> None:
        """Brings these arms, and no others, to so many seeds."""
        named, spaces = {run.key: run for run in self.wanted(stored)}, {space.name: space for space in self.spaces}
        settings = {
            run.arm: run for run in named.values() if run.arm in arms and run.role != "control" and run.trial is None
        }
        made = (
            run
            for one in settings.values()
            for run in self.maker.repeated(spaces[one.method], one.point, one.role, seeds)
        )
        self.added += [run for run in _unique(made) if run.arm in arms and run.key not in named]
        if len(named) + len(self.added) > MAX_RUNS:
            raise too_many(len(named) + len(self.added))

    def follow_up(self, stored: Mapping[str, Run]) -> list[Run]:
        """The runs that can be named now, and could not when this or `wanted` was last called."""
        return []

    def unnamed(self) -> list[int]:
        """The steps of each run that is still to come but cannot be named yet. For a search, an estimate."""
        return []


class Search(Plan):
    """The base setting first, then Optuna's; at the end the winner and the base again, on fresh seeds."""

    def _initial(self) -> list[Run]:
        from study.plans import search

        config = self.config
        config.trials = config.trials or (SIMULATED_TRIALS if self.data.simulated else TRIALS)
        if config.trials * len(self.spaces) > MAX_RUNS:
            raise too_many(config.trials * len(self.spaces))
        self._ranges: dict[str, dict[str, Axis]] = {}
        self._trials: dict[str, list[Run]] = {}
        self._limits: dict[str, int] = {}
        #: By method, how many of its first trials have all ended.
        self._settled: Counter[str] = Counter()
        self._stored_trials: dict[tuple[str, int | None], Run] = {}
        self._confirmations: dict[str, list[Run]] = {}
        runs = []
        for space in self.spaces:
            ranges = self._ranges[space.name] = space.varied if config.vary else space.declared()
            self.axes[space.name] = {
                name: _is_log(space, name, axis) if isinstance(axis, list) else axis.log
                for name, axis in ranges.items()
            }
            for name, axis in ranges.items():  # what cannot be built is refused now, not in mid-search
                for value in axis if isinstance(axis, list) else (axis.low, axis.high):
                    if name in ("batch_size", "pretext_subjects", "encoder", "augmentations", "probe", "steps"):
                        self.maker.trial(space, {name: value}, 0)
            self._limits[space.name] = int(min(config.trials, search.size(space, ranges)))
            self._trials[space.name] = []
            runs += self.maker.repeated(space, {}, "confirmation")
        return _unique(runs)

    def _next_trial(self, space: Space, known: list[Run]) -> Run:
        from study.plans import search

        earlier, ranges = self._trials[space.name], self._ranges[space.name]
        rule = search.RULE
        for attempt in range(20):
            seed = self.config.seed + attempt * 2**31
            changes = search.suggest(space, ranges, [] if attempt else known, earlier, seed, rule) if earlier else {}
            try:
                run = self.maker.trial(space, changes, len(earlier))
                break
            except StudyError:  # a setting that this data cannot carry
                if attempt == 19:
                    raise
        if self.config.prune:
            run.prune_below = search.thresholds(run.budget, known, rule)
        return run

    def _advance(self, space: Space, stored: Mapping[str, Run]) -> Iterator[Run]:
        trials, name = self._trials[space.name], space.name
        while True:
            while self._settled[name] < len(trials) and stored.get((one := trials[self._settled[name]]).key, one).ended:
                self._settled[name] += 1
            known, earlier = (
                len(trials) + 1 - (self.config.search_lag or 1),
                self._stored_trials.get((name, len(trials))),
            )
            if len(trials) >= self._limits[name] or (not earlier and self._settled[name] < known):
                break
            trials.append(earlier or self._next_trial(space, [stored[run.key] for run in trials[: max(0, known)]]))
            yield trials[-1]
        if name not in self._confirmations and self._settled[name] == self._limits[name]:
            winner = search_winner([stored[run.key] for run in trials])
            self._confirmations[name] = self.maker.repeated(space, winner.point, "confirmation") if winner else []
            yield from self._confirmations[name]

    def follow_up(self, stored: Mapping[str, Run]) -> list[Run]:
        return _unique(run for space in self.spaces for run in self._advance(space, stored))

    def wanted(self, stored: Mapping[str, Run]) -> list[Run]:
        self._stored_trials = {(run.method, run.trial): run for run in stored.values()}
        self.follow_up(stored)
        # The base setting's confirmation waits on nothing, so it fills the gaps while trials wait on each other.
        groups = [*self._trials.values(), *self._confirmations.values(), self.initial, self.added]
        return _unique(run for group in groups for run in group)

    def unnamed(self) -> list[int]:
        steps = []
        for space in self.spaces:
            count = self._limits[space.name] - len(self._trials[space.name])
            if space.name not in self._confirmations and self._limits[space.name] > 1:
                count += self.config.seeds
            steps += [next(run.budget for run in self.initial if run.method == space.name)] * count
        return steps


def make_plan(config: StudyConfig, data: StudyData) -> Plan:
    if config.plan == "scale" and any("patience" in space.names for space in make_spaces(config, data.simulated)):
        config.set.setdefault("patience", 0)  # stopping early would give the sizes unequal steps
    if config.plan == "labels" and len(data.splits[0].train) < 4:
        config.set.setdefault("label_unit", "epoch")
    if config.plan == "search" and demo_seed(config.data or "") is not None and "seeds" not in config.model_fields_set:
        config.seeds = min(DEMO_SEEDS, config.until_decided or DEMO_SEEDS)
    if config.until_decided:
        config.looks_at = sorted({*config.looks_at, *look_schedule(config.seeds, config.until_decided)})
    return (Search if config.plan == "search" else Plan)(config, data)


def refuse_unequal_labels(plan: Plan) -> None:
    """Raises StudyError if a method would be said to have few labels, after pretraining on all of this cohort's."""
    data = plan.data
    trained = {person for split in data.splits for person in split.train}
    if data.pretext_cohort.fingerprint != data.cohort.fingerprint and trained.isdisjoint(data.pretext_cohort.subjects):
        return
    for space in plan.spaces:
        fewer_labels = space.base["label_fraction"] < 1 or "label_fraction" in plan.axes[space.name]
        if space.method.reads_labels and fewer_labels:
            raise StudyError(
                f"{space.name} pretrains on every label of the pretext group, so its score with a share of the labels "
                "would be false. Use `supervised`, which trains on that share alone, or pretrain on another cohort "
                "with --pretext-data."
            )
