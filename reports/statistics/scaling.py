"""A saturating power law, score = ceiling − gap · (size / largest)^−exponent, with bootstrap intervals."""

from dataclasses import dataclass

import numpy as np
from scipy import special

from reports.metrics import macro_f1
from reports.statistics.estimates import ALPHA, Counts, Estimate, difference, pooled_variance

MIN_SIZES, REPLICATES = 4, 1000
EXPONENTS = np.geomspace(0.03, 3, 80)
#: A curve counts as flat from where twice the size brings less macro-F1 than this.
FLAT_GAIN = 0.01


class NoFit(Exception):
    """The points cannot carry a curve; the message says why."""


def _fit(sizes: np.ndarray, scores: np.ndarray) -> np.ndarray:
    """Least squares for each row of `scores`, with a rising curve and a ceiling of at most 1. Gives 3 × rows."""
    basis = sizes ** -EXPONENTS[:, None]
    centred = basis - basis.mean(1, keepdims=True)
    gap = (-scores @ centred.T / (centred**2).sum(1)).clip(0)
    ceiling = scores.mean(1, keepdims=True) + gap * basis.mean(1)
    gap = np.where(ceiling > 1, (1 - scores) @ basis.T / (basis**2).sum(1), gap)
    ceiling = ceiling.clip(max=1)
    errors = ((ceiling[..., None] - gap[..., None] * basis - scores[:, None]) ** 2).sum(-1)
    rows, best = np.arange(len(scores)), errors.argmin(1)
    return np.stack([ceiling[rows, best], gap[rows, best], EXPONENTS[best]])


def _curve(fits: np.ndarray, size: float) -> np.ndarray:
    return fits[0] - fits[1] * size ** -fits[2]


def _estimate(values: np.ndarray) -> Estimate:
    """The first value is from the data, the rest from its replicates."""
    return Estimate(float(values[0]), *np.percentile(values[1:], [2.5, 97.5]).tolist())


def _resample(points: list[Counts], rng: np.random.Generator) -> np.ndarray:
    """The observed scores, then replicates of them: (1 + REPLICATES) × sizes.

    People and seeds are drawn once for all sizes, which share them. A bootstrap of so few is too narrow,
    so each replicate's departure is stretched by a draw that turns a normal into Student's t.
    """

    def draw(count: int) -> tuple[np.ndarray, np.ndarray]:
        stretch = np.sqrt(count / rng.chisquare(count - 1, REPLICATES))
        return rng.multinomial(count, np.full(count, 1 / count), REPLICATES), stretch

    observed = np.array([point.score() for point in points])
    replicates = np.tile(observed, (REPLICATES, 1))
    seeds: dict[tuple[int, ...], tuple[np.ndarray, np.ndarray]] = {}
    people = draw(len(points[0].people)) if len(points[0].people) > 1 else None
    for index, point in enumerate(points):
        weights, stretch = seeds.setdefault(point.seeds, draw(len(point.seeds)))
        replicates[:, index] += stretch * (weights @ point.by_seed() / len(point.seeds) - observed[index])
        if people:
            pooled = np.tensordot(people[0].astype(float), point.matrices.astype(float), (1, 1))
            replicates[:, index] += people[1] * (macro_f1(pooled).mean(1) - observed[index])
    return np.vstack([observed, replicates.clip(0, 1)])


@dataclass(frozen=True)
class PowerLaw:
    largest: float
    fits: np.ndarray
    #: The largest size as predicted from the others, minus what it scored.
    check: Estimate

    @property
    def passes_check(self) -> bool:
        return self.check.low <= 0 <= self.check.high or abs(self.check.value) < FLAT_GAIN

    def at(self, size: float) -> Estimate:
        return _estimate(_curve(self.fits, size / self.largest).clip(0, 1))

    def doubling_gain(self) -> Estimate:
        return _estimate(_curve(self.fits, 2) - _curve(self.fits, 1))

    def ceiling(self) -> Estimate:
        return _estimate(self.fits[0])

    def exponent(self) -> Estimate:
        return _estimate(self.fits[2])

    def flattens_at(self) -> Estimate:
        _, gap, exponent = self.fits
        return _estimate(self.largest * (gap * (1 - 2**-exponent) / FLAT_GAIN) ** (1 / exponent))


def _chance_rise(points: list[Counts]) -> float:
    """How far seeds alone may part the two ends, judged from all sizes: a few seeds can agree by luck."""
    variance, freedom = pooled_variance([point.by_seed() for point in points])
    spread = np.sqrt(variance * (1 / len(points[0].seeds) + 1 / len(points[-1].seeds)))
    return float(special.stdtrit(freedom, 1 - ALPHA / 2) * spread)


def fit_power_law(sizes: list[float], points: list[Counts]) -> PowerLaw:
    """`sizes` rise. Raises NoFit."""
    if len(sizes) < MIN_SIZES:
        raise NoFit(f"a curve with three parameters needs {MIN_SIZES} sizes, and there are {len(sizes)}")
    if min(len(point.seeds) for point in points) < 2:
        raise NoFit("a size has only one seed, so a trend cannot be told from seed noise")
    rise = difference(points[-1], points[0])
    if not rise.low > 0:
        raise NoFit(f"the largest size is not clearly better than the smallest, at {rise.spell('+')}")
    if rise.value <= (chance := _chance_rise(points)):
        raise NoFit(f"the largest size gains {rise.value:.3f} on the smallest, and seeds alone can give {chance:.3f}")
    relative, scores = np.array(sizes, float) / sizes[-1], _resample(points, np.random.default_rng(0))
    check = _estimate(_curve(_fit(relative[:-1], scores[:, :-1]), 1) - scores[:, -1])
    return PowerLaw(sizes[-1], _fit(relative, scores), check)
