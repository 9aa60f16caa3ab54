"""Fits a scaling law: the error of a run against the size of its network and the amount of its data.

    error = floor + A · parameters^−α + B · effective data^−β
            + C · (parameters / unique data)^γ · repeats^δ / (repeats^δ + onset^δ)

The first three terms are those of Hoffmann et al. (2022). Effective data is as in Muennighoff et al. (2023): each
further pass over the same data is worth less than the one before. The last term is for overfitting, which lets the
error rise again when a large network repeats little data very often. It sets in at some number of repeats, and
levels off.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import product
from typing import NamedTuple

import numpy as np
from scipy import optimize, spatial, special

from reports.statistics.estimates import ALPHA, Estimate

MIN_SETTINGS = 10
MAX_RUNS = 20_000
#: If the logarithms of parameters and data correlate more than this, a fit cannot tell their exponents apart.
MAX_CORRELATION = 0.99
#: The share of the runs, the costliest, that a law must foretell before it is believed.
HELD_OUT_SHARE = 0.2
#: Huber's loss is quadratic for log errors below this, and linear above, as in Hoffmann et al.
HUBER_DELTA = 1e-3
#: A law holds if its typical residual on the held-out runs is within this share of their error, beyond their noise.
TOLERANCE = 0.02
#: No interval assumes that the law's form is truer than this share of the error.
MIN_MODEL_ERROR = 0.0125
#: The term for overfitting is the least certain, and may be wrong by this share of itself.
OVERFITTING_ERROR = 0.3
#: At least this share of the gain that a law foretells beyond the costliest runs may fail to come.
MIN_DOUBTED_SHARE = 0.2
BOOTSTRAP_SAMPLES = 24
#: A new run's scatter is judged from at least so many runs of similar sizes.
NEIGHBOURS = 30
#: The fitted coefficients, in order. Those that must be positive are fitted as logarithms.
_BOUNDS = {
    "log floor": (-12, 1),
    "log A": (-12, 4),
    "alpha": (0.01, 2),
    "log B": (-12, 4),
    "beta": (0.01, 2),
    "log repeat scale": (-2, 9),
    "log C": (-15, 2),
    "log onset": (1, 9),
    "delta": (1, 4),
    "gamma": (0, 2),
}
_COEFFICIENTS_WITHOUT_REPEATS = 5
EXPONENT_INDICES = [2, 4]
#: Starting values of the last five coefficients: repeats soon lose their worth; they keep it; there is no overfitting.
_STARTS_FOR_REPEATED_DATA: list[tuple[float, ...]] = [(1, -3, 4, 2, 1), (3, -3, 4, 2, 1), (3, -12, 6, 2, 0.5)]


class Sizes(NamedTuple):
    """The sizes of some runs, as arrays of one shape. `seen` is the data that a run trained on, with its repeats."""

    parameters: np.ndarray
    unique: np.ndarray
    seen: np.ndarray

    def select(self, rows: np.ndarray) -> "Sizes":
        """Returns the sizes of the runs at these indices, or where this mask is true."""
        return Sizes(self.parameters[rows], self.unique[rows], self.seen[rows])

    @property
    def cost(self) -> np.ndarray:
        """A number that grows as the compute of training does: parameters × data seen."""
        return self.parameters * self.seen

    @property
    def repeats(self) -> np.ndarray:
        """The passes over the unique data after the first."""
        return (self.seen / self.unique - 1).clip(0)

    def nearest(self, others: "Sizes", count: int) -> np.ndarray:
        """Returns, for each of the `others`, the indices of the `count` runs here that are nearest in log size."""
        count = min(count, len(self.parameters))
        _, indices = spatial.KDTree(np.log(np.stack(self, 1))).query(np.log(np.stack(others, 1)), count)
        return indices.reshape(-1, count)

    def count_distinct(self) -> int:
        """Returns the number of different settings among the runs."""
        return len(np.unique(np.stack(self, 1), axis=0))


@dataclass(frozen=True)
class Curve:
    """The law's formula with one set of coefficients.

    Sizes and errors are divided by those of a typical run, which keeps the fit well conditioned.
    """

    coefficients: np.ndarray
    typical_parameters: float
    typical_data: float
    typical_error: float

    def _log_terms(self, sizes: Sizes) -> tuple[np.ndarray, list[np.ndarray]]:
        """Returns the logarithm of each term of the law, of shape (terms, runs), and the parts of their derivatives."""
        log_floor, log_a, alpha, log_b, beta, *of_repeats = self.coefficients
        log_parameters = np.log(sizes.parameters / self.typical_parameters)
        log_unique = np.log(np.minimum(sizes.unique, sizes.seen) / self.typical_data)
        terms = [np.full_like(log_parameters, log_floor), log_a - alpha * log_parameters]
        if not of_repeats:  # then a repeat counts as much as new data
            log_data = np.log(sizes.seen / self.typical_data)
            return np.stack([*terms, log_b - beta * log_data]), [log_parameters, log_data]
        log_scale, log_c, log_onset, delta, gamma = of_repeats
        scale = np.exp(log_scale)
        repeats = sizes.repeats
        worth = 1 - scale * np.expm1(-repeats / scale)  # in passes over new data
        log_data = log_unique + np.log(worth)
        worth_by_log_scale = (worth - 1 - repeats * np.exp(-repeats / scale)) / worth
        log_repeats = np.log(repeats.clip(1e-12))
        log_ratio = log_parameters - log_unique
        logit = delta * (log_repeats - log_onset)
        terms += [log_b - beta * log_data, log_c + gamma * log_ratio + special.log_expit(logit)]
        by_logit = special.expit(-logit)
        of_overfitting = [np.ones_like(logit), -delta * by_logit, by_logit * (log_repeats - log_onset), log_ratio]
        return np.stack(terms), [log_parameters, log_data, -beta * worth_by_log_scale, *of_overfitting]

    def log_error(self, sizes: Sizes) -> np.ndarray:
        """Returns the logarithm of the error that the law gives runs of these sizes."""
        return np.logaddexp.reduce(self._log_terms(sizes)[0]) + np.log(self.typical_error)

    def error(self, sizes: Sizes) -> np.ndarray:
        """Returns the error that the law gives runs of these sizes."""
        return np.exp(self.log_error(sizes))

    def jacobian(self, sizes: Sizes) -> np.ndarray:
        """Returns the derivative of each run's log error by each coefficient, of shape (runs, coefficients)."""
        terms, (log_parameters, log_data, *of_repeats) = self._log_terms(sizes)
        floor, size, data, *overfitting = np.exp(terms - np.logaddexp.reduce(terms))
        columns = [floor, size, -size * log_parameters, data, -data * log_data]
        if of_repeats:
            by_log_scale, *of_overfitting = of_repeats
            columns += [data * by_log_scale, *(overfitting[0] * factor for factor in of_overfitting)]
        return np.stack(columns, 1)

    def overfitting_share(self, sizes: Sizes) -> np.ndarray:
        """Returns the share of each run's error that the law puts down to overfitting."""
        terms = self._log_terms(sizes)[0]
        return np.exp(terms[3:] - np.logaddexp.reduce(terms)).sum(0)

    def with_coefficients(self, coefficients: np.ndarray) -> "Curve":
        """Returns the same formula with other coefficients."""
        return Curve(coefficients, self.typical_parameters, self.typical_data, self.typical_error)

    def _weights(self, sizes: Sizes) -> np.ndarray:
        """Returns each run's weight in the fit. They are equal, unless the law has terms for repeated data.

        Those terms are only approximate, and the law is used for large runs, so then the costlier half counts thrice.
        """
        if self.repeat_scale is None:
            return np.ones(len(sizes.cost))
        return np.where(sizes.cost >= np.median(sizes.cost), 3.0, 1.0)

    def refitted(self, sizes: Sizes, errors: np.ndarray, delta: float = HUBER_DELTA, steps: int = 60) -> "Curve":
        """Minimises a smooth Huber loss (Huber 1964) of the log errors from this curve on, and returns the result."""
        low, high = np.array(list(_BOUNDS.values()))[: len(self.coefficients)].T
        weights = self._weights(sizes)
        solution = optimize.least_squares(
            lambda coefficients: weights * (self.with_coefficients(coefficients).log_error(sizes) - np.log(errors)),
            self.coefficients.clip(low + 1e-6, high - 1e-6),
            lambda coefficients: weights[:, None] * self.with_coefficients(coefficients).jacobian(sizes),
            bounds=(low, high),
            loss="soft_l1",
            f_scale=delta,
            max_nfev=steps,
        )
        return self.with_coefficients(solution.x)

    def mean_absolute_residual(self, sizes: Sizes, errors: np.ndarray) -> float:
        """Returns the weighted mean absolute difference between the law's log errors and the runs' own."""
        return float(np.average(np.abs(self.log_error(sizes) - np.log(errors)), weights=self._weights(sizes)))

    @property
    def floor(self) -> float:
        """The error that no network and no amount of data would go below."""
        return float(np.exp(self.coefficients[0]) * self.typical_error)

    @property
    def repeat_scale(self) -> float | None:
        """The number of repeats after which one more is worth 1/e of new data, or None if no run repeated any."""
        has_repeats = len(self.coefficients) > _COEFFICIENTS_WITHOUT_REPEATS
        return float(np.exp(self.coefficients[5])) if has_repeats else None


