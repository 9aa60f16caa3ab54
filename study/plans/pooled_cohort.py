"""Pools several cohorts of `--pretext-data` into one, whose people and recordings are named `COHORT/NAME`."""

from dataclasses import dataclass

import numpy as np

from study.common.channels import canonical_name
from study.common.errors import StudyError, join_names
from study.common.locations import Location
from study.plans.other_cohorts import people_in_both, prepare_command
from study.shards.manifest import Cohort, RecordingEntry


@dataclass(frozen=True)
class PooledCohort(Cohort):
    """Several cohorts as one. Its manifest has the channels of the first, and the recordings of all."""

    #: By name, the cohorts that it is made of.
    parts: dict[str, Cohort]

    def shard(self, entry: RecordingEntry) -> Location:
        """Returns the location of a recording's Parquet file, in the cohort that it came from."""
        return self.parts[cohort_of(entry.subject)].shard(entry)


def cohort_of(person: str) -> str:
    """Returns the name of the cohort that a person of a pooled cohort came from."""
    return person.partition("/")[0]


def _check_same_order(first: Cohort, other: Cohort, name: str) -> None:
    """Raises StudyError if another cohort has a channel of the first at another position, or of another kind."""
    wanted, has = ([canonical_name(channel) for channel in one.manifest.channels] for one in (first, other))
    is_moved = any(channel in has and has.index(channel) != index for index, channel in enumerate(wanted))
    if is_moved or first.manifest.kinds != other.manifest.kinds:
        raise StudyError(
            f"--pretext-data {name} has {', '.join(other.manifest.channels)}, which does not line up with "
            f"{', '.join(first.manifest.channels)}. Prepare it in that order:\n"
            f"  {prepare_command(other, first.manifest.channels, first.manifest.rate_hz)}"
        )


def pool_cohorts(parts: dict[str, Cohort], notes: list[str]) -> PooledCohort:
    """Joins cohorts of one shape. Someone whose signal an earlier one has too is kept only there, which is noted."""
    first = next(iter(parts.values()))
    entries: list[RecordingEntry] = []
    for name, cohort in parts.items():
        _check_same_order(first, cohort, name)
        repeated = people_in_both(entries, cohort.manifest.recordings, by_name=False)
        if repeated:
            notes.append(
                f"{name} repeats people of an earlier --pretext-data, who count there: {join_names(sorted(repeated))}."
            )
        renamed = dict(zip(cohort.manifest.channels, first.manifest.channels, strict=True))
        for entry in cohort.manifest.recordings:
            if entry.subject not in repeated:
                quality = entry.quality and {renamed[channel]: marks for channel, marks in entry.quality.items()}
                own = {"name": f"{name}/{entry.name}", "subject": f"{name}/{entry.subject}", "quality": quality}
                entries.append(entry.model_copy(update=own))
    simulated = any(cohort.manifest.simulated for cohort in parts.values())
    changes = {"cohort": " and ".join(parts), "card": None, "simulated": simulated, "recordings": entries}
    return PooledCohort(first.folder, first.manifest.model_copy(update=changes), parts)


def nested_sample_across(people: list[str], count: int | None, seed: int) -> list[str]:
    """Returns `count` people of a pooled cohort at random, or all for None, from each cohort by its share of them.

    For one seed, each smaller sample lies within each larger.
    """
    by_cohort: dict[str, list[str]] = {}
    for person in sorted(people):
        by_cohort.setdefault(cohort_of(person), []).append(person)
    position: dict[str, float] = {}
    for of_cohort in by_cohort.values():
        shuffled = np.random.default_rng([seed, 1]).permutation(of_cohort).tolist()
        position |= {person: (rank + 0.5) / len(shuffled) for rank, person in enumerate(shuffled)}
    return sorted(sorted(position, key=position.__getitem__)[:count])
