"""Plans a search: the base setting first, then Optuna's, and at the end the winner and the base on fresh seeds."""

import math
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, field
from typing import Any

from reports.metadata import SearchRange
from reports.page.answers import (
    Answer,
    findings_about,
    method_titles,
    score_sentences,
)
from reports.page.phrases import count_noun, describe_changes_from_paper
from reports.page.search_advice import ended_trials
from reports.page.sections.search import search_section
from reports.page.sentences import describe_finding
from reports.runs import Run, RunSpec
from reports.statistics.arms import Arm
from reports.statistics.findings import Finding, compare
from reports.statistics.selection import search_winner
from reports.statistics.study_results import StudyResults
from study.common.errors import StudyError
from study.common.locations import digest
from study.plans import lagged_search, search
from study.plans.config import MadeTrial, MadeTrials, StudyConfig
from study.plans.live_search import LiveSearch
from study.plans.plan import Plan, unique_runs
from study.plans.settings import check_run_count
from study.plans.space import Axis, ParameterSpace

DEFAULT_TRIALS = 30
DEFAULT_SIMULATED_TRIALS = 8
#: Five seeds give intervals half as wide as three do, for a third more time.
DEMO_SEEDS = 5
#: How often a search with a lag draws again, when a setting does not suit the data.
MAX_LAGGED_ATTEMPTS = 20
#: Values of these may not suit the data. Those at the ends of a range are refused at once, not in mid-search.
_CHECKED_IN_ADVANCE = ("batch_size", "pretext_subjects", "encoder", "augmentations", "probe", "steps")


@dataclass
class MethodSearch:
    """The state of one method's search."""

    space: ParameterSpace
    axes: dict[str, Axis]
    max_trials: int
    #: The trials of a finished search that this one repeats.
    to_repeat: list[MadeTrial]
    trials: list[RunSpec] = field(default_factory=list)
    #: How many of its first trials have all ended.
    ended_prefix: int = 0
    #: The winner's runs on fresh seeds. It is None until every trial has ended.
    confirmations: list[RunSpec] | None = None
    optuna: LiveSearch | None = None


