"""Every command that a report prints runs as printed, and one that asks for more people gives them."""

import html
import re
import shlex

import numpy as np
import pytest

from reports.page.next_steps import NextSteps
from reports.page.sections.base import Report, ReportInputs
from reports.page.summary import make_summary, what_to_do_next
from reports.statistics.diagnosis import Diagnosis
from reports.statistics.estimates import Estimate
from reports.statistics.findings import Finding
from reports.statistics.jackknife import JackknifeStatistic
from reports.statistics.sample_size import ExtraSamples
from study import build_report
from study.__main__ import main
from study.engine.metadata import make_metadata
from study.plans.registry import results_of
from study.plans.split_advice import split_warnings
from study.sweep import _parser
from tests.support.files import eeg, staged, write_edf
from tests.support.studies import SMALL, planned, run_study

NAMED = {"pretext": ["a", "b", "c", "d", "e"], "train": ["f", "g", "h"], "validation": ["i", "j"], "test": ["k", "l"]}
APART = {"train": 0.25, "validation": 0.17, "test": 0.17}


@pytest.fixture(scope="module")
def cohort(tmp_path_factory):
    def of(people, with_rem=26):
        folder = tmp_path_factory.mktemp("raw")
        for index, name in enumerate("abcdefghijklmnopqrstuvwxyz"[:people]):
            stages = ["W", "N1", "N2", "N3", "REM" if index < with_rem else "N2", "N2"]
            write_edf(folder / f"{name}.edf", [("C3", eeg(name))], annotations=staged(stages))
        return str(folder)

    return of


def advise(plan, needs):
    """The step for a question that needs this."""
    metadata = make_metadata(plan, "s").replace(expected_runs=0)
    gap = JackknifeStatistic((0, 1), np.zeros(2), np.zeros((2, 2)))

    class Staging(Finding):
        is_cross_validated = False
        other_cohort = None

    question = Staging("methods", "m", "", Estimate(0), needs=needs, contrast=gap)
    return NextSteps(results_of(metadata, []), [], "runs/s", plan.config.to_yaml()).to_settle(question)


def follow(plan, words, tmp_path):
    """The plan that these flags make of another."""
    flags = vars(_parser().parse_args(words))
    (tmp_path / "study.yaml").write_text(plan.config.to_yaml())
    return planned(plan.config.data, config=tmp_path / "study.yaml", groups=flags["groups"], folds=flags["folds"])


@pytest.mark.parametrize("design", [{"split": NAMED}, {"groups": APART}])
def test_a_train_group_that_was_apart_keeps_its_size(cohort, tmp_path, design):
    plan = planned(cohort(12), plan="grid", set=SMALL, **design)
    after = follow(plan, shlex.split(advise(plan, ExtraSamples(people=2)).command)[2:], tmp_path)
    assert make_metadata(after, "t").group_sizes == {"pretext": 3, "train": 3, "validation": 2, "test": 4}


@pytest.mark.parametrize("design", [{}, {"split": NAMED}, {"groups": APART}])
def test_where_no_people_can_be_spared_folds_test_as_many_as_promised(cohort, tmp_path, design):
    plan = planned(cohort(12), plan="grid", set=SMALL, **design)
    step = advise(plan, ExtraSamples(people=9))
    after = follow(plan, shlex.split(step.command)[2:], tmp_path)
    assert f"test all {sum(len(split.test) for split in after.data.splits)} labelled people" in step.advice


@pytest.mark.parametrize("design", [{"plan": "grid", "folds": 3}, {"plan": "search"}])
def test_no_command_is_given_for_people_that_do_not_exist(cohort, design):
    step = advise(planned(cohort(12), set=SMALL, **design), ExtraSamples(people=30))
    assert "recordings" in step.advice and not step.command


