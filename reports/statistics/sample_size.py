"""Works out how many more seeds or people would settle an undecided comparison.

The measure is assurance (O'Hagan, Stevens and Campbell 2005): the chance of a verdict, over the true differences that
the data so far allow. Power at the estimate alone would promise too much, as the estimate is itself uncertain.
"""

import math
from typing import NamedTuple

import numpy as np
from scipy import special

from reports.statistics.jackknife import JackknifeStatistic, Variance, half_width

#: The variance is only estimated too, so about four in five studies that follow the advice get a verdict.
ASSURANCE = 0.9
#: The factors by which the seeds, or the people, might grow.
GROWTH_FACTORS = np.geomspace(1, 64, 37)


class ExtraSamples(NamedTuple):
    """How many more seeds and people a comparison needs."""

    seeds: int = 0
    people: int = 0
    #: Whether the data cannot yet show how many would do, so that these numbers are only the least.
    at_least: bool = False
    #: Whether it needs more folds too.
    folds: bool = False
    #: Whether it needs more people than the whole cohort has.
    exceeds_cohort: bool = False


def _grown_variances(
    contrast: JackknifeStatistic, people: int, seed_factor: np.ndarray, people_factor: np.ndarray
) -> list[Variance]:
    """Returns the variances due to seeds and to people that a contrast would have, were those to grow by these factors.

    With folds, more people make each fold's score less noisy, but add no degrees of freedom.
    """
    over_seeds, over_people = contrast.variance_components
    interaction = contrast.interaction_variance
    shrunk_interaction = interaction / (seed_factor * people_factor)
    seed_dof = len(contrast.seeds) * seed_factor - 1
    has_folds = contrast.unit_count != people
    people_dof = contrast.unit_count - 1 if has_folds else contrast.unit_count * people_factor - 1
    return [
        Variance((over_seeds.value - interaction) / seed_factor + shrunk_interaction, seed_dof),
        Variance((over_people.value - interaction) / people_factor + shrunk_interaction, people_dof),
    ]


def _chance_within(contrast: JackknifeStatistic, bound: np.ndarray) -> np.ndarray:
    """Returns the probability that the true difference lies within ±`bound`, under a normal approximation."""
    error = math.sqrt(contrast.total_variance) + 1e-12
    return special.ndtr((bound - contrast.value) / error) - special.ndtr((-bound - contrast.value) / error)


def extra_samples_needed(
    contrast: JackknifeStatistic, people: int, negligible: float, alpha_yes: float, alpha_no: float
) -> ExtraSamples:
    """Returns the cheapest addition of seeds and people that makes a verdict likely, by assurance.

    Args:
        contrast: The undecided difference.
        people: How many people were scored for it.
        negligible: A difference that is shown to be smaller than this counts as none.
        alpha_yes: The significance level for showing that there is a difference.
        alpha_no: The significance level for showing that it is negligible.
    """
    seeds = len(contrast.seeds)
    if not contrast.has_interval:
        lacks_people = contrast.unit_count < 2 or contrast.seed_variance_known
        return ExtraSamples(0 if contrast.seed_variance_known else 2, 4 if lacks_people else 0, at_least=True)

    seed_factors = GROWTH_FACTORS[:1] if contrast.deterministic else GROWTH_FACTORS
    seed_factor, people_factor = np.meshgrid(seed_factors, GROWTH_FACTORS, indexing="ij")
    variances = _grown_variances(contrast, people, seed_factor, people_factor)
    yes_beyond = half_width(variances, alpha_yes)
    no_within = (negligible - half_width(variances, alpha_no)).clip(0)
    chance_undecided = (_chance_within(contrast, yes_beyond) - _chance_within(contrast, no_within)).clip(0)
    enough = chance_undecided <= 1 - ASSURANCE
    enough[0, 0] = False  # that is the study as it stands

    over_seeds, over_people = contrast.variance_components
    few_folds = contrast.unit_count < min(5, people) and over_people.value > over_seeds.value
    if not enough.any():
        if over_seeds.value > over_people.value and not contrast.deterministic:
            return ExtraSamples(seeds=round(seeds * GROWTH_FACTORS[-1]), at_least=True, folds=few_folds)
        return ExtraSamples(people=round(people * GROWTH_FACTORS[-1]), at_least=True, folds=few_folds)

    # More of one kind is simpler advice, so both are asked for only where that saves much.
    cost = (seed_factor + people_factor - 1) * np.where((seed_factor > 1) & (people_factor > 1), 4, 1)
    cheapest = np.unravel_index(np.where(enough, cost, np.inf).argmin(), cost.shape)
    return ExtraSamples(
        seeds=math.ceil(seeds * (seed_factor[cheapest] - 1)),
        people=math.ceil(people * (people_factor[cheapest] - 1)),
        at_least=contrast.unit_count < 3 or (seeds < 3 and not contrast.deterministic),
        folds=few_folds,
    )


def more_seeds_would_help(contrast: JackknifeStatistic, max_seeds: int, alpha: float) -> bool:
    """Returns whether `max_seeds` seeds would narrow a contrast's interval by a tenth. If not, people limit it."""
    if contrast.deterministic or contrast.unit_count < 2 or len(contrast.seeds) >= max_seeds:
        return False
    if not contrast.has_interval:
        return not contrast.seed_variance_known
    over_seeds, over_people = contrast.variance_components
    share = len(contrast.seeds) / max_seeds
    with_max_seeds = [
        Variance(over_seeds.value * share, max_seeds - 1),
        Variance(over_people.value - contrast.interaction_variance * (1 - share), over_people.dof),
    ]
    return bool(half_width(with_max_seeds, alpha) < 0.9 * half_width(contrast.variance_components, alpha))