def fit_curve(sizes: Sizes, errors: np.ndarray) -> Curve:
    """Fits the law from many starting points, and returns the best fit.

    The terms for repeated passes over the same data are fitted only if some run made such passes.
    """
    typical = [float(np.exp(np.log(values).mean())) for values in (sizes.parameters, sizes.unique, errors)]
    repeats_data = sizes.repeats.max() > 0.5
    starts_for_repeats = _STARTS_FOR_REPEATED_DATA if repeats_data else [()]
    rough_fits = []
    for floor, exponent, for_repeats in product((0.2, 0.8), (0.15, 0.6), starts_for_repeats):
        log_factor = np.log((1 - floor) / 2)  # the two power laws each begin with half of the error above the floor
        start = Curve(np.array([np.log(floor), log_factor, exponent, log_factor, exponent, *for_repeats]), *typical)
        rough_fits.append(start.refitted(sizes, errors, delta=0.03, steps=40))
    best = sorted(rough_fits, key=lambda curve: curve.mean_absolute_residual(sizes, errors))[:3]
    polished = [curve.refitted(sizes, errors, steps=150) for curve in best]
    return min(polished, key=lambda curve: curve.mean_absolute_residual(sizes, errors))


def _robust_deviation(residuals: np.ndarray) -> np.ndarray:
    """Returns the standard deviation of a normal with the same central 75 % as the residuals, along their last axis."""
    return np.quantile(np.abs(residuals), 0.75, axis=-1) / special.ndtri(0.875)


