"""Defines an estimate with its confidence interval."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

#: The significance level. Intervals are at 95 %.
ALPHA = 0.05


@dataclass(frozen=True)
class Estimate:
    """A value and the ends of its confidence interval. The ends are NaN if there is no interval."""

    value: float
    low: float = math.nan
    high: float = math.nan

    def __str__(self) -> str:
        return self.format()

    def clipped(self, low: float, high: float) -> Estimate:
        """Returns the estimate with its interval cut to the range from `low` to `high`."""
        return replace(self, low=float(np.maximum(self.low, low)), high=float(np.minimum(self.high, high)))

    @property
    def has_interval(self) -> bool:
        """Whether it has an interval of some width."""
        return self.low < self.high

    @property
    def decimals(self) -> int:
        """The number of decimals to show: three if the interval is narrow, two if it is wide, and one for minutes."""
        if self.high - self.low > 3:
            return 1
        return 2 if self.high - self.low > 0.03 else 3

    def format(self, sign: str = "") -> str:
        """Returns text such as `0.71 (0.66 to 0.76)`. With `sign="+"`, positive numbers get a plus sign."""
        if math.isnan(self.value):
            return "–"
        text = f"{self.value:{sign}z.{self.decimals}f}"
        if self.has_interval:
            text += f" ({self._format_end(self.low, sign)} to {self._format_end(self.high, sign)})"
        return text.replace("-", "−")

    def _format_end(self, end: float, sign: str) -> str:
        """Formats an end of the interval. One that would round to zero gets three decimals, so that its sign shows."""
        decimals = 3 if 0 < abs(end) < 0.005 else self.decimals
        return f"{end:{sign}.{decimals}f}"


class Spread(NamedTuple):
    """The mean and the standard deviation of several scores. The latter is NaN for a single one."""

    mean: float
    sd: float = math.nan

    @classmethod
    def of(cls, scores: np.ndarray) -> Spread:
        """Returns the spread of those scores that are not NaN, with n − 1 in the denominator."""
        known = scores[np.isfinite(scores)]
        if len(known) < 2:
            return cls(float(known[0]) if len(known) else math.nan)
        return cls(float(known.mean()), float(known.std(ddof=1)))

    def __str__(self) -> str:
        return f"{self.mean:z.2f} ± {self.sd:.2f}".replace("-", "−") if math.isfinite(self.sd) else "–"
