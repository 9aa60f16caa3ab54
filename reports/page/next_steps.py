"""For an open question, the command that would settle it, and about what that would cost."""

import math
import shlex
from collections.abc import Iterable
from typing import NamedTuple

from reports.page.wording import spell_needs
from reports.runs import Facts, Run
from reports.statistics.advice import Needs
from reports.statistics.evidence import Evidence
from reports.statistics.findings import Finding
from reports.units import duration

#: Looking several times costs some power, so the limit is set this much above the seeds that one look would need.
SPARE_SEEDS = 1.5
#: No advice takes more than this share of the people out of training.
MOST_TAKEN = 0.5
#: Stands in a command for data that the user has yet to find.
LARGER = "LARGER_COHORT"


class Step(NamedTuple):
    needs: str
    cost: str
    command: str

    @property
    def words(self) -> str:
        return f"{self.needs} {self.cost}"

    @property
    def at_hand(self) -> bool:
        return LARGER not in self.command


def _training_s(runs: Iterable[Run]) -> float:
    return sum({run.training: run.train_s for run in runs}.values())


def _cost(seconds: float) -> str:
    return f"That takes about {duration(seconds)} of one worker:" if seconds >= 1 else "Run:"


def _probed(facts: Facts) -> int:
    return facts.groups["train"] + facts.groups["validation"] + facts.groups["test"]


def _new_split(facts: Facts, group: str, more: int) -> tuple[str, list[str]]:
    """The words and flags for `more` people in `group`. A train group that was of a set size keeps it."""
    people = facts.scored_people or _probed(facts)
    idle = people - _probed(facts)
    sizes = {name: max(1, facts.groups[name]) + more * (name == group) for name in ("validation", "test")}
    taken = sum(sizes.values()) - facts.groups["validation"] - facts.groups["test"]
    donors, spare = "train", facts.groups["train"]
    if idle:
        donors, spare = "unused" if facts.pretext_cohort else "pretraining", idle
    if idle or facts.train_apart:
        sizes = {"train": facts.groups["train"]} | sizes
    words, flags = f"They come out of the {donors} group, in a new split.", []
    if facts.folds > 1 or taken > MOST_TAKEN * spare:
        words = f"Too few people here can be spared, so it takes a new split of {people + taken:,} scored people."
        flags += ["--subjects", str(facts.subjects + taken)] if facts.subjects else []
        flags += [] if facts.subjects == people else ["--data", LARGER]
        people += taken
    if facts.folds > 1 and "train" not in sizes and not facts.named_split:
        return words, flags  # the folds take everyone
    digits = len(str(people)) + 1
    return words, [*flags, "--groups", ",".join(f"{name}={size / people:.{digits}g}" for name, size in sizes.items())]


class Adviser:
    """With `inside`, its commands are to be run in the study's folder, wherever that has been moved."""

    def __init__(self, evidence: Evidence, findings: list[Finding], folder: str, inside: bool = True) -> None:
        self.evidence, self.facts = evidence, evidence.facts
        workspace, _, self.name = folder.rpartition("/")
        here = inside and "://" not in folder
        config, workspace = ("study.yaml", "..") if here else (f"{folder}/study.yaml", workspace or "/")
        self.sweep = ["sleepsweep", "sweep", "--config", config, "--workspace", workspace]
        self.training_s, self.probing_s = _training_s(evidence.runs), sum(run.probe_s for run in evidence.runs)
        self.open_seed_s = self._seed_s(one for one in findings if one.needs)

    @property
    def repeat(self) -> str:
        return shlex.join([*self.sweep, "--name", f"{self.name[:90]}-again", "--no-reuse"])

    def _seed_s(self, questions: Iterable[Finding]) -> float:
        """What one more seed costs, for all the settings behind them."""
        arms = dict.fromkeys(arm for one in questions for arm in one.all_arms)
        runs = [run for arm in arms if not arm.test.steady for run in arm.runs if run.seed == arm.first.seed]
        return _training_s(runs) + sum(run.probe_s for run in runs)

    def wider(self, flags: list[str]) -> Step:
        """Returns the step that searches again, over the ranges that these flags give."""
        command = shlex.join([*self.sweep, "--name", f"{self.name[:90]}-wider", *flags])
        return Step("Search a wider range.", _cost(self.training_s + self.probing_s), command)

    def finish(self) -> Step:
        """Returns the step that completes an incomplete study."""
        evidence = self.evidence
        done = evidence.ended - len(evidence.interrupted)
        left_s = (self.training_s + self.probing_s) * (evidence.expected - done) / max(done, 1)
        return Step("First finish the study.", _cost(left_s), shlex.join([*self.sweep, "--name", self.name]))

    def step(self, finding: Finding) -> Step | None:
        if not (finding.needs and finding.gap):
            return None
        facts, needs, seeds = self.facts, finding.needs, len(finding.gap.seeds)
        again = [*self.sweep, "--name", self.name]
        words = f"It needs {spell_needs(needs, finding.group)}."
        most = min(
            1000, max(math.ceil(SPARE_SEEDS * (seeds + needs.seeds)), facts.seeds + 1, (facts.most_seeds or 0) + 1)
        )
        more_seeds = ["--until-decided", str(most)] * bool(needs.seeds)
        if needs.people or needs.folds:
            cost, flags = self._widen(finding.group, needs, 1 + needs.seeds / max(seeds, 1))
            return Step(words, cost, shlex.join([*self.sweep, *flags, *more_seeds]))
        own_s, all_s = self._seed_s([finding]) * needs.seeds, self.open_seed_s * (most - seeds)
        cost = _cost(own_s)
        if all_s > 2 * own_s >= 2:
            cost = f"{cost[:-1]}, and up to {duration(all_s)} while it or other questions stay open:"
        return Step(words, cost, shlex.join([*again, *more_seeds]))

    def _widen(self, group: str, needs: Needs, repeats: float) -> tuple[str, list[str]]:
        """The cost and the flags of a new study, with more people in `group` or more folds."""
        facts = self.facts
        seconds = repeats * (self.training_s + self.probing_s * (1 + needs.people / _probed(facts)))
        suffix = "-".join([f"{needs.people}-more-{group}"] * bool(needs.people) + ["more-folds"] * needs.folds)
        flags = ["--name", f"{self.name[:60]}-{suffix}"]
        if needs.folds and facts.folds > 1:
            flags, seconds = [*flags, "--folds", str(max(2 * facts.folds, 5))], 2 * seconds
        if not needs.people:
            return _cost(seconds), flags
        words, split = _new_split(facts, group, needs.people)
        return f"{words} {_cost(seconds)}", [*flags, *split]
