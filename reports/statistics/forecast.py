"""Forecasts what doubling the largest size of a scale study would bring.

A few points cannot show which shape a curve will keep, so the interval assumes none. It assumes only that more data
does no harm, and that returns do not grow faster than they are seen to. The gain then lies between nothing and the
slope of the last sizes, or that of a parabola through all sizes if that is steeper. A power law gives the
single best guess within that.
"""

import math
from dataclasses import dataclass

import numpy as np

from reports.statistics.estimates import ALPHA, Estimate
from reports.statistics.jackknife import JackknifeStatistic, difference, weighted_sum

MIN_SIZES = 4
#: A bend or a drop widens the interval once its p-value is below this. Waiting for proof would be too late.
HINT_P_VALUE = 0.4
EXPONENTS = np.geomspace(0.03, 3, 80)


@dataclass(frozen=True)
class PowerLaw:
    """The curve score = ceiling − gap · (size / largest)^−exponent."""

    largest: float
    ceiling: float
    gap: float
    exponent: float

    def at(self, size: float) -> float:
        """Returns the curve's score at this size."""
        return self.ceiling - self.gap * (size / self.largest) ** -self.exponent


def fit_power_law(sizes: list[float], scores: list[float]) -> PowerLaw | None:
    """Fits a power law that rises to a ceiling, by least squares over a grid of exponents.

    Args:
        sizes: The sizes, in rising order.
        scores: The score at each size.

    Returns:
        The law, or None if there are fewer than four sizes.
    """
    if len(sizes) < MIN_SIZES:
        return None
    values = np.array(scores)
    basis = (np.array(sizes, float) / sizes[-1]) ** -EXPONENTS[:, None]
    centred = basis - basis.mean(1, keepdims=True)
    gap = (-centred @ values / (centred**2).sum(1)).clip(0)
    ceiling = values.mean() + gap * basis.mean(1)
    best = ((ceiling[:, None] - gap[:, None] * basis - values) ** 2).sum(1).argmin()
    return PowerLaw(sizes[-1], float(ceiling[best]), float(gap[best]), float(EXPONENTS[best]))


def _gain_per_doubling(
    sizes: list[float], scores: list[JackknifeStatistic], first: int, last: int
) -> JackknifeStatistic:
    """Returns the slope of the score against log₂ of the size, between two indices."""
    doublings = math.log2(sizes[last] / sizes[first])
    return weighted_sum([(1 / doublings, scores[last]), (-1 / doublings, scores[first])])


def _gain_by_parabola(sizes: list[float], scores: list[JackknifeStatistic]) -> JackknifeStatistic:
    """Returns the gain from one more doubling along the least-squares parabola of the score against log₂(size)."""
    doublings = np.log2(np.array(sizes) / sizes[-1])
    # The parabola is a + b·x + c·x², so from x = 0 to x = 1 it rises by b + c.
    weights = np.array([0, 1, 1]) @ np.linalg.pinv(np.vander(doublings, 3, increasing=True))
    return weighted_sum(list(zip(weights, scores, strict=True)))


def forecast_doubling(sizes: list[float], scores: list[JackknifeStatistic], alpha: float = ALPHA) -> Estimate:
    """Returns the gain in score to expect from doubling the largest size.

    Args:
        sizes: Two or more sizes, in rising order.
        scores: The score at each size.
        alpha: The two-sided significance level.

    Returns:
        The gain. It has no interval if there are too few seeds or people.
    """
    headroom = 1 - scores[-1].value
    recent_slope = _gain_per_doubling(sizes, scores, max(-3, -len(sizes)), -1).estimate(alpha)
    law = fit_power_law(sizes, [score.value for score in scores])
    guess = law.at(2 * sizes[-1]) - law.at(sizes[-1]) if law and recent_slope.value > 0 else recent_slope.value
    guess = min(guess, headroom)
    if math.isnan(recent_slope.low):
        return Estimate(guess)
    plausible = [0.0, recent_slope.low, recent_slope.high]
    if len(sizes) > 2:  # a curve that bends upwards, or has turned down, may go on doing so
        last_slope = _gain_per_doubling(sizes, scores, -2, -1)
        bend = difference(last_slope, _gain_per_doubling(sizes, scores, -3, -2))
        next_slope = weighted_sum([(1, last_slope), (1, bend)])
        if bend.value > 0:
            plausible.append(next_slope.estimate(alpha).high if bend.p_value < HINT_P_VALUE else next_slope.value)
        plausible.append(_gain_by_parabola(sizes, scores).estimate(alpha).high)  # noise can hide a bend
        if last_slope.value < 0 and last_slope.p_value < HINT_P_VALUE:
            plausible.append(next_slope.estimate(alpha).low)
    low = min(plausible)
    high = min(max(plausible), headroom)
    return Estimate(min(max(guess, low), high), low, high)
