"""For an open question, the command that would settle it, and about what that would cost."""

import math
import shlex
from typing import NamedTuple

from reports.page.wording import spell_needs
from reports.runs import Run
from reports.statistics.evidence import Evidence
from reports.statistics.findings import Finding
from reports.statistics.sequel import deciding_arms
from reports.units import duration

#: Looking several times costs some power, so the limit is set this much above the seeds that one look would need.
SPARE_SEEDS = 1.5
#: No advice takes more than this share of a cohort's people out of training.
MOST_HELD_OUT = 0.7


class Step(NamedTuple):
    words: str
    command: str


def _seconds(runs: list[Run], growth: float = 1) -> float:
    """With `growth` times as many people to embed and score."""
    return sum({run.training: run.train_s for run in runs}.values()) + growth * sum(run.probe_s for run in runs)


def _cost(seconds: float) -> str:
    return f" That takes about {duration(seconds)} of one worker:" if seconds >= 1 else " Run:"


def next_step(finding: Finding, evidence: Evidence, folder: str, inside: bool = True) -> Step | None:
    """With `inside`, the command is to be run in the study's folder, wherever that has been moved."""
    if not (finding.needs and finding.gap):
        return None
    facts, needs, seeds = evidence.facts, finding.needs, len(finding.gap.seeds)
    workspace, _, name = folder.rpartition("/")
    config, workspace = (
        ("study.yaml", "..") if inside and "://" not in folder else (f"{folder}/study.yaml", workspace or "/")
    )
    command = ["sleepsweep", "sweep", "--config", config, "--workspace", workspace]
    if evidence.ended < facts.expected_runs:
        left_s = _seconds(evidence.runs) * (facts.expected_runs / evidence.ended - 1)
        return Step("First finish the study." + _cost(left_s), shlex.join([*command, "--name", name]))
    words = f"It needs {spell_needs(needs, finding.group)}."
    most = min(1000, max(math.ceil(SPARE_SEEDS * (seeds + needs.seeds)), facts.seeds + 1, (facts.most_seeds or 0) + 1))
    more_seeds = ["--until-decided", str(most)] * bool(needs.seeds)
    if not (needs.people or needs.folds):
        varying = [arm for arm in dict.fromkeys(deciding_arms(evidence, finding)) if not arm.test.steady]
        seconds = sum(_seconds(arm.runs) / arm.seeds for arm in varying) * needs.seeds
        return Step(words + _cost(seconds), shlex.join([*command, "--name", name, *more_seeds]))
    command += ["--name", f"{name[:90]}-wider", *more_seeds]
    probed = facts.groups["train"] + facts.groups["validation"] + facts.groups["test"]
    seconds = _seconds(evidence.runs, 1 + needs.people / probed) * (1 + needs.seeds / max(seeds, 1))
    if facts.folds > 1:
        command += ["--folds", str(max(2 * facts.folds, 5))] * needs.folds
        command += ["--data", "LARGER_COHORT"] * bool(needs.people)
        return Step(words + _cost(seconds * (1 + needs.folds)), shlex.join(command))
    groups = {
        group: max(1, facts.groups[group]) + needs.people * (group == finding.group) for group in ("validation", "test")
    }
    people = facts.scored_people or probed
    if sum(groups.values()) > MOST_HELD_OUT * people:
        people += needs.people
        words += f" This cohort has too few to spare, so it takes one of {people:,} scored people or more."
        command += ["--data", "LARGER_COHORT"]
    shares = ",".join(f"{group}={count / people:.3g}" for group, count in groups.items())
    return Step(words + _cost(seconds), shlex.join([*command, "--groups", shares]))
