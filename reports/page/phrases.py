"""Builds the short phrases that sentences, captions and the terminal share."""

import math
from collections.abc import Iterable

from reports.formatting import format_value
from reports.metadata import StudyMetadata, TargetSummary
from reports.statistics.arms import Arm
from reports.statistics.effects import ParameterCurve
from reports.statistics.findings import Finding

#: What the pages call each parameter of a scale study.
SIZE_NAMES = {
    "pretext_subjects": "pretraining people",
    "pretext_hours": "hours from each person",
    "width": "width",
    "steps": "steps",
}
#: What a sentence calls each control.
CONTROL_NAMES = {
    "random": "the untrained encoder",
    "random-start": "the same network before training",
    "band-power": "band power",
    "hand-features": "hand features",
    "log-spectrum": "the log spectrum",
    "supervised": "training from scratch",
    "majority": "guessing",
    "age-and-sex": "age and sex alone",
}


def join_words(items: Iterable[object]) -> str:
    """Joins one or more items as in `a, b and c`."""
    *first, last = map(str, items)
    return f"{', '.join(first)} and {last}" if first else last


def count_noun(number: int, singular: str, plural: str = "") -> str:
    """Returns a number with its noun, as in `1 run` or `3 runs`."""
    noun = singular if number == 1 else plural or f"{singular}s"
    return f"{number:,} {noun}"


def describe_levels(curve: ParameterCurve, included: tuple[bool, ...] = ()) -> str:
    """Returns a parameter's values as `1 to 5` if they are three or more neighbouring numbers, and else as a list.

    Args:
        curve: The arms along the parameter.
        included: For each value, whether to name it. By default all are named.
    """
    values = list(curve.levels)
    indices = [index for index in range(len(values)) if not included or included[index]]
    numeric = all(isinstance(value, int | float) for value in values)
    if numeric and len(indices) > 2 and indices[-1] - indices[0] == len(indices) - 1:
        return f"{format_value(values[indices[0]])} to {format_value(values[indices[-1]])}"
    return join_words(format_value(values[index]) for index in indices)


def labelled_people(arm: Arm, metadata: StudyMetadata) -> int:
    """Returns how many people's labels an arm had. A failed run has not counted them, so they are then worked out."""
    run = arm.first_run
    return run.labelled_people or max(1, round(run.params["label_fraction"] * metadata.group_sizes["train"]))


def describe_labels(arm: Arm, metadata: StudyMetadata) -> str:
    """Returns the amount of labels that an arm had, as in `4 labelled people` or `10 % of the labels`."""
    params = arm.first_run.params
    if params["label_unit"] == "subject":
        return count_noun(labelled_people(arm, metadata), "labelled person", "labelled people")
    return f"{100 * params['label_fraction']:.3g} % of the labels"


def _roughly(count: int) -> int:
    """Rounds a count above ten up to half its leading digit's unit, as from 23 to 25 and from 189 to 200."""
    unit = 5 * 10 ** (len(str(count)) - 2) if count > 10 else 1
    return math.ceil(count / unit) * unit


def describe_extra_samples(finding: Finding) -> str:
    """Returns what a finding needs, as in `about 3 more seeds and 2 more test people`, or nothing if it needs none."""
    needs = finding.needs
    if needs is None:
        return ""
    group = "" if finding.is_cross_validated or finding.other_cohort else f"{finding.group} "
    where = f" in {finding.other_cohort}" if finding.other_cohort else ""
    seeds, people = (count if needs.at_least else _roughly(count) for count in (needs.seeds, needs.people))
    wanted = []
    if needs.seeds:
        wanted.append(count_noun(seeds, "more seed"))
    if needs.people:
        wanted.append(count_noun(people, f"more {group}person{where}", f"more {group}people{where}"))
    if needs.folds:
        wanted.append("more folds")
    beyond = ", which is more people than the cohort has" if needs.exceeds_cohort else ""
    return f"{'at least' if needs.at_least else 'about'} {join_words(wanted)}{beyond}"


def describe_ablation(arm: Arm, metadata: StudyMetadata) -> str:
    """Returns the name of an arm of an ablation study. A subset of the augmentations is named by what it lacks."""
    run = arm.first_run
    if run.overrides.keys() == {"augmentations"}:
        every = metadata.base_params[run.method]["augmentations"].split("+")
        kept = run.params["augmentations"].split("+")
        if set(kept) < set(every):
            return f"{run.title} without {join_words(name for name in every if name not in kept)}"
    return arm.short_label


def describe_changes_from_paper(arm: Arm, metadata: StudyMetadata) -> str:
    """Returns the varied parameters in which an arm differs from its paper, each with the paper's value."""
    paper = metadata.paper_params[arm.first_run.method]
    changes = [
        f"{name}={format_value(value)} (paper: {format_value(paper.get(name))})"
        for name, value in arm.first_run.overrides.items()
        if value != paper.get(name)
    ]
    return join_words(changes) if changes else "the paper's values"


def describe_wake(metadata: StudyMetadata) -> str:
    """Returns how much wake the recordings kept, as in `30 minutes of wake kept around sleep`."""
    if metadata.trim_wake_minutes is None:
        return "all wake kept"
    return f"{metadata.trim_wake_minutes:g} minutes of wake kept around sleep"


def describe_groups(metadata: StudyMetadata) -> str:
    """Returns how many people each group of the split has, and what it is for."""
    sizes = metadata.group_sizes
    is_shared = not (metadata.train_apart or metadata.pretext_cohort) and sizes["pretext"]
    among = " (who can be the same people)" if is_shared else ""
    return (
        f"{sizes['pretext']} to pretrain on, {sizes['train']} to fit the probe{among}, "
        f"{sizes['validation']} for validation and {sizes['test']} for the test"
    )


def describe_target(target: TargetSummary) -> str:
    """Returns a target's name, how it is read and scored, and how many people have it."""
    if target.classes:
        sizes = ", ".join(f"{name}: {count_noun(count, 'person', 'people')}" for name, count in target.classes.items())
        return f"{target.column}: a class ({sizes}), scored as {target.metric}"
    return f"{target.column}: a number ({target.people} people), scored as {target.metric}"


def describe_target_protocol(metadata: StudyMetadata) -> str:
    """Returns the sentences on which people a study's targets were scored on."""
    if metadata.targets_on_test_group:
        return "Targets were scored on the test people, by a probe that was fitted on everyone else."
    whom = "everyone but the validation people" if metadata.validation_chooses else "everyone"
    return (
        f"Targets were scored on {whom}, by five-fold cross-validation by person, with the variance over people "
        "doubled to allow for that. An encoder may have been pretrained on a person's signal, but never on their value."
    )
