"""How many more seeds or people would settle an open question.

The measure is assurance (O'Hagan, Stevens and Campbell 2005): the chance of a verdict, over the truths that the data
so far allow. Power at the estimate alone would promise too much, as the estimate is itself unsure.
"""

import math
from typing import NamedTuple

import numpy as np
from scipy import special

from reports.statistics.estimates import Sample, critical

#: The noise is only estimated too, so about four in five studies that follow the advice get a verdict.
ASSURANCE = 0.9
#: By how much a study might grow.
GROWTH = np.geomspace(1, 64, 37)


class Needs(NamedTuple):
    """More of each. `rough` if the data cannot yet show how much would do, so that this is only the least."""

    seeds: int = 0
    people: int = 0
    rough: bool = False
    #: Whether so few folds limit it too.
    folds: bool = False


def advise(gap: Sample, people: int, negligible: float, alpha_yes: float, alpha_no: float) -> Needs:
    """`people` were scored for `gap`; with folds they are more than its units."""
    seeds = len(gap.seeds)
    if not gap.complete:
        return Needs(0 if gap.knows_seeds else 2, 4 if gap.units < 2 or gap.knows_seeds else 0, rough=True)
    (by_seeds, _), (by_people, _) = gap.parts
    both = gap.interaction
    more_seeds, more_people = np.meshgrid(GROWTH[: 1 if gap.steady else None], GROWTH, indexing="ij")
    shared = both / (more_seeds * more_people)
    parts = [
        ((by_seeds - both) / more_seeds + shared, seeds * more_seeds - 1),
        (
            (by_people - both) / more_people + shared,
            gap.units * more_people - 1 if gap.units == people else gap.units - 1,
        ),
    ]
    yes_beyond, no_within = critical(parts, alpha_yes)[0], (negligible - critical(parts, alpha_no)[0]).clip(0)
    spread = math.sqrt(by_seeds + by_people) + 1e-12

    def within(bound: np.ndarray) -> np.ndarray:
        return special.ndtr((bound - gap.value) / spread) - special.ndtr((-bound - gap.value) / spread)

    enough = (within(yes_beyond) - within(no_within)).clip(0) <= 1 - ASSURANCE
    enough[0, 0] = False
    few_folds = gap.units < min(5, people) and by_people > by_seeds
    if not enough.any():
        limit = by_seeds > by_people and not gap.steady
        return Needs(round(seeds * GROWTH[-1]) * limit, round(people * GROWTH[-1]) * (not limit), True, few_folds)
    # More of one kind is simpler advice, so both are asked for only where that saves much.
    cost = (more_seeds + more_people - 1) * np.where((more_seeds > 1) & (more_people > 1), 4, 1)
    best = np.unravel_index(np.where(enough, cost, np.inf).argmin(), cost.shape)
    more = math.ceil(seeds * (more_seeds[best] - 1)), math.ceil(people * (more_people[best] - 1))
    return Needs(*more, rough=gap.units < 3 or (seeds < 3 and not gap.steady), folds=few_folds)


def seeds_help(gap: Sample, most: int, alpha: float) -> bool:
    """Whether `most` seeds would narrow its interval by a tenth. If not, people are the limit."""
    if gap.steady or gap.units < 2 or len(gap.seeds) >= most:
        return False
    if not gap.complete:
        return not gap.knows_seeds
    (by_seeds, _), (by_people, freedom) = gap.parts
    share = len(gap.seeds) / most
    then = [(by_seeds * share, most - 1), (by_people - gap.interaction * (1 - share), freedom)]
    return bool(critical(then, alpha)[0] < 0.9 * critical(gap.parts, alpha)[0])