class Check(NamedTuple):
    """How well a law that was fitted without the costliest runs foretold them."""

    #: The law without those runs.
    curve: Curve
    #: Which runs were held out.
    held_out: np.ndarray
    #: For each of them, the logarithm of its error divided by the foretold one.
    residuals: np.ndarray
    #: The standard deviation of the other runs' log errors around that law.
    noise: float
    #: By how much that law's log error is lower for the held-out runs than for the costliest of the others.
    foretold_gain: float

    @property
    def bias(self) -> float:
        """The median of the residuals. It is positive if the runs were worse than foretold."""
        return float(np.median(self.residuals))

    @property
    def median_miss(self) -> float:
        """The median size of the residuals, as a share of the error."""
        return float(np.median(np.abs(np.expm1(-self.residuals))))

    @property
    def passed(self) -> bool:
        """Whether the residuals are no larger, and lean no further to one side, than noise and the tolerance allow."""
        standard_error = 1.25 * self.noise / np.sqrt(len(self.residuals))  # of a median
        unbiased = abs(self.bias) <= TOLERANCE + 2 * standard_error
        return bool(unbiased and np.mean(np.abs(self.residuals) <= 2 * TOLERANCE + 2 * self.noise) >= 0.7)


def _costliest(sizes: Sizes) -> np.ndarray:
    """Returns a mask of the costliest fifth of the runs. Runs of equal cost stay together."""
    threshold = np.sort(sizes.cost)[-max(1, round(HELD_OUT_SHARE * len(sizes.cost)))]
    mask = sizes.cost >= threshold
    return mask if mask.mean() <= 0.5 else sizes.cost > threshold


