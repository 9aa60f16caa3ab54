"""Verdicts on more people, on cohorts where it is known whether they help."""

import json
from pathlib import Path

import pytest

import study
from reports.statistics.questions import make_findings
from study.plans import migrations
from tests.support.cohorts import dialect_cohort
from tests.support.studies import run_study

PEOPLE = [f"p{number:05}" for number in range(1000)]
SPLIT = {"pretext": PEOPLE[20:], "train": PEOPLE[20:30], "validation": PEOPLE[:2], "test": PEOPLE[2:20]}


def scale_study(folder, shards, sizes, steps, **options):
    settings = {"plan": "scale", "split": SPLIT, "vary": {"pretext_subjects": sizes}, "seeds": 3} | options
    settings["set"] = {"steps": steps, "batch_size": 256}
    return run_study(folder, shards, "tests.support.cohorts:LearnsDialects", **settings)


def size_findings(folder):
    return {one.topic: one for one in make_findings(folder.read_results()) if one.topic in ("size", "forecast")}


@pytest.fixture(scope="module")
def many_dialects(tmp_path_factory):
    return dialect_cohort(tmp_path_factory.mktemp("many"), 1000, 100)


@pytest.fixture(scope="module")
def one_dialect(tmp_path_factory):
    return dialect_cohort(tmp_path_factory.mktemp("one"), 1000, 1)


def test_more_people_are_found_to_help_where_they_do(many_dialects, tmp_path):
    folder = scale_study(tmp_path / "s", many_dialects, "33,120", 32)
    found = size_findings(folder)
    assert found["size"].verdict == "yes" and found["size"].estimate.low > 0 and not found["forecast"].obstacle
    assert not [note for note in folder.read_metadata().notes if "steps to tell" in note]
    trials = study.load_results(folder.root.uri).query("role == 'trial'")
    assert (trials.subjects_seen == trials.pretext_subjects).all()


def test_more_people_are_found_not_to_help_where_they_do_not(one_dialect, tmp_path):
    assert size_findings(scale_study(tmp_path / "s", one_dialect, "33,120", 32))["size"].verdict == "no"


@pytest.mark.slow
def test_sizes_that_drew_the_same_give_no_verdict_and_the_plan_says_what_it_would_take(one_dialect, tmp_path):
    folder = scale_study(tmp_path / "s", one_dialect, "150,300,900", 20)
    found = size_findings(folder)
    assert found["size"].verdict == "undecided"
    assert found["size"].obstacle == found["forecast"].obstacle == "data not drawn"
    [warning] = [note for note in folder.read_metadata().notes if "steps to tell" in note]
    needed = int(warning.rstrip(".").rpartition(" ")[2])
    assert needed < 300
    page = Path(study.build_report(folder.root)).read_text()
    assert "of the 900 people" in page and f"s-all-data --steps {needed}" in page and "s-longer" not in page
    longer = scale_study(tmp_path / "long", one_dialect, "300,900", needed)
    assert {run.subjects_seen for run in longer.read_runs() if run.role == "trial"} == {300, 900}
    assert size_findings(longer)["size"].verdict == "no"


def test_short_runs_of_an_earlier_release_give_no_verdict_until_what_they_drew_is_counted(
    one_dialect, tmp_path, monkeypatch
):
    with monkeypatch.context() as patch:
        patch.setattr("study.engine.resume.FORMAT_VERSION", 3)
        folder = scale_study(tmp_path / "s", one_dialect, "300,900", 20)
    truth = {run.key: (run.subjects_seen, run.unique_epochs) for run in folder.read_runs()}
    assert max(people for people, _ in truth.values()) <= 32
    for run in folder.read_runs():
        stored = json.loads(folder.run_file(run).read())
        stored |= migrations._data_drawn(stored | {"unique_epochs": run.epochs_given})
        stored |= {"steps_for_all_subjects": 0, "steps_for_all_epochs": 0}
        folder.run_file(run).write(json.dumps(stored))
    assert size_findings(folder)["size"].obstacle == "data not counted"
    assert not any(run.subjects_seen for run in folder.read_runs())
    scale_study(tmp_path / "s", one_dialect, "300,900", 20)
    assert {run.key: (run.subjects_seen, run.unique_epochs) for run in folder.read_runs()} == truth
    assert size_findings(folder)["size"].obstacle == "data not drawn"


@pytest.mark.parametrize(
    ("epochs_seen", "steps", "drawn"),
    [(4000, 400, (7, 1000)), (400, 40, (0, 400)), (1200, 60, (0, 0)), (2000, 100, (7, 1000)), (0, 0, (0, 0))],
)
def test_a_stored_runs_data_is_worked_out_or_unknown(epochs_seen, steps, drawn):
    run = {"unique_epochs": 1000, "epochs_seen": epochs_seen, "steps": steps}
    found = migrations._data_drawn(run | {"params": {"batch_size": 10, "pretext_subjects": 7}})
    assert (found["subjects_seen"], found["unique_epochs"]) == drawn
