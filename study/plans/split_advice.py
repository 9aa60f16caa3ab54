"""Warns before training when a split cannot answer the study's question, and gives the flags that would do better."""

import numpy as np

from reports.metrics import STAGES
from reports.page.phrases import count_noun, join_words
from study.plans.config import StudyConfig
from study.plans.data import StudyData
from study.plans.splits import GroupShares, Split, StageCounts, draw_split

#: With fewer people than this in a group, only large differences can be shown.
FEW_PEOPLE = 5
FOLDS = 5
#: The shares that validation and test may each be advised to take.
SHARES = (0.2, 0.25, 0.3, 0.34)


def _absent_stages(people: StageCounts, group: list[str]) -> list[str]:
    """Returns the stages that the cohort has and this group lacks."""
    in_cohort = np.sum(list(people.values()), axis=0)
    in_group = np.sum([people[name] for name in group], axis=0)
    return [stage for stage, anyone, here in zip(STAGES, in_cohort, in_group, strict=True) if anyone and not here]


def _deciding_group(config: StudyConfig, split: Split) -> str:
    """Returns the group on whom the plan's own question gets its verdict."""
    plan = config.plan_class
    asks_for_effects = plan.measures_effects and bool(config.vary or plan.needs_several_settings)
    return "validation" if asks_for_effects and split.validation and not config.tune else "test"


def _small_groups(config: StudyConfig, split: Split) -> list[str]:
    """Returns the groups that give verdicts and have few people."""
    groups = dict.fromkeys([_deciding_group(config, split), "test"])
    return [group for group in groups if len(getattr(split, group)) < FEW_PEOPLE]


def _groups_lacking_stages(people: StageCounts, split: Split) -> dict[str, list[str]]:
    """Returns the stages that each labelled group lacks, for those that lack any."""
    groups = {name: getattr(split, name) for name in ("train", "validation", "test") if getattr(split, name)}
    return {name: absent for name, group in groups.items() if (absent := _absent_stages(people, group))}


def _remedy(config: StudyConfig, people: StageCounts, split: Split) -> str:
    """Returns a sentence with flags that would do better. Any --groups that it gives has been drawn and checked."""
    scored = sum(counts.any() for counts in people.values())
    instead = " in place of --split" if config.split else ""
    options = []
    for share in SHARES if scored >= 3 else ():
        drawn = draw_split(people, GroupShares(validation=share, test=share), config.seed)
        if not _small_groups(config, drawn) and not _groups_lacking_stages(people, drawn):
            options.append(f"`--groups validation={share},test={share}`{instead}, which tests {len(drawn.test)} people")
            break
    keeps_labelled = config.split or (config.groups and config.groups.train)
    labelled = len(split.train + split.validation + split.test) if keeps_labelled else scored
    has_choosers = config.plan_class.is_search or (config.source and config.source.choosers)
    tested = labelled - len(split.validation) if has_choosers else labelled
    if labelled >= 3 and tested >= 2:
        folds = min(FOLDS, tested)
        whom = f"the {tested} who choose no setting" if has_choosers else f"all {tested}"
        options.append(f"`--folds {folds}`, which tests {whom} in turn and takes up to {folds} times as long")
    if options:
        return f"To do better, give {', or '.join(options)}."
    return f"No split of these {scored} people would mend that. Add recordings with hypnograms."


def split_warnings(config: StudyConfig, data: StudyData) -> list[str]:
    """Returns warnings about a study whose seeds or split cannot answer its question, and then the remedy."""
    warnings = []
    if config.seeds == 1 and not config.until_decided:
        warnings.append("With one seed, intervals are over people alone, and there are no verdicts. Give `--seeds 3`.")
    if config.seeds == 2 and not config.until_decided:
        warnings.append("With two seeds, intervals can be very wide. `--seeds 3` narrows them a great deal.")
    if config.folds or not data.has_stages:
        return warnings
    split = data.splits[0]
    people = data.cohort.subjects
    problems = []
    for group in _small_groups(config, split):
        size = len(getattr(split, group))
        outcome = "there will be no intervals and no verdicts" if size == 1 else "only large differences can be shown"
        problems.append(f"With {count_noun(size, f'{group} person', f'{group} people')}, {outcome}.")
    consequences = {
        "train": "so the probe cannot learn that",
        "validation": "so settings will be chosen without regard to that",
        "test": "so the score will leave that out",
    }
    lacking = _groups_lacking_stages(people, split)
    for group, absent in lacking.items():
        problems.append(f"The {group} people have no {join_words(absent)}, {consequences[group]}.")
    for stage in dict.fromkeys(stage for absent in lacking.values() for stage in absent):
        holders = sum(counts[STAGES.index(stage)] > 0 for counts in people.values())
        if holders < 3:
            problems.append(
                f"Only {count_noun(holders, 'person has', 'people have')} {stage}, too few for all three groups."
            )
            break
    return [*warnings, " ".join([*problems, _remedy(config, people, split)])] if problems else warnings