@dataclass(frozen=True)
class ScalingLaw:
    """A fitted law, how well it foretold its own costliest runs, and how uncertain it is."""

    curve: Curve
    check: Check
    #: The law as fitted to bootstrap samples of the runs.
    resampled: list[Curve]
    sizes: Sizes
    #: Each run's log error minus the law's.
    residuals: np.ndarray
    #: The law's median log error among the costliest runs.
    log_error_reached: float

    @property
    def exponents(self) -> dict[str, float]:
        """How fast the error above the floor falls with the `parameters`, and with the `data`."""
        return dict(zip(("parameters", "data"), self.curve.coefficients[EXPONENT_INDICES].tolist(), strict=True))

    def exponent_intervals(self, other_variances: Sequence[float] = (0, 0)) -> dict[str, Estimate]:
        """Returns the `exponents` with 95 % intervals, within the range that a fit may give them.

        Each variance is the larger of the bootstrap's and that of the linearised fit. The former alone is too small
        where the runs hardly fix an exponent, since its fits then stay near their start.

        Args:
            other_variances: A further variance of each, such as that between samples of seeds and people.
        """
        jacobian = self.curve.jacobian(self.sizes)
        dof = max(len(self.residuals) - jacobian.shape[1], 2)
        noise = float(_robust_deviation(self.residuals)) ** 2 * len(self.residuals) / dof
        widths = np.ptp(np.array(list(_BOUNDS.values()))[: jacobian.shape[1]], axis=1)
        # No coefficient is less certain than its bounds are wide. A robust fit has π/2 times a plain one's variance.
        precision = jacobian.T @ jacobian / max(noise * np.pi / 2, 1e-12) + np.diag(widths**-2.0)
        linearised = np.linalg.inv(precision).diagonal()
        of_bootstrap = np.var([curve.coefficients for curve in self.resampled], axis=0, ddof=1)
        intervals = {}
        for (name, value), index, other in zip(self.exponents.items(), EXPONENT_INDICES, other_variances, strict=True):
            margin = special.stdtrit(dof, 1 - ALPHA / 2) * np.sqrt(max(linearised[index], of_bootstrap[index]) + other)
            intervals[name] = Estimate(value, float(value - margin), float(value + margin)).clipped(*_BOUNDS["alpha"])
        return intervals

    @property
    def holds(self) -> bool:
        """Whether the law foretold the costliest fifth of the runs, when it was fitted without them."""
        return self.check.passed

    @property
    def doubted_share(self) -> float:
        """The share of a gain beyond the costliest runs that may fail to come.

        It is larger if the gain that the law foretold for the held-out runs fell short, since a curve that has begun
        to flatten tends to go on doing so.
        """
        shortfall = max(self.check.bias, 0) / max(self.check.foretold_gain, 1e-6)
        return min(1, MIN_DOUBTED_SHARE + 6 * shortfall)

    def interval(self, sizes: Sizes, other_variance: float = 0) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Returns the error of new runs of these sizes, with the low and the high end of its 95 % interval.

        The variance of the log error is the sum of five parts: the runs' scatter, the bootstrap's variance of the fit,
        how far the fit moved when the costliest runs were added, how far it missed those, and any overfitting.
        The high end also allows for part of any gain beyond the costliest runs not coming.

        Args:
            sizes: The new runs.
            other_variance: A further variance of the log error, such as that between samples of test people.
        """
        estimate = self.curve.log_error(sizes)
        of_fit = np.var([curve.log_error(sizes) for curve in self.resampled], axis=0, ddof=1)
        of_drift = (estimate - self.check.curve.log_error(sizes)) ** 2
        # The law fits some regions better than others, so its scatter and its residuals are those of similar runs.
        similar = self.sizes.nearest(sizes, max(NEIGHBOURS, len(self.residuals) // 8))
        correction = len(self.residuals) / max(len(self.residuals) - len(self.curve.coefficients), 1)
        of_scatter = _robust_deviation(self.residuals[similar]) ** 2 * correction
        similar = self.sizes.select(self.check.held_out).nearest(
            sizes, max(NEIGHBOURS // 2, len(self.check.residuals) // 4)
        )
        of_form = np.abs(np.median(self.check.residuals[similar], axis=1)).clip(MIN_MODEL_ERROR) ** 2
        of_overfitting = (OVERFITTING_ERROR * self.curve.overfitting_share(sizes)) ** 2
        deviation = np.sqrt(of_scatter + of_fit + of_drift + of_form + of_overfitting + other_variance)
        margin = special.stdtrit(max(len(self.residuals) - len(self.curve.coefficients), 2), 1 - ALPHA / 2) * deviation
        gain_at_risk = self.doubted_share * (self.log_error_reached - estimate).clip(0)
        return np.exp(estimate), np.exp(estimate - margin), np.exp(estimate + margin + gain_at_risk)


def _check_runs(sizes: Sizes, errors: np.ndarray) -> None:
    """Raises ValueError, with the cause, unless a law can be fitted to these runs."""
    if len(errors) > MAX_RUNS:
        raise ValueError(f"a law is fitted to at most {MAX_RUNS:,} runs, and there are {len(errors):,}")
    if sizes.count_distinct() < MIN_SETTINGS:
        raise ValueError(
            f"there are too few runs: a law needs {MIN_SETTINGS} different combinations of parameters and data, "
            f"and there are {sizes.count_distinct()}"
        )
    for name, values in (("parameters", sizes.parameters), ("the data (`unique` and `seen`)", np.stack(sizes[1:], 1))):
        count = len(np.unique(values, axis=0))
        if count < 3:
            how = "does not vary" if count == 1 else "has only two values"
            raise ValueError(f"{name} {how}, and an exponent needs three or more")
    log_parameters = np.log(sizes.parameters)
    log_data = [np.log(amounts) for amounts in (sizes.unique, sizes.seen) if np.ptp(amounts)]
    if all(abs(np.corrcoef(log_parameters, amounts)[0, 1]) > MAX_CORRELATION for amounts in log_data):
        raise ValueError(
            "parameters and data grow together in these runs, so their effects cannot be told apart. "
            "Add runs of one size on different amounts of data"
        )


def _check_on(held_out: np.ndarray, sizes: Sizes, errors: np.ndarray) -> Check:
    """Fits the law to the runs outside the mask `held_out`, and measures how well it foretells those inside."""
    cheaper = sizes.select(~held_out)
    curve = fit_curve(cheaper, errors[~held_out])
    foretold = curve.log_error(sizes)
    residuals = np.log(errors) - foretold
    noise = float(_robust_deviation(residuals[~held_out]))
    reached = np.median(foretold[~held_out][cheaper.cost >= np.quantile(cheaper.cost, 1 - HELD_OUT_SHARE)])
    return Check(curve, held_out, residuals[held_out], noise, float(reached - np.median(foretold[held_out])))


def fit_law(sizes: Sizes, errors: np.ndarray) -> ScalingLaw:
    """Fits the law without the costliest fifth of the runs to test it, and then to all of them.

    Args:
        sizes: Each run's sizes. All must be positive.
        errors: Each run's error, which must be positive. Lower is better.

    Raises:
        ValueError: If there are too few runs, or their sizes do not vary.
    """
    _check_runs(sizes, errors)
    held_out = _costliest(sizes)
    if not held_out.any():
        raise ValueError("most runs have the same cost (parameters × seen), so there are no costlier ones to test on")
    check = _check_on(held_out, sizes, errors)
    curve = fit_curve(sizes, errors)
    residuals = np.log(errors) - curve.log_error(sizes)
    noise = float(_robust_deviation(residuals))
    rng = np.random.default_rng(0)
    samples = [rng.integers(len(errors), size=len(errors)) for _ in range(BOOTSTRAP_SAMPLES)]
    resampled = [curve.refitted(sizes.select(rows), errors[rows], max(noise / 2, HUBER_DELTA), 25) for rows in samples]
    reached = float(np.median(curve.log_error(sizes.select(held_out))))
    return ScalingLaw(curve, check, resampled, sizes, residuals, reached)
