"""What doubling the largest size would bring.

No few points show which shape a curve will keep, so the interval assumes none. It assumes only that more data does
no harm, and that returns do not grow faster than they are seen to. The gain then lies between nothing and the slope
of the last sizes. A power law gives the single best guess within that.
"""

import math
from dataclasses import dataclass

import numpy as np

from reports.statistics.estimates import ALPHA, Estimate, Sample, combine

MIN_SIZES = 4
#: A bend or a drop widens the interval once it is this unlikely to be noise; proof would come too late.
HINT = 0.4
EXPONENTS = np.geomspace(0.03, 3, 80)


@dataclass(frozen=True)
class PowerLaw:
    """score = ceiling − gap · (size / largest)^−exponent"""

    largest: float
    ceiling: float
    gap: float
    exponent: float

    def at(self, size: float) -> float:
        return self.ceiling - self.gap * (size / self.largest) ** -self.exponent


def fit_power_law(sizes: list[float], scores: list[float]) -> PowerLaw | None:
    """Least squares, with a rising curve. None for too few sizes."""
    if len(sizes) < MIN_SIZES:
        return None
    basis, values = (np.array(sizes, float) / sizes[-1]) ** -EXPONENTS[:, None], np.array(scores)
    centred = basis - basis.mean(1, keepdims=True)
    gap = (-centred @ values / (centred**2).sum(1)).clip(0)
    ceiling = values.mean() + gap * basis.mean(1)
    best = ((ceiling[:, None] - gap[:, None] * basis - values) ** 2).sum(1).argmin()
    return PowerLaw(sizes[-1], float(ceiling[best]), float(gap[best]), float(EXPONENTS[best]))


def forecast(sizes: list[float], points: list[Sample], alpha: float = ALPHA) -> Estimate:
    """`sizes` rise, and there are at least two."""

    def slope(first: int, last: int) -> Sample:
        doublings = math.log2(sizes[last] / sizes[first])
        return combine([(1 / doublings, points[last]), (-1 / doublings, points[first])])

    recent = slope(max(-3, -len(sizes)), -1).estimate(alpha)
    law = fit_power_law(sizes, [point.value for point in points])
    guess = law.at(2 * sizes[-1]) - law.at(sizes[-1]) if law and recent.value > 0 else recent.value
    guess = min(guess, 1 - points[-1].value)
    if math.isnan(recent.low):
        return Estimate(guess)
    ends = [0.0, recent.low, recent.high]
    if len(sizes) > 2:  # a curve that bends upwards, or has turned down, may go on doing so
        last = slope(-2, -1)
        bend = combine([(1, last), (-1, slope(-3, -2))])
        onward = combine([(1, last), (1, bend)])
        if bend.value > 0:
            ends.append(onward.estimate(alpha).high if bend.p < HINT else onward.value)
        if last.value < 0 and last.p < HINT:
            ends.append(onward.estimate(alpha).low)
    low, high = min(ends), min(max(ends), 1 - points[-1].value)
    return Estimate(min(max(guess, low), high), low, high)
