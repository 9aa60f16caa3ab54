"""A command that asks for more people gives them, and keeps the rest of the design."""

import shlex

import numpy as np
import pytest

from reports.page.next_steps import LARGER_COHORT, NextSteps
from reports.statistics.estimates import Estimate
from reports.statistics.findings import Finding
from reports.statistics.jackknife import JackknifeStatistic
from reports.statistics.sample_size import ExtraSamples
from reports.statistics.study_results import StudyResults
from study.engine.metadata import make_metadata
from study.sweep import _parser
from tests.support.files import eeg, staged, write_edf
from tests.support.studies import SMALL, planned

NAMED = {"pretext": ["a", "b", "c", "d", "e"], "train": ["f", "g", "h"], "validation": ["i", "j"], "test": ["k", "l"]}


@pytest.fixture(scope="module")
def cohort(tmp_path_factory):
    def of(people):
        folder = tmp_path_factory.mktemp("raw")
        for name in "abcdefghijklmnopqrstuvwxyz"[:people]:
            write_edf(folder / f"{name}.edf", [("C3", eeg(name))], annotations=staged())
        return str(folder)

    return of


def follow(plan, more, larger, tmp_path):
    """The metadata before and after following the advice."""
    metadata = make_metadata(plan, "s").replace(expected_runs=0)
    gap = JackknifeStatistic((0, 1), np.zeros(2), np.zeros((2, 2)))
    question = Finding("methods", "m", "", Estimate(0), needs=ExtraSamples(people=more), contrast=gap)
    step = NextSteps(StudyResults(metadata, []), [question], "runs/s").to_settle(question)
    flags = vars(_parser().parse_args(shlex.split(step.command)[2:]))
    assert (flags["data"] == LARGER_COHORT) == (larger is not None)
    (tmp_path / "study.yaml").write_text(plan.config.to_yaml())
    given = {name: flags[name] for name in ("groups", "subjects")}
    return metadata, make_metadata(planned(larger or plan.config.data, config=tmp_path / "study.yaml", **given), "t")


@pytest.mark.parametrize("design", [{"split": NAMED}, {"groups": {"train": 0.25, "validation": 0.17, "test": 0.17}}])
@pytest.mark.parametrize(("more", "larger", "pretext"), [(2, None, 3), (9, 21, 5)])
def test_a_train_group_that_was_apart_keeps_its_size(cohort, tmp_path, design, more, larger, pretext):
    plan = planned(cohort(12), plan="grid", set=SMALL, **design)
    _, after = follow(plan, more, larger and cohort(larger), tmp_path)
    assert after.group_sizes == {"pretext": pretext, "train": 3, "validation": 2, "test": 2 + more}


def test_a_limit_on_the_people_is_raised(cohort, tmp_path):
    before, after = follow(planned(cohort(26), plan="grid", set=SMALL, subjects=10), 12, None, tmp_path)
    assert after.group_sizes == before.group_sizes | {"test": before.group_sizes["test"] + 12}


@pytest.mark.parametrize(
    "design", [{}, {"split": NAMED}, {"split": NAMED | {"pretext": [*"abcdefgh"], "train": [*"abcdefgh"]}}]
)
def test_folds_test_the_new_people(cohort, tmp_path, design):
    before, after = follow(planned(cohort(12), plan="grid", set=SMALL, folds=3, **design), 6, cohort(18), tmp_path)
    tested = [sum(metadata.group_sizes.values()) - metadata.group_sizes["pretext"] for metadata in (before, after)]
    assert (tested[1], after.train_apart) == (tested[0] + 6, before.train_apart)
