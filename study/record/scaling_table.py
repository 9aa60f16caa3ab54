"""Fits a scaling law to a table of runs, which need not come from sleepsweep."""

from typing import Any

import numpy as np
import pandas as pd

from reports.statistics.scaling_law import ScalingLaw, Sizes, fit_law
from study.common.errors import StudyError, join_names

SIZE_COLUMNS = ("parameters", "unique", "seen")


class TableError(StudyError, ValueError):
    """Raised for a table that a law cannot be fitted to, or make a prediction for."""


def _positive_column(table: pd.DataFrame, name: str) -> np.ndarray:
    """Returns a table's column as floats. Raises TableError unless it is there, with positive numbers only."""
    if list(table.columns).count(name) != 1:
        raise TableError(
            f"the table needs one column named `{name}`, and it has {join_names(table.columns) or 'none'}."
        )
    values = pd.to_numeric(table[name], errors="coerce").to_numpy(float, na_value=np.nan)
    bad = ~(np.isfinite(values) & (values > 0))
    if bad.any():
        row = int(bad.argmax())
        raise TableError(
            f"`{name}` must be a positive number in every row, and is not in {bad.sum()} of {len(bad)}: "
            f"row {table.index[row]} has {table[name].iloc[row]}. Mend those rows, or leave them out."
        )
    return values


def _as_frame(table: Any) -> pd.DataFrame:
    """Returns a DataFrame, or a dict of columns, as a DataFrame. Raises TableError for anything else."""
    if isinstance(table, pd.Series):  # one row of a table
        return table.to_frame().T
    try:
        return pd.DataFrame(table)
    except (TypeError, ValueError) as error:
        raise TableError(f"give a DataFrame with a row for each run, not this {type(table).__name__}.") from error


def _sizes(table: pd.DataFrame) -> Sizes:
    """Returns the columns `parameters`, `unique` and `seen` of a table of runs."""
    return Sizes(*(_positive_column(table, name) for name in SIZE_COLUMNS))


class FittedScalingLaw:
    """A scaling law that `fit_scaling_law` has fitted.

    Attributes:
        exponents: How fast the error above its floor falls with the `parameters`, and with the `data`.
        exponent_intervals: The low and the high end of each exponent's 95 % interval, if the law has the right form.
        holds: Whether the law foretold the costliest fifth of the runs, when it was fitted without them. If it did
            not, do not trust its predictions beyond the runs that you have.
        median_miss: By what share of their error it typically missed those runs.
    """

    def __init__(self, law: ScalingLaw) -> None:
        self._law = law
        self.exponents = law.exponents
        self.exponent_intervals = {name: (one.low, one.high) for name, one in law.exponent_intervals().items()}
        self.holds = law.holds
        self.median_miss = law.check.median_miss

    def __repr__(self) -> str:
        exponents = ", ".join(f"{name} {value:.3f}" for name, value in self.exponents.items())
        return f"<scaling law: exponents {exponents}; holds={self.holds}; median miss {self.median_miss:.1%}>"

    def predict(self, table: pd.DataFrame) -> pd.DataFrame:
        """Returns the error to expect of a new run of each row's `parameters`, `unique` and `seen`.

        Returns:
            The columns `estimate`, `low` and `high`, with the table's index. The last two bound a 95 % interval.

        Raises:
            StudyError: If a column is missing, or holds anything but positive numbers.
        """
        table = _as_frame(table)
        sizes = _sizes(table)
        columns = self._law.interval(sizes) if len(table) else ([], [], [])
        return pd.DataFrame(dict(zip(("estimate", "low", "high"), columns, strict=True)), table.index, dtype=float)


def fit_scaling_law(table: pd.DataFrame) -> FittedScalingLaw:
    """Fits the error of some runs against their parameters and data, and tests the fit on the costliest of them.

    The law is that of Hoffmann et al. (2022), with repeated data worth less than new (Muennighoff et al. 2023).

    Args:
        table: A row for each run, with the columns `parameters`, `unique` (its amount of data), `seen` (the data that
            it trained on, repeats included, in the same unit) and `error` (positive; lower is better).

    Raises:
        StudyError: If a value is not a positive number, or there are fewer than ten runs of different sizes, more than
            20,000 runs, or fewer than three sizes of network or amounts of data.
    """
    table = _as_frame(table)
    sizes = _sizes(table)
    errors = _positive_column(table, "error")
    try:
        return FittedScalingLaw(fit_law(sizes, errors))
    except ValueError as error:
        raise TableError(f"no scaling law can be fitted: {error}.") from error
