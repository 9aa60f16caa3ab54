"""A plan says which runs to make, given those that have ended. It does not make them."""

from collections.abc import Iterable, Mapping
from typing import Any

from methods.params import Explore, marker
from reports.runs import Run, SearchRange
from study.common.errors import StudyError
from study.plans.config import StudyConfig
from study.plans.data import StudyData
from study.plans.points import MAX_RUNS, PLANS, Points, too_many
from study.plans.runs import RunMaker
from study.plans.space import Space, make_spaces


def unique_runs(runs: Iterable[Run]) -> list[Run]:
    """A run that two points share is made once, and as a trial rather than as a control."""
    found: dict[str, Run] = {}
    for run in sorted(runs, key=lambda run: run.role == "control"):
        found.setdefault(run.key, run)
    return list(found.values())


def is_log(space: Space, name: str, values: list[Any]) -> bool:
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
            self.axes[space.name] = {name: is_log(space, name, [run.params[name] for run in trials]) for name in names}
            runs += made
        return unique_runs(runs)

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
        self.added += [run for run in unique_runs(made) if run.arm in arms and run.key not in named]
        if len(named) + len(self.added) > MAX_RUNS:
            raise too_many(len(named) + len(self.added))

    def follow_up(self, stored: Mapping[str, Run]) -> list[Run]:
        """The runs that can be named now, and could not when this or `wanted` was last called."""
        return []

    def unnamed(self) -> list[int]:
        """The steps of each run that is still to come but cannot be named yet. For a search, an estimate."""
        return []

    def ask(self, trains: bool) -> list[Run]:
        """Returns a new trial for a slot that has come free, of a method that `trains` or of one that does not."""
        return []

    def tell(self, run: Run) -> bool:
        """Takes note of a run that has advanced or ended. Returns whether it is to be pruned."""
        return False

    def store_trials(self) -> None:
        """Puts into the config what it takes to make the same trials again."""

    def ranges(self) -> dict[str, dict[str, SearchRange]]:
        """Returns, by method and parameter, the ranges that are searched."""
        return {}