class Search(Plan):
    """A plan whose settings are chosen as it goes, with one search for each method."""

    is_search = True
    needs_validation = True
    sections = (search_section,)

    @classmethod
    def check(cls, config: StudyConfig) -> None:
        """Raises ValueError for `--tune`."""
        if config.tune:
            raise ValueError("a search tunes what --vary gives it; --tune is for the other plans")

    def fill_defaults(self) -> None:
        """Sets the number of trials, and the demo's seeds."""
        config = self.config
        config.trials = config.trials or (DEFAULT_SIMULATED_TRIALS if self.data.trains_on_simulated else DEFAULT_TRIALS)
        if config.on_demo_cohort and "seeds" not in config.model_fields_set:
            config.seeds = min(DEMO_SEEDS, config.until_decided or DEMO_SEEDS)

    def _make_initial_runs(self) -> list[RunSpec]:
        """Sets up each method's search, and returns the runs of the base settings on fresh seeds."""
        config = self.config
        assert config.trials
        check_run_count(config.trials * len(self.spaces))
        self.pruning = search.PRUNING[config.pruner_name]
        # Trials that were chosen on other people or under other settings must not be taken over.
        splits = [split.identity for split in self.data.splits]
        self._digest = digest(config.identity(), self.data.scoring_fingerprint(config.metric), splits)
        made = config.made_trials.by_method if config.made_trials and config.made_trials.digest == self._digest else {}
        self.searches: dict[str, MethodSearch] = {}
        self._stored: Mapping[str, Run] = {}
        self._stored_trials: dict[tuple[str, int | None], Run] = {}
        specs = []
        for space in self.spaces:
            axes = space.axes_to_explore()
            self._check_extremes(space, axes)
            self.axes[space.name] = {
                name: space.suits_log_axis(name, axis) if isinstance(axis, list) else axis.log
                for name, axis in axes.items()
            }
            max_trials = int(min(config.trials, search.count_settings(space, axes)))
            self.searches[space.name] = MethodSearch(space, axes, max_trials, made.get(space.name, []))
            specs += self.runs_of_setting(space, {}, "confirmation")
        return unique_runs(specs)

    def warnings(self) -> Iterator[str]:
        """Yields a sentence for each flag of the search that can have no effect."""
        config = self.config
        varies_steps = any("steps" in state.axes for state in self.searches.values())
        longest = max(spec.budget for spec in self.initial_runs)
        if config.pruner and not varies_steps and not self.pruning.steps(longest):
            least = math.ceil(search.FIRST_RUNG_STEPS / max(self.pruning.rung_shares))
            yield f"--pruner {config.pruner} will stop no trial, since that takes trials of {least} steps or more."
        if config.search_lag and config.search_lag >= (config.trials or 0) > 1:
            yield f"With a search lag of {config.search_lag}, none of the {config.trials} trials learns from another."

    def _check_extremes(self, space: ParameterSpace, axes: dict[str, Axis]) -> None:
        """Raises StudyError if a listed value, or an end of a range, does not suit the data."""
        for name, axis in axes.items():
            if name in _CHECKED_IN_ADVANCE or name.startswith("probe_"):
                for value in axis if isinstance(axis, list) else (axis.low, axis.high):
                    self.factory.make(space, {name: value}, "trial", self.config.seed, fold=0, trial=0)

    def _make_trial(self, state: MethodSearch, changes: dict[str, Any]) -> RunSpec:
        """Returns a search's next trial, at this setting. Trials share a seed, so that only their settings differ."""
        spec = self.factory.make(state.space, changes, "trial", self.config.seed, fold=0, trial=len(state.trials))
        return spec.replace(rung_steps=self.pruning.steps(spec.budget), rung_people=self.factory.rung_people)

    def _repeated_trial(self, state: MethodSearch) -> RunSpec:
        """Returns the next trial of a finished search that is being repeated. It is pruned where the original was."""
        original = state.to_repeat[len(state.trials)]
        params = original.set
        spec = self._make_trial(state, params)
        # Every score lies between these two thresholds.
        prune_below = {step: 2.0 if step == original.pruned_at else -2.0 for step in spec.rung_steps}
        return spec.replace(prune_below=prune_below, drawn_at_random=original.drawn_at_random)

    def _lagged_trial(self, state: MethodSearch, lag: int) -> RunSpec | None:
        """Returns the next trial of a search that learns only from trials at least `lag` earlier.

        It returns None while one of those has not ended.
        """
        known_count = max(0, len(state.trials) + 1 - lag)
        if state.ended_prefix < known_count:
            return None
        known = [self._stored[spec.key] for spec in state.trials[:known_count]]
        sampler = self.config.sampler_name
        for attempt in range(MAX_LAGGED_ATTEMPTS):
            changes = {}
            if state.trials:  # the first trial is the base setting
                seed = self.config.seed + attempt * 2**31
                learn_from = known if attempt == 0 else []
                changes = lagged_search.suggest(state.space, state.axes, learn_from, state.trials, seed, sampler)
            try:
                spec = self._make_trial(state, changes)
                break
            except StudyError:  # a setting that does not suit this data
                if attempt == MAX_LAGGED_ATTEMPTS - 1:
                    raise
        return spec.replace(
            prune_below=lagged_search.pruning_thresholds(spec.budget, known, self.pruning),
            drawn_at_random=bool(state.trials) and (sampler == "random" or known_count < search.RANDOM_TRIALS),
        )

    def _predetermined_trial(self, state: MethodSearch) -> RunSpec | None:
        """Returns a search's next trial if its setting is known without asking the live Optuna study, and else None."""
        stored = self._stored_trials.get((state.space.name, len(state.trials)))
        if stored:
            return stored
        if self.config.search_lag:
            return self._lagged_trial(state, self.config.search_lag)
        if len(state.trials) < len(state.to_repeat):
            return self._repeated_trial(state)
        return None if state.trials else self._make_trial(state, {})

    def _advance(self, state: MethodSearch) -> Iterator[RunSpec]:
        """Adds and yields the trials whose settings are already known, and once all have ended, the winner's reruns."""
        while True:
            while state.ended_prefix < len(state.trials) and self._latest(state.trials[state.ended_prefix]).ended:
                state.ended_prefix += 1
            spec = self._predetermined_trial(state) if len(state.trials) < state.max_trials else None
            if spec is None:
                break
            state.trials.append(spec)
            if state.optuna:
                state.optuna.add(self._latest(spec))
            yield spec
        if state.confirmations is None and state.ended_prefix == state.max_trials:
            winner = search_winner([self._latest(spec) for spec in state.trials])
            state.confirmations = self.runs_of_setting(state.space, winner.overrides, "confirmation") if winner else []
            yield from state.confirmations

    def _latest(self, spec: RunSpec) -> Run:
        """Returns a run with its latest result, or as waiting if it has none."""
        return self._stored.get(spec.key) or Run.of(spec)

    def _optuna(self, state: MethodSearch) -> LiveSearch:
        """Returns a method's Optuna study. It is made when first needed, and told the trials so far."""
        if state.optuna is None:
            config = self.config
            seed = (config.seed, len(state.trials))  # a resumed search must not draw the same settings again
            state.optuna = LiveSearch(state.space, state.axes, config.sampler_name, config.pruner_name, seed)
            for spec in state.trials:
                state.optuna.add(self._latest(spec))
        return state.optuna

    def ask(self, suits: Callable[[RunSpec], bool]) -> list[RunSpec]:
        """Asks Optuna for a new trial of the method that has had fewest, among those that suit the worker."""
        searches = self.searches.values()
        unfinished = [state for state in searches if len(state.trials) < state.max_trials and suits(state.trials[0])]
        if self.config.search_lag or not unfinished:
            return []
        state = min(unfinished, key=lambda state: len(state.trials))
        spec = self._optuna(state).next_trial(lambda changes: self._make_trial(state, changes))
        state.trials.append(spec)
        return [spec, *self._advance(state)]

    def tell(self, run: Run) -> bool:
        """Passes a trial's new scores or its end to Optuna, and returns whether the trial is to be pruned."""
        if run.trial is None:
            return False
        optuna_prunes = not self.config.search_lag and self._optuna(self.searches[run.method]).update(run)
        if not run.at_rung:
            return False
        if run.prune_below:
            return run.rung_scores[run.steps] < run.prune_below.get(run.steps, -math.inf)
        return optuna_prunes

    def newly_known_runs(self, stored: Mapping[str, Run]) -> list[RunSpec]:
        """Returns the trials, and the winners' reruns, whose settings follow from the runs that have ended since."""
        self._stored = stored
        return unique_runs(spec for state in self.searches.values() for spec in self._advance(state))

    def known_runs(self, stored: Mapping[str, Run]) -> list[RunSpec]:
        """Takes up the trials among the `stored` runs, and returns every run whose setting is known by now."""
        self._stored_trials = {(run.method, run.trial): run for run in stored.values()}
        self.newly_known_runs(stored)
        trials = [spec for state in self.searches.values() for spec in state.trials]
        confirmations = [spec for state in self.searches.values() for spec in state.confirmations or []]
        return unique_runs([*trials, *confirmations, *self.initial_runs, *self.added_runs])

    def future_budgets(self) -> list[int]:
        """Returns the base setting's steps once for each trial, and each rerun of a winner, that is not yet known."""
        budgets = []
        for method, state in self.searches.items():
            count = state.max_trials - len(state.trials)
            if state.confirmations is None and state.max_trials > 1:
                count += self.config.seeds * len(self.data.splits)
            base_budget = next(spec.budget for spec in self.initial_runs if spec.method == method)
            budgets += [base_budget] * count
        return budgets

    def store_trials(self) -> None:
        """Puts each trial's setting, and where it was pruned, into the config. A search with a lag repeats without."""
        if self.config.search_lag:
            return
        by_method = {}
        for method, state in self.searches.items():
            by_method[method] = [
                MadeTrial(
                    set=run.overrides,
                    pruned_at=run.steps if run.status == "pruned" else None,
                    drawn_at_random=run.drawn_at_random,
                )
                for run in map(self._latest, state.trials)
            ]
        self.config.made_trials = MadeTrials(digest=self._digest, by_method=by_method)

    def ranges(self) -> dict[str, dict[str, SearchRange]]:
        """Returns, by method and parameter, the ranges that are searched. Lists of values are left out."""
        ranges = {}
        for method, state in self.searches.items():
            continuous = {name: axis for name, axis in state.axes.items() if not isinstance(axis, list)}
            ranges[method] = {name: state.space.search_range(name, axis) for name, axis in continuous.items()}
        return ranges

    @classmethod
    def representative_arm(cls, results: StudyResults, method: str) -> Arm | None:
        """Returns the winner on fresh seeds, or until that has run, the base setting."""
        winner = results.best_trial(method)
        return (results.arms.get(winner.arm) if winner else None) or results.base_arm(method)

    @classmethod
    def findings(cls, results: StudyResults) -> Iterator[Finding]:
        """Yields each winner against its base setting."""
        for arm in results.representative_arms:
            base = results.base_arm(arm.first_run.method)
            if base and arm is not base:
                yield compare("tuning", arm, base, results.alpha)

    @classmethod
    def answer(cls, results: StudyResults, findings: list[Finding]) -> Answer | None:
        """Answers whether tuning improved the method, if there is only one."""
        if len(results.metadata.methods) > 1:
            return None
        [method] = results.metadata.methods
        trials = count_noun(len(ended_trials(results).get(method, [])), "trial")
        tuning = findings_about(findings, "tuning")
        winner = results.best_trial(method)
        sentences = []
        if tuning:
            sentences.append(describe_finding(tuning[0], results.metadata))
            sentences.append(
                f"The best of {trials} has {describe_changes_from_paper(tuning[0].arms[0], results.metadata)}."
            )
        elif winner and not winner.overrides:
            sentences.append(f"Not in this search: of {trials}, the base setting scored best on the validation people.")
        sentences += score_sentences(results, findings)
        return Answer(f"Does tuning its parameters improve {method_titles(results)}?", sentences, tuning, "overview")
