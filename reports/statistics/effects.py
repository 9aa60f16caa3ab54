"""Does a parameter move the score by more than seeds do?"""

import functools
import math
from dataclasses import dataclass

import numpy as np
from scipy import stats

from reports.statistics.estimates import ALPHA, holm, pooled_variance


@dataclass
class Effect:
    """`size` is the range of the levels' means, and `noise` the pooled standard deviation over seeds."""

    size: float
    noise: float = math.nan
    p: float = math.nan
    #: For each level, whether Tukey's test cannot tell it from the best.
    as_good: tuple[bool, ...] = ()

    @property
    def matters(self) -> bool:
        return self.p < ALPHA


def _effect(levels: list[np.ndarray]) -> Effect:
    """A one-way analysis of variance."""
    means, counts = np.array([level.mean() for level in levels]), np.array([len(level) for level in levels])
    size, (variance, freedom) = float(np.ptp(means)), pooled_variance(levels)
    if not freedom or len(levels) < 2:
        return Effect(size)
    if variance < 1e-20:  # a method without randomness has no noise to be measured against
        return Effect(size, 0, 1.0 if size < 1e-10 else math.nan)
    between = float(counts @ (means - np.average(means, weights=counts)) ** 2) / (len(levels) - 1)
    p = float(stats.f.sf(between / variance, len(levels) - 1, freedom))
    reach = np.sqrt(variance / 2 * (1 / counts + 1 / counts[means.argmax()]))
    as_good = means.max() - means <= _tukey(len(levels), freedom) * reach
    return Effect(size, math.sqrt(variance), p, tuple(as_good.tolist()))


@functools.cache
def _tukey(levels: int, freedom: int) -> float:
    return float(stats.studentized_range.ppf(1 - ALPHA, levels, freedom))


def measure_effects(parameters: list[list[np.ndarray]]) -> list[Effect]:
    """Each parameter has, for each of its levels, the scores of the seeds. `p` is corrected for their number."""
    effects = [_effect(levels) for levels in parameters]
    for effect, p in zip(effects, holm([effect.p for effect in effects]), strict=True):
        effect.p = p
        if not effect.matters:  # Tukey's test knows nothing of the other parameters
            effect.as_good = (True,) * len(effect.as_good)
    return effects
