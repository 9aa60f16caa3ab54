"""Which parameters a search's trials point to, where there are enough of them to tell."""

import warnings
from collections import defaultdict
from dataclasses import dataclass
from itertools import pairwise
from typing import Any, TypeVar

import numpy as np

from reports.runs import Run, order
from reports.statistics.arms import score_failures
from reports.statistics.estimates import Estimate

LEAST_TRIALS, TRIALS_EACH, RESAMPLES = 20, 6, 40
#: The share of the variance in held-out trials that a forest must explain before it is asked anything.
LEAST_EXPLAINED = 0.25
MOST_TRIALS = 500
Key = TypeVar("Key")


def trials_needed(parameters: int) -> int:
    return max(LEAST_TRIALS, TRIALS_EACH * parameters)


def projected_scores(curves: dict[Key, tuple[list[float], float | None]]) -> dict[Key, float]:
    """Returns the score that each trial ended with, or was heading for. A trial without any score is left out.

    `curves` has each trial's scores at its rungs, and its final score if it finished. One that did not finish gets its
    last score, plus the median gain from each later rung to the next among the trials that made that stretch.
    """
    gains: dict[int, list[float]] = defaultdict(list)
    for rungs, final in curves.values():
        for rung, (before, after) in enumerate(pairwise(rungs if final is None else [*rungs, final])):
            gains[rung].append(after - before)
    typical = [float(np.median(gains[rung])) for rung in range(len(gains))]
    scores = {}
    for key, (rungs, final) in curves.items():
        if final is not None:
            scores[key] = final
        elif rungs:
            scores[key] = rungs[-1] + sum(typical[len(rungs) - 1 :])
    return scores


def final_scores(trials: list[Run], study: list[Run]) -> dict[str, float]:
    """Returns by key the validation score that each trial ended with, or would have.

    Leaving out the trials that were pruned or failed would hide the parameters that caused that. A failed one gets the
    majority class's score, from the runs of the whole `study`. Trials that an error ended have no score.
    """
    curves: dict[str, tuple[list[float], float | None]] = {}
    for run in trials:
        rungs = [run.rungs[step] for step in sorted(run.rungs)]
        if run.status == "finished" or (run.status == "pruned" and run.validation and not rungs):
            curves[run.key] = rungs, run.validation_score()
        elif run.status == "pruned":
            curves[run.key] = rungs, None
    keys = {run.key for run in trials}
    failures = {run.key: run.validation_score() for run in score_failures(study) if run.key in keys}
    return projected_scores(curves) | failures


def unit_scale(column: list[Any], log: bool) -> np.ndarray:
    """From 0 to 1 on the parameter's own scale; values that are no numbers, by their order."""
    if all(isinstance(value, int | float) for value in column):
        values = np.log(column) if log and min(column) > 0 else np.array(column, float)
    else:
        levels = sorted(set(column), key=order)
        values = np.array([levels.index(value) for value in column], float)
    return (values - values.min()) / np.ptp(values)


def importance(places: np.ndarray, scores: np.ndarray) -> tuple[float, list[Estimate]]:
    """How much a random forest explains of trials that it has not seen, and each column's permutation importance.

    That is the share of the variance which goes unexplained once the column is shuffled among the unseen trials.
    Intervals are percentiles over bootstrap samples of the trials.
    """
    from sklearn.ensemble import RandomForestRegressor

    rng, found = np.random.default_rng(0), []
    for _ in range(RESAMPLES):
        seen = rng.integers(len(scores), size=len(scores))
        unseen = np.tile(np.setdiff1d(np.arange(len(scores)), seen), 8)
        forest = RandomForestRegressor(16, min_samples_leaf=2, random_state=0).fit(places[seen], scores[seen])
        columns = np.arange(places.shape[1])
        inputs = [np.where(columns == one, rng.permutation(places[unseen]), places[unseen]) for one in (-1, *columns)]
        found.append([np.square(forest.predict(rows) - scores[unseen]).mean() / scores.var() for rows in inputs])
    errors = np.array(found)
    rises = (errors[:, 1:] - errors[:, :1]) / 2  # shuffling adds a main effect's variance twice
    return float(1 - errors[:, 0].mean()), [
        Estimate(rise.mean(), *np.quantile(rise, [0.025, 0.975])) for rise in rises.T
    ]


@dataclass(frozen=True)
class Surface:
    """On a grid from 0 to 1 along two parameters: the expected score, and half the width of its 95 % interval."""

    mean: np.ndarray
    reach: np.ndarray


def surface(places: np.ndarray, scores: np.ndarray, size: int = 30) -> Surface:
    """A Gaussian process, to which the other parameters are noise."""
    from sklearn.gaussian_process import GaussianProcessRegressor, kernels

    kernel = kernels.ConstantKernel() * kernels.Matern([0.5, 0.5], (0.15, 5), nu=2.5) + kernels.WhiteKernel(
        0.3, (0.01, 2)
    )
    with warnings.catch_warnings(action="ignore"):
        model = GaussianProcessRegressor(kernel, normalize_y=True).fit(places[:MOST_TRIALS], scores[:MOST_TRIALS])
    grid = np.stack(np.meshgrid(*[np.linspace(0, 1, size)] * 2), -1).reshape(-1, 2)
    mean, spread = model.predict(grid, return_std=True)
    own = (spread**2 - model.kernel_.k2.noise_level * scores[:MOST_TRIALS].var()).clip(0)
    return Surface(mean.reshape(size, size), 1.96 * np.sqrt(own).reshape(size, size))
