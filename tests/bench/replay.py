"""Replays searches on recorded learning curves, through the product's own `suggest` and `thresholds`.

python -m tests.bench.replay TABLE [RULE ...] [--seeds N]

A suggested setting gets the curve of the nearest recorded one. Regret is the table's best final score less the
search's best, once so many whole trials' worth of steps are spent.
"""

import argparse
from dataclasses import dataclass, field, replace

import numpy as np
import optuna

from study.plans import search
from study.plans.config import make_config
from study.plans.space import Space
from tests.bench.record_curves import CURVES

SHARES, STEPS, BUDGETS = (1 / 8, 1 / 4, 1 / 2, 1), 160, (8, 24)
SAMPLERS = {
    "random": search.Rule(lambda seed: optuna.samplers.RandomSampler(seed)),
    "tpe": search.Rule(liar=True),
    "gp": search.Rule(lambda seed: optuna.samplers.GPSampler(seed=seed, n_startup_trials=search.RANDOM_TRIALS), True),
}
PRUNERS = {"": {"rungs": ()}, "+halving": {"rungs": (1 / 4, 1 / 2), "keep": 1 / 3}}
RULES = {"ours": search.RULE, "ours+liar": replace(search.RULE, liar=True)}
RULES |= {a + b: replace(rule, **pruner) for a, rule in SAMPLERS.items() for b, pruner in PRUNERS.items()}


@dataclass
class Trial:
    params: dict
    score: float = -1
    status: str = "pruned"
    budget: int = STEPS
    rungs: dict = field(default_factory=dict)

    def validation_score(self):
        return self.score


class Table:
    def __init__(self, method):
        self.space = Space(method, make_config(None, {"methods": method}), simulated=True)
        self.axes, rows = self.space.declared(), np.loadtxt(CURVES / f"{method}.csv", delimiter=",", skiprows=1)
        self.spans = np.log([axis.high / axis.low for axis in self.axes.values()])
        self.places, self.curves = np.log(rows[:, : len(self.axes)]) / self.spans, rows[:, len(self.axes) :]

    def curve(self, params):
        place = np.log([params[name] for name in self.axes]) / self.spans
        scores = self.curves[np.square(self.places - place).sum(1).argmin()]
        return {round(share * STEPS): score for share, score in zip(SHARES, scores, strict=True)}

    def regrets(self, rule, parallel, seed):
        """At each of `BUDGETS`. A trial counts if it ends within the budget."""
        trials, spent, best = [], 0, dict.fromkeys(BUDGETS, 0)
        while spent < max(BUDGETS) * STEPS:
            known = trials[: max(0, len(trials) + 2 - 2 * parallel)]
            params = search.suggest(self.space, self.axes, known, trials, seed, rule) if trials else self.space.base
            trials.append(trial := Trial(params))
            curve = self.curve(params)
            for step, least in search.thresholds(STEPS, known, rule).items():
                trial.rungs[step] = curve[step]
                if curve[step] < least:
                    break
            else:
                trial.status, trial.score, step = "finished", curve[STEPS], STEPS
            spent += step
            best = {at: max(score, trial.score) if spent <= at * STEPS else score for at, score in best.items()}
        return [self.curves[:, -1].max() - score for score in best.values()]


def report(method, names, seeds):
    table = Table(method)
    print(f"{method}, {len(table.curves)} curves: regret ± standard error after {BUDGETS} trials' steps")
    for name in names:
        cells, count = [], seeds // 10 if name.startswith("gp") else seeds  # it is some ten times slower
        for parallel in (1, 8):
            found = np.array([table.regrets(RULES[name], parallel, seed) for seed in range(count)])
            cells += [
                f"{parallel} at a time:",
                *(f"{one.mean():.4f} ± {one.std() / count**0.5:.4f}" for one in found.T),
            ]
        print(f"  {name:15} {count:3} seeds", *cells, sep="  ", flush=True)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("method", metavar="TABLE")
    parser.add_argument("names", nargs="*", metavar="RULE", default=list(RULES))
    parser.add_argument("--seeds", type=int, default=200)
    report(**vars(parser.parse_args()))
