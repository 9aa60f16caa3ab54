"""Suggests the command that would settle an undecided question, and says about how long that would take."""

import math
import shlex
from collections.abc import Iterable
from typing import NamedTuple

from reports.formatting import format_duration
from reports.metadata import StudyMetadata
from reports.page.phrases import describe_extra_samples
from reports.runs import Run
from reports.statistics.findings import Finding
from reports.statistics.sample_size import ExtraSamples
from reports.statistics.study_results import StudyResults

#: Testing several times costs some power, so the limit is this many times the seeds that a single test would need.
SEED_MARGIN = 1.5
#: The most that `--until-decided` takes.
MAX_SEEDS = 1000
#: No advice takes more than this share of the people out of training.
MAX_SHARE_TAKEN = 0.5
#: Stands in a command for data that the user has yet to find.
LARGER_COHORT = "LARGER_COHORT"


class NextStep(NamedTuple):
    """A sentence on what a study needs, a sentence on what that costs, and the command that does it."""

    needs: str
    cost: str
    command: str

    @property
    def text(self) -> str:
        """The two sentences that go before the command."""
        return f"{self.needs} {self.cost}"

    @property
    def runnable(self) -> bool:
        """Whether the command runs as printed, without the user first finding a larger cohort."""
        return LARGER_COHORT not in self.command


def _training_seconds(runs: Iterable[Run]) -> float:
    """Returns the time that these runs trained for. A network that several runs share or go on from counts once."""
    shortest_first = sorted(runs, key=lambda run: run.budget)
    return sum({run.trajectory_key or run.network_key: run.train_s for run in shortest_first}.values())


def _seconds_per_seed(questions: Iterable[Finding]) -> float:
    """Returns the time that one more seed would take, for all the settings that these questions rest on."""
    arms = dict.fromkeys(arm for question in questions for arm in question.all_arms if not arm.test.deterministic)
    runs = [run for arm in arms for run in arm.runs if run.seed == arm.first_run.seed]
    return _training_seconds(runs) + sum(run.probe_s for run in runs)


def _describe_cost(seconds: float) -> str:
    """Returns the words that introduce a command which takes this long."""
    return f"That takes about {format_duration(seconds)} of one worker:" if seconds >= 1 else "Run:"


def _labelled_people(metadata: StudyMetadata) -> int:
    """Returns the number of people in the train, validation and test groups together."""
    return sum(metadata.group_sizes[group] for group in ("train", "validation", "test"))


def _larger_split(metadata: StudyMetadata, group: str, more: int) -> tuple[str, list[str]]:
    """Returns a sentence and the flags of `sweep` for a split with `more` people in the validation or test `group`.

    A train group that had a set size keeps it.
    """
    present = metadata.group_sizes
    people = metadata.scored_people or _labelled_people(metadata)
    unassigned = people - _labelled_people(metadata)
    sizes = {name: max(1, present[name]) for name in ("validation", "test")}
    sizes[group] += more
    taken = sum(sizes.values()) - present["validation"] - present["test"]
    source = "train"
    if unassigned:
        source = "unused" if metadata.pretext_cohort else "pretraining"
    if unassigned or metadata.train_apart:
        sizes = {"train": present["train"]} | sizes

    sentence = f"They come out of the {source} group, in a new split."
    flags = []
    if metadata.folds > 1 or taken > MAX_SHARE_TAKEN * (unassigned or present["train"]):
        sentence = f"Too few people here can be spared, so it takes a new split of {people + taken:,} scored people."
        if metadata.subjects:
            flags += ["--subjects", str(metadata.subjects + taken)]
        if metadata.subjects != people:
            flags += ["--data", LARGER_COHORT]
        people += taken
    if metadata.folds > 1 and "train" not in sizes and not metadata.named_split:
        return sentence, flags  # the folds take everyone
    digits = len(str(people)) + 1
    shares = ",".join(f"{name}={size / people:.{digits}g}" for name, size in sizes.items())
    return sentence, [*flags, "--groups", shares]