PLANS = {
    "search": {"trials": 2},
    "grid": {"methods": ["contrawr", "simclr"], "set": {"batch_size": 4, "width": 0.25}, "passes": 0.02},
    "sensitivity": {"vary": {"lr": "0.001,0.01"}, "set": {"batch_size": 4, "width": 0.25, "contrawr.steps": 2}},
    "scale": {"vary": {"pretext_subjects": "1,5"}},
    "scaling-law": {
        "set": {"batch_size": 4},
        "vary": {"steps": "1,2", "width": "0.1,0.15,0.2", "pretext_subjects": "2,4", "pretext_hours": "0.1,0.2"},
    },
    "labels": {"vary": {"label_fraction": "0.4,1"}},
    "ablation": {"vary": {"augmentations": "noise"}},
}


@pytest.mark.parametrize("plan", PLANS)
@pytest.mark.long
def test_every_command_of_every_plan_runs_as_printed(plan, tiny, tmp_path, monkeypatch, capsys):
    folder = tmp_path / "my runs" / "it is"
    study = run_study(folder, tiny, **({"plan": plan, "seeds": 1, "set": SMALL, "name": "it is"} | PLANS[plan]))
    config = study.config_file.read().decode()
    report = Report(
        ReportInputs(study.read_metadata(), study.read_runs(), study.read_results().plan, config, study.root.uri)
    )
    next_steps = report.next_steps
    steps = [next_steps.to_finish(), *what_to_do_next(make_summary(report.results, report.findings), next_steps)]
    for problems in (["collapsed"], ["no gain"], ["loss falling"]):
        next_steps._diagnoses = [Diagnosis(report.results.representative_arms[0], problems)]
        steps += next_steps.to_mend_training()
    question = next(finding for finding in report.findings if finding.contrast)
    question.has_training_problem = False
    for question.needs in (ExtraSamples(seeds=2), ExtraSamples(people=1), ExtraSamples(seeds=2, people=40)):
        steps.append(next_steps.to_settle(question))
    commands = {step.command for step in steps if step.command} | {next_steps.repeat_command}
    assert len(commands) >= 4
    started = []
    monkeypatch.setattr(
        "study.engine.driver.Driver.run", lambda driver: started.append(driver.plan)
    )  # all but training
    monkeypatch.chdir(tmp_path)
    for command in sorted(commands):
        assert main(shlex.split(command)[1:]) == 0, (command, capsys.readouterr().err)
        if "-longer" in command:
            assert max(spec.budget for spec in started[-1].initial_runs) > 2 * max(run.budget for run in report.runs)


def test_the_pages_commands_name_the_studys_folder(tiny, tmp_path):

    run_study(tmp_path / "a b", tiny, plan="grid", seeds=1, set=SMALL)
    build_report(tmp_path / "a b")
    commands = re.findall(r'<pre class="command">(.*?)</pre>', (tmp_path / "a b/report.html").read_text())
    assert {shlex.split(html.unescape(command))[3] for command in commands} == {str(tmp_path / "a b/study.yaml")}


def test_a_split_that_cannot_answer_is_named_with_flags_that_do_better(cohort, tmp_path):
    plan = planned(cohort(20), plan="sensitivity", set=SMALL, groups={"validation": 0.05, "test": 0.05})
    [warning] = split_warnings(plan.config, plan.data)
    assert "With 1 validation person, there will be no intervals" in warning and "With 1 test person" in warning
    options = re.findall("`(.*?)`", warning)
    assert len(options) == 2
    for flags in options:
        after = follow(plan, flags.split(), tmp_path)
        assert split_warnings(after.config, after.data) == []


def test_stages_that_validation_lacks_are_named_in_a_dry_run(cohort, capsys):
    assert main(["sweep", "band-power", "--plan", "grid", "--data", cohort(26, with_rem=2), "--dry-run"]) == 0
    assert re.search(r"validation people have no REM.*Only 2 people have REM.*--folds 5", capsys.readouterr().out)


@pytest.mark.parametrize("seeds", [2, 3])
def test_two_seeds_get_a_warning_before_training(tiny, seeds):
    plan = planned(tiny, plan="grid", seeds=seeds)
    assert any("two seeds" in warning for warning in split_warnings(plan.config, plan.data)) == (seeds == 2)
