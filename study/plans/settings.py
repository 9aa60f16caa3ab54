"""Helps plans to list their settings. A setting is its changes to the base setting, so `{}` is that itself."""

import math
from itertools import product
from typing import Any

from study.common.errors import StudyError

MAX_RUNS = 20_000
Settings = list[dict[str, Any]]


def check_run_count(count: int) -> None:
    """Raises StudyError if a study would have more runs than the limit."""
    if count > MAX_RUNS:
        raise StudyError(f"that makes {count:,} runs or more, and the limit is {MAX_RUNS:,}. Vary less, or search.")


def doubling_sizes(largest: int) -> list[int]:
    """Returns up to eight rising sizes that end in `largest`, each about half the next."""
    return sorted({math.ceil(largest / 2**halvings) for halvings in range(8)})


def one_at_a_time(levels: dict[str, list[Any]]) -> Settings:
    """Returns a setting for each value of each parameter, in which that parameter alone is changed."""
    return [{name: value} for name, values in levels.items() for value in values]


def all_combinations(levels: dict[str, list[Any]]) -> Settings:
    """Returns every combination of these parameters' values. For no parameters, that is the one empty setting."""
    check_run_count(math.prod(map(len, levels.values())))
    return [dict(zip(levels, values, strict=True)) for values in product(*levels.values())]
