"""The search plan: the base setting first, then Optuna's; at the end the winner and the base again, on fresh seeds."""

import math
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field
from typing import Any

from reports.runs import Run, SearchRange
from reports.statistics.choice import search_winner
from study.common.errors import StudyError
from study.common.locations import digest
from study.plans import lagged_search, search
from study.plans.config import MadeTrial, MadeTrials
from study.plans.live_search import LiveSearch
from study.plans.plan import Plan, is_log, unique_runs
from study.plans.points import MAX_RUNS, too_many
from study.plans.space import Axis, Space

TRIALS, SIMULATED_TRIALS = 30, 8
#: Settings of these may not suit the data. Those at the ends of a range are refused at once, not in mid-search.
_BUILT_IN_ADVANCE = ("batch_size", "pretext_subjects", "encoder", "augmentations", "probe", "steps")


@dataclass
class MethodSearch:
    """How far one method's search has come."""

    space: Space
    ranges: dict[str, Axis]
    limit: int
    #: The settings of a finished search that this one repeats.
    to_repeat: list[MadeTrial]
    trials: list[Run] = field(default_factory=list)
    #: How many of its first trials have all ended.
    settled: int = 0
    confirmations: list[Run] | None = None
    optuna: LiveSearch | None = None


class Search(Plan):
    def _initial(self) -> list[Run]:
        config = self.config
        config.trials = config.trials or (SIMULATED_TRIALS if self.data.simulated else TRIALS)
        if config.trials * len(self.spaces) > MAX_RUNS:
            raise too_many(config.trials * len(self.spaces))
        self.pruning = search.PRUNING[config.pruner_name]
        # Trials that were chosen on other people or under other settings must not be taken over.
        self._digest = digest(config.identity(), self.data.fingerprint, self.data.splits)
        made = config.made_trials.by_method if config.made_trials and config.made_trials.digest == self._digest else {}
        self.searches: dict[str, MethodSearch] = {}
        self._stored: Mapping[str, Run] = {}
        self._stored_trials: dict[tuple[str, int | None], Run] = {}
        runs = []
        for space in self.spaces:
            ranges = space.varied if config.vary else space.declared()
            self.axes[space.name] = {}
            for name, axis in ranges.items():
                self.axes[space.name][name] = is_log(space, name, axis) if isinstance(axis, list) else axis.log
                if name in _BUILT_IN_ADVANCE:
                    for value in axis if isinstance(axis, list) else (axis.low, axis.high):
                        self.maker.trial(space, {name: value}, 0)
            limit = int(min(config.trials, search.size(space, ranges)))
            self.searches[space.name] = MethodSearch(space, ranges, limit, made.get(space.name, []))
            runs += self.maker.repeated(space, {}, "confirmation")
        return unique_runs(runs)

    def _trial(self, one: MethodSearch, changes: dict[str, Any]) -> Run:
        run = self.maker.trial(one.space, changes, len(one.trials))
        run.rung_steps = self.pruning.steps(run.budget)
        return run

    def _repeated_trial(self, one: MethodSearch) -> Run:
        """Returns the next trial of the search that is repeated. It is pruned where that one was."""
        made = one.to_repeat[len(one.trials)]
        run = self._trial(one, made.set)
        run.prune_below = {step: 2.0 if step == made.pruned_at else -2.0 for step in run.rung_steps}
        run.drawn_at_random = made.drawn_at_random
        return run

    def _lagged_trial(self, one: MethodSearch, lag: int) -> Run | None:
        """Returns the next trial, or None while one that it may learn from has not ended."""
        count = max(0, len(one.trials) + 1 - lag)
        if one.settled < count:
            return None
        known, sampler = [self._stored[run.key] for run in one.trials[:count]], self.config.sampler_name
        for attempt in range(20):
            seed = self.config.seed + attempt * 2**31
            told, changes = [] if attempt else known, dict[str, Any]()
            if one.trials:
                changes = lagged_search.suggest(one.space, one.ranges, told, one.trials, seed, sampler)
            try:
                run = self._trial(one, changes)
                break
            except StudyError:  # a setting that this data cannot carry
                if attempt == 19:
                    raise
        run.prune_below = lagged_search.thresholds(run.budget, known, self.pruning)
        run.drawn_at_random = bool(one.trials) and (sampler == "random" or count < search.RANDOM_TRIALS)
        return run

    def _settled_trial(self, one: MethodSearch) -> Run | None:
        """Returns the next trial if its setting is known without asking the live study."""
        stored = self._stored_trials.get((one.space.name, len(one.trials)))
        if stored:
            return stored
        if self.config.search_lag:
            return self._lagged_trial(one, self.config.search_lag)
        if len(one.trials) < len(one.to_repeat):
            return self._repeated_trial(one)
        return None if one.trials else self._trial(one, {})

    def _advance(self, one: MethodSearch) -> Iterator[Run]:
        while True:
            while one.settled < len(one.trials) and self._latest(one.trials[one.settled]).ended:
                one.settled += 1
            run = self._settled_trial(one) if len(one.trials) < one.limit else None
            if run is None:
                break
            one.trials.append(run)
            if one.optuna:
                one.optuna.add(run)
            yield run
        if one.confirmations is None and one.settled == one.limit:
            winner = search_winner([self._latest(run) for run in one.trials])
            one.confirmations = self.maker.repeated(one.space, winner.point, "confirmation") if winner else []
            yield from one.confirmations

    def _latest(self, run: Run) -> Run:
        return self._stored.get(run.key, run)

    def _optuna(self, one: MethodSearch) -> LiveSearch:
        """Returns the method's Optuna study. It is made when first needed, and told the trials so far."""
        if one.optuna is None:
            config = self.config
            seed = config.seed, len(one.trials)  # a resumed search must not draw the same settings again
            one.optuna = LiveSearch(one.space, one.ranges, config.sampler_name, config.pruner_name, seed)
            for run in one.trials:
                one.optuna.add(self._latest(run))
        return one.optuna

    def ask(self, trains: bool) -> list[Run]:
        searches = [one for one in self.searches.values() if bool(one.trials[0].budget) == trains]
        unfinished = [one for one in searches if len(one.trials) < one.limit]
        if self.config.search_lag or not unfinished:
            return []
        one = min(unfinished, key=lambda one: len(one.trials))
        run = self._optuna(one).next_run(lambda changes: self._trial(one, changes))
        one.trials.append(run)
        return [run, *self._advance(one)]

    def tell(self, run: Run) -> bool:
        if run.trial is None:
            return False
        behind = not self.config.search_lag and self._optuna(self.searches[run.method]).update(run)
        if not run.at_rung:
            return False
        return run.rungs[run.steps] < run.prune_below.get(run.steps, -math.inf) if run.prune_below else behind

    def follow_up(self, stored: Mapping[str, Run]) -> list[Run]:
        self._stored = stored
        return unique_runs(run for one in self.searches.values() for run in self._advance(one))

    def wanted(self, stored: Mapping[str, Run]) -> list[Run]:
        self._stored_trials = {(run.method, run.trial): run for run in stored.values()}
        self.follow_up(stored)
        trials = [run for one in self.searches.values() for run in one.trials]
        confirmations = [run for one in self.searches.values() for run in one.confirmations or []]
        return unique_runs([*trials, *confirmations, *self.initial, *self.added])

    def unnamed(self) -> list[int]:
        steps = []
        for name, one in self.searches.items():
            count = one.limit - len(one.trials)
            if one.confirmations is None and one.limit > 1:
                count += self.config.seeds
            steps += [next(run.budget for run in self.initial if run.method == name)] * count
        return steps

    def store_trials(self) -> None:
        if self.config.search_lag:
            return
        by_method = {}
        for name, one in self.searches.items():
            by_method[name] = [
                MadeTrial(
                    set=run.point,
                    pruned_at=run.steps if run.status == "pruned" else None,
                    drawn_at_random=run.drawn_at_random,
                )
                for run in map(self._latest, one.trials)
            ]
        self.config.made_trials = MadeTrials(digest=self._digest, by_method=by_method)

    def ranges(self) -> dict[str, dict[str, SearchRange]]:
        return {
            name: {
                key: one.space.search_range(key, axis) for key, axis in one.ranges.items() if not isinstance(axis, list)
            }
            for name, one in self.searches.items()
        }