class NextSteps:
    """Makes the commands that go on with a study, or start another like it.

    Args:
        results: The study's results.
        findings: Its findings.
        folder: Its folder.
        relative: Whether the commands are to be run inside that folder, and so still work after it is moved.
    """

    def __init__(self, results: StudyResults, findings: list[Finding], folder: str, relative: bool = True) -> None:
        self.results = results
        self.metadata = results.metadata
        workspace, _, self.name = folder.rpartition("/")
        if relative and "://" not in folder:
            self._sweep = ["sleepsweep", "sweep", "--config", "study.yaml", "--workspace", ".."]
        else:
            self._sweep = ["sleepsweep", "sweep", "--config", f"{folder}/study.yaml", "--workspace", workspace or "/"]
        self._training_s = _training_seconds(results.runs)
        self._probing_s = sum(run.probe_s for run in results.runs)
        self._seed_s_of_all_undecided = _seconds_per_seed(finding for finding in findings if finding.needs)

    def _command(self, name: str, *flags: str) -> str:
        """Returns the `sweep` command for a study of this name, with this study's settings and these further flags."""
        return shlex.join([*self._sweep, "--name", name, *flags])

    @property
    def repeat_command(self) -> str:
        """The command that runs the whole study again, under another name."""
        return self._command(f"{self.name[:90]}-again", "--no-reuse")

    def to_widen_search(self, flags: list[str]) -> NextStep:
        """Returns the step that searches again, over the ranges that these flags give."""
        command = self._command(f"{self.name[:90]}-wider", *flags)
        return NextStep("Search a wider range.", _describe_cost(self._training_s + self._probing_s), command)

    def to_finish(self) -> NextStep:
        """Returns the step that completes an incomplete study."""
        done = self.results.ended_count - len(self.results.interrupted_runs)
        left_s = (self._training_s + self._probing_s) * (self.results.expected_count - done) / max(done, 1)
        return NextStep("First finish the study.", _describe_cost(left_s), self._command(self.name))

    def to_settle(self, finding: Finding) -> NextStep | None:
        """Returns the step that adds the seeds or people which a finding needs, or None if it needs none."""
        needs = finding.needs
        if not (needs and finding.contrast):
            return None
        if (needs.people or needs.folds) and (finding.is_cross_validated or finding.other_cohort):
            return None  # everyone is scored already, so no other split would help
        seeds = len(finding.contrast.seeds)
        sentence = f"It needs {describe_extra_samples(finding)}."
        present_limit = max(self.metadata.seeds, self.metadata.max_seeds or 0)
        max_seeds = min(MAX_SEEDS, max(math.ceil(SEED_MARGIN * (seeds + needs.seeds)), present_limit + 1))
        seed_flags = ["--until-decided", str(max_seeds)] if needs.seeds else []
        if needs.people or needs.folds:
            cost, name, flags = self._larger_study(finding.group, needs, 1 + needs.seeds / max(seeds, 1))
            return NextStep(sentence, cost, self._command(name, *flags, *seed_flags))
        expected_s = _seconds_per_seed([finding]) * needs.seeds
        longest_s = self._seed_s_of_all_undecided * (max_seeds - seeds)
        cost = _describe_cost(expected_s)
        if longest_s > 2 * expected_s >= 2:
            cost = f"{cost[:-1]}, and up to {format_duration(longest_s)} while it or other questions stay open:"
        return NextStep(sentence, cost, self._command(self.name, *seed_flags))

    def _larger_study(self, group: str, needs: ExtraSamples, seed_factor: float) -> tuple[str, str, list[str]]:
        """Returns the cost in words, the name and the flags of a new study with more people in `group`, or more folds.

        `seed_factor` is its number of seeds as a multiple of this study's.
        """
        metadata = self.metadata
        people_factor = 1 + needs.people / _labelled_people(metadata)
        seconds = seed_factor * (self._training_s + self._probing_s * people_factor)
        name = self.name[:60]
        flags = []
        if needs.people:
            name += f"-{needs.people}-more-{group}"
        if needs.folds:
            name += "-more-folds"
        if needs.folds and metadata.folds > 1:
            flags += ["--folds", str(max(2 * metadata.folds, 5))]
            seconds *= 2
        if not needs.people:
            return _describe_cost(seconds), name, flags
        sentence, split_flags = _larger_split(metadata, group, needs.people)
        return f"{sentence} {_describe_cost(seconds)}", name, flags + split_flags
