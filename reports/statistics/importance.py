"""Ranks a search's parameters by how much its trials' scores depend on them."""

import warnings
from collections import defaultdict
from dataclasses import dataclass
from itertools import pairwise
from typing import Any, TypeVar

import numpy as np

from reports.formatting import value_sort_key
from reports.runs import Run
from reports.statistics.arms import score_failures
from reports.statistics.estimates import Estimate

MIN_TRIALS = 20
TRIALS_PER_PARAMETER = 6
BOOTSTRAP_SAMPLES = 40
#: The share of the variance in held-out trials that a forest must explain before its importances are reported.
MIN_EXPLAINED_VARIANCE = 0.25
MAX_SURFACE_TRIALS = 500
Key = TypeVar("Key")


def trials_needed(parameter_count: int) -> int:
    """Returns how many trials it takes to rank so many parameters."""
    return max(MIN_TRIALS, TRIALS_PER_PARAMETER * parameter_count)


def projected_scores(curves: dict[Key, tuple[list[float], float | None]]) -> dict[Key, float]:
    """Returns the score that each trial ended with, or was heading for. A trial without any score is left out.

    One that did not finish gets its last score, plus the median gain from each later rung to the next among the trials
    that got that far. A rung is a step at which a search scores a trial and may stop it.

    Args:
        curves: For each trial, its scores at the rungs that it reached, and its final score if it finished.
    """
    gains: dict[int, list[float]] = defaultdict(list)
    for rung_scores, final in curves.values():
        scores = rung_scores if final is None else [*rung_scores, final]
        for rung, (before, after) in enumerate(pairwise(scores)):
            gains[rung].append(after - before)
    median_gains = [float(np.median(gains[rung])) for rung in range(len(gains))]
    projected = {}
    for key, (rung_scores, final) in curves.items():
        if final is not None:
            projected[key] = final
        elif rung_scores:
            projected[key] = rung_scores[-1] + sum(median_gains[len(rung_scores) - 1 :])
    return projected


def final_scores(trials: list[Run], all_runs: list[Run]) -> dict[str, float]:
    """Returns by key the validation score that each trial ended with, or would have had it not been pruned.

    Leaving out the trials that were pruned or failed would hide the parameters that caused that. One that diverged or
    collapsed gets the majority class's score, from `all_runs` of the study. One that raised an error has no score.
    """
    curves: dict[str, tuple[list[float], float | None]] = {}
    for run in trials:
        rung_scores = [run.rung_scores[step] for step in sorted(run.rung_scores)]
        if run.status == "finished" or (run.status == "pruned" and run.has_validation_score and not rung_scores):
            curves[run.key] = rung_scores, run.validation_score()
        elif run.status == "pruned":
            curves[run.key] = rung_scores, None
    keys = {run.key for run in trials}
    failures = {run.key: run.validation_score() for run in score_failures(all_runs) if run.key in keys}
    return projected_scores(curves) | failures


def scale_to_unit_range(values: list[Any], log: bool) -> np.ndarray:
    """Maps a parameter's values to the range from 0 to 1. Values that are not numbers are spaced evenly, in order."""
    if all(isinstance(value, int | float) for value in values):
        positions = np.log(values) if log and min(values) > 0 else np.array(values, float)
    else:
        levels = sorted(set(values), key=value_sort_key)
        positions = np.array([levels.index(value) for value in values], float)
    return (positions - positions.min()) / np.ptp(positions)


def permutation_importance(settings: np.ndarray, scores: np.ndarray) -> tuple[float, list[Estimate]]:
    """Measures each parameter's permutation importance in a random forest, on out-of-bag trials (Breiman 2001).

    That is the share of the scores' variance which goes unexplained once the parameter is shuffled.

    Args:
        settings: Each trial's parameters, of shape (trials, parameters).
        scores: Each trial's score, of shape (trials,).

    Returns:
        The share of the variance that the forest explains, and each parameter's importance. Intervals are percentiles
        over bootstrap samples of the trials.
    """
    from sklearn.ensemble import RandomForestRegressor

    rng = np.random.default_rng(0)
    columns = np.arange(settings.shape[1])
    errors_by_sample = []
    for _ in range(BOOTSTRAP_SAMPLES):
        in_bag = rng.integers(len(scores), size=len(scores))
        out_of_bag = np.tile(np.setdiff1d(np.arange(len(scores)), in_bag), 8)  # repeated, for several shuffles of each
        forest = RandomForestRegressor(16, min_samples_leaf=2, random_state=0).fit(settings[in_bag], scores[in_bag])
        held_out = settings[out_of_bag]
        # The first input has no column shuffled, and each further one has one.
        inputs = [np.where(columns == column, rng.permutation(held_out), held_out) for column in (-1, *columns)]
        squared_errors = [np.square(forest.predict(rows) - scores[out_of_bag]).mean() for rows in inputs]
        errors_by_sample.append(np.array(squared_errors) / scores.var())
    errors = np.array(errors_by_sample)
    increases = (errors[:, 1:] - errors[:, :1]) / 2  # shuffling adds a main effect's variance twice
    importances = [Estimate(increase.mean(), *np.quantile(increase, [0.025, 0.975])) for increase in increases.T]
    return float(1 - errors[:, 0].mean()), importances


@dataclass(frozen=True)
class ResponseSurface:
    """The expected score on a grid from 0 to 1 along two parameters, and half the width of its 95 % interval."""

    mean: np.ndarray
    half_width: np.ndarray


def fit_response_surface(settings: np.ndarray, scores: np.ndarray, size: int = 30) -> ResponseSurface:
    """Fits a Gaussian process with a Matérn kernel (Rasmussen and Williams 2006) to the scores over two parameters.

    Args:
        settings: Each trial's two parameters, scaled from 0 to 1, of shape (trials, 2). Other parameters act as noise.
        scores: Each trial's score, of shape (trials,).
        size: The number of grid points along each parameter.
    """
    from sklearn.gaussian_process import GaussianProcessRegressor, kernels

    settings = settings[:MAX_SURFACE_TRIALS]
    scores = scores[:MAX_SURFACE_TRIALS]
    smooth = kernels.ConstantKernel() * kernels.Matern([0.5, 0.5], (0.15, 5), nu=2.5)
    noise = kernels.WhiteKernel(0.3, (0.01, 2))
    with warnings.catch_warnings(action="ignore"):
        model = GaussianProcessRegressor(smooth + noise, normalize_y=True).fit(settings, scores)
    ticks = np.linspace(0, 1, size)
    grid = np.stack(np.meshgrid(ticks, ticks), -1).reshape(-1, 2)
    mean, deviation = model.predict(grid, return_std=True)
    variance_of_mean = (deviation**2 - model.kernel_.k2.noise_level * scores.var()).clip(0)
    return ResponseSurface(mean.reshape(size, size), 1.96 * np.sqrt(variance_of_mean).reshape(size, size))
