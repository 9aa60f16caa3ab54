"""Replays searches on recorded learning curves, through the product's own `LiveSearch`, on a simulated clock.

python -m tests.bench.replay TABLE [SAMPLER+PRUNER ...] [--seeds N] [--trials N] [--slots A,B]

A suggested setting gets the curve of the nearest recorded one. Trials are of uneven length: each has its own time a
step, as with other widths or GPUs. Regret is the table's best final score less the search's. A search is worth as many
whole trials as random search, without pruning, needs for the same mean regret.
"""

import argparse
import heapq
from dataclasses import dataclass, field, replace

import numpy as np

from study.plans import lagged_search, search
from study.plans.config_loading import make_config
from study.plans.live_search import LiveSearch
from study.plans.space import ParameterSpace
from tests.bench.record_curves import CURVES

SHARES, STEPS = (1 / 8, 1 / 4, 1 / 2, 1), 160
#: The standard deviation of the logarithm of a trial's time a step.
UNEVENNESS = 0.5
RULES = [f"{sampler}+{pruner}" for sampler in ("tpe", "gp", "qmc", "random") for pruner in search.PRUNING]
RULES.append("lagged+median")


@dataclass
class Trial:
    """What a search reads of a run."""

    key: str
    params: dict
    curve: np.ndarray
    status: str = "running"
    budget: int = STEPS
    steps: int = 0
    rung_scores: dict = field(default_factory=dict)
    prune_below: dict = field(default_factory=dict)
    drawn_at_random: bool = False

    def replace(self, **changes):
        return replace(self, **changes)

    @property
    def ended(self):
        return self.status != "running"

    def validation_score(self):
        return float(np.interp(np.log(self.steps / STEPS), np.log(SHARES), self.curve))


class Table:
    def __init__(self, method):
        self.space = ParameterSpace(method, make_config(None, {"methods": method}), simulated=True)
        self.axes, rows = self.space.axes_to_explore(), np.loadtxt(CURVES / f"{method}.csv", delimiter=",", skiprows=1)
        self.spans = np.log([axis.high / axis.low for axis in self.axes.values()])
        self.places, self.curves = np.log(rows[:, : len(self.axes)]) / self.spans, rows[:, len(self.axes) :]
        self.best = self.curves[:, -1].max()

    def curve(self, params):
        place = np.log([params[name] for name in self.axes]) / self.spans
        return self.curves[np.square(self.places - place).sum(1).argmin()]

    def random_regrets(self, most=1000):
        """The expected regret of random search after 1 to `most` whole trials, the first being the base setting."""
        rng = np.random.default_rng(0)
        draws = [
            {name: a.low * (a.high / a.low) ** rng.random() for name, a in self.axes.items()} for _ in range(20000)
        ]
        scores = np.sort([self.curve(params)[-1] for params in draws]).clip(self.curve(self.space.base)[-1])
        below = np.linspace(0, 1, len(scores) + 1)
        first = self.best - self.curve(self.space.base)[-1]
        return np.array([first, *(self.best - np.diff(below**count) @ scores for count in range(1, most))])


class Replay:
    """One search of so many trials on so many slots. Time is in units of a typical whole trial."""

    def __init__(self, table, rule, slots, seed):
        self.table, self.slots, self.seed = table, slots, seed
        self.sampler, pruner = rule.split("+")
        self.pruning = search.PRUNING[pruner]
        lagged = self.sampler == "lagged"
        self.live = None if lagged else LiveSearch(table.space, table.axes, self.sampler, pruner, (seed,))
        self.trials = []

    def _trial(self, params):
        return Trial(str(len(self.trials)), params, self.table.curve(params))

    def _next_trial(self):
        space, axes, base = self.table.space, self.table.axes, self.table.space.base
        if self.live and self.trials:
            return self.live.next_trial(self._trial)
        if self.live:
            self.live.add(trial := self._trial(base))
            return trial
        known = self.trials[: max(0, len(self.trials) + 2 - 2 * self.slots)]
        if not all(trial.ended for trial in known):
            return None
        params = lagged_search.suggest(space, axes, known, self.trials, self.seed, "tpe") if self.trials else base
        trial = self._trial(params)
        trial.prune_below = lagged_search.pruning_thresholds(STEPS, known, self.pruning)
        return trial

    def _reach(self, trial, step):
        trial.steps = step
        if step == STEPS:
            trial.status = "finished"
        else:
            trial.rung_scores[step] = trial.validation_score()
            if self.live.update(trial) if self.live else trial.rung_scores[step] < trial.prune_below[step]:
                trial.status = "pruned"
        if self.live and trial.ended:
            self.live.update(trial)

    def run(self, count):
        """Returns the regret, the steps in whole trials, and the wall time."""
        paces = np.random.default_rng([self.seed, 1]).lognormal(0, UNEVENNESS, count) / STEPS
        stops, events, now = [*self.pruning.steps(STEPS), STEPS], [], 0.0

        def schedule(number):
            done = self.trials[number].steps
            step = next(step for step in stops if step > done)
            heapq.heappush(events, (now + (step - done) * paces[number], number, step))

        while True:
            while len(events) < self.slots and len(self.trials) < count and (trial := self._next_trial()):
                self.trials.append(trial)
                schedule(len(self.trials) - 1)
            if not events:
                break
            now, number, step = heapq.heappop(events)
            self._reach(self.trials[number], step)
            if not self.trials[number].ended:
                schedule(number)
        best = max(trial.validation_score() for trial in self.trials if trial.status == "finished")
        return self.table.best - best, sum(trial.steps for trial in self.trials) / STEPS, now


def report(method, names=RULES, seeds=200, trials=30, slots="1,8,16"):
    table = Table(method)
    random = table.random_regrets()
    print(f"{method}, {len(table.curves)} curves, {trials} trials")
    for name in names:
        count = max(2, seeds // 10) if name.startswith("gp") else seeds  # it is many times slower
        for parallel in map(int, slots.split(",")):
            found = np.array([Replay(table, name, parallel, seed).run(trials) for seed in range(count)])
            regret, steps, wall = found.mean(0)
            worth = np.interp(-regret, -random, np.arange(1, len(random) + 1))
            print(
                f"  {name:14} {parallel:2} slots  {count:3} seeds  regret {regret:.4f} ± "
                f"{found[:, 0].std() / count**0.5:.4f}  steps {steps:5.1f}  wall time {wall:5.2f}  "
                f"worth {worth:4.0f} random trials, in {steps / worth:.2f} of their steps",
                flush=True,
            )


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("method", metavar="TABLE")
    parser.add_argument("names", nargs="*", metavar="RULE", default=RULES)
    parser.add_argument("--seeds", type=int, default=200)
    parser.add_argument("--trials", type=int, default=30)
    parser.add_argument("--slots", default="1,8,16")
    report(**vars(parser.parse_args()))
