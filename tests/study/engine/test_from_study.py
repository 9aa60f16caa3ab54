"""`sweep --from`: the settings, people and networks that a study takes from a finished one."""

import shutil
from pathlib import Path

import pytest
import torch

import study
from study.__main__ import main
from study.common.errors import StudyError
from study.common.locations import Location
from study.engine.source_networks import SourceNetworks
from study.engine.source_study import settings_from
from study.plans.config_loading import make_config
from study.plans.opening import open_data
from study.record.folder import StudyFolder
from study.shards.simulated import simulated_cohort
from tests.support.studies import ROOT, SMALL, planned, run_study, stored

RANGES = {"contrawr.sigma": "0.5:1.5", "simclr.temperature": "0.05:0.09"}
SEARCH = {"trials": 3, "seeds": 1, "set": SMALL, "vary": RANGES, "groups": {"validation": 0.3}}


@pytest.fixture(scope="module")
def search(tiny, tmp_path_factory):
    """Its winners are made to be the last trials, so that neither is the base setting."""
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr("reports.runs.Run.validation_score", lambda run, metric=None: (run.trial or 0) / 10)
        folder = run_study(tmp_path_factory.mktemp("from") / "search", tiny, ["contrawr", "simclr"], **SEARCH)
    for run in folder.read_runs():
        if run.trial is not None:  # and so that their stored scores say the same
            scores = run.outcomes["staging"]["validation"]
            matrix = (torch.eye(5) * (1 + run.trial) + 1).int().tolist()
            scores.confusion[:] = [matrix] * len(scores.subjects)
            folder.save_run(run)
    return folder


def plan_from(source, **flags):
    flags = {"methods": [], **flags}
    config = make_config(None, flags, settings_from(source, flags))
    return config.plan_class(config, open_data(config, source.workspace))


def build_on(source, folder, **flags):
    return run_study(folder, flags.pop("data", None), flags.pop("methods", []), from_study=source, reuse=True, **flags)


def winners(source):
    return {method: source.read_results().best_trial(method) for method in ("contrawr", "simclr")}


def trials(plan):
    return [spec for spec in plan.initial_runs if spec.role == "trial"]


@pytest.mark.parametrize(
    "flags",
    [{}, {"folds": 2}, {"plan": "labels"}, {"plan": "scale"}, {"set": {"probe": "knn"}}, {"plan": "sensitivity"}],
    ids=str,
)
def test_any_plan_starts_from_the_winners_on_seeds_that_chose_nothing(search, flags):
    plan = plan_from(search, **flags)
    for space in plan.spaces:
        winner = winners(search)[space.name]
        assert winner.overrides
        assert space.base.items() >= {name: winner.params[name] for name in [*winner.overrides, *SMALL, "lr"]}.items()
    assert {spec.seed for spec in trials(plan)} == {1}


def test_a_flag_overrides_a_winner_and_a_method_can_be_left_out_or_added(search, capsys):
    plan = plan_from(search, methods=["contrawr", "byol"], set={"sigma": 7})
    assert [(spec.method, spec.params.get("sigma"), spec.budget) for spec in trials(plan)] == [
        ("contrawr", 7, 2),
        ("byol", None, 2),
    ]
    words = ["sweep", "contrawr", "byol", "--from", search.root.uri, "--dry-run", "--no-training"]
    assert main(words) == 2
    assert "BYOL is not in the study of --from" in capsys.readouterr().out


@pytest.mark.parametrize(
    "flags",
    [{"folds": 2}, {"folds": "loso"}, {"folds": 2, "plan": "search"}, *({"seed": n} for n in range(1, 7))],
    ids=str,
)
def test_nobody_who_chose_the_settings_tests_them(search, flags):
    choosers = set(search.read_splits()[0]["validation"])
    try:
        data = plan_from(search, **flags).data
    except StudyError as error:  # the one test person was a chooser
        assert "chose the settings" in str(error)
        return
    assert all(choosers <= set(split.validation) for split in data.splits)
    assert all(choosers.isdisjoint(split.test + split.train + split.pretext) for split in data.splits)
    if "folds" in flags:
        tested = sorted(person for split in data.splits for person in split.test)
        assert tested == sorted(data.cohort.subjects.keys() - set(data.splits[0].validation))
        assert "leave out the" in " ".join(data.notes)


def test_nor_do_they_as_the_people_of_another_cohort(search, tiny, tmp_path):
    other = simulated_cohort(Location.of(tmp_path), people=3, epochs=31).folder.uri
    data = plan_from(search, data=other, test_data=[tiny], distinct_people=True, groups={"test": 0.3}).data
    assert set(data.other_cohorts[0].people) == set(data.other_cohorts[0].cohort.subjects) - set(
        search.read_splits()[0]["validation"]
    )


def test_a_search_with_folds_keeps_one_validation_group_out_of_every_test(tiny):
    plan = planned(tiny, folds=3, trials=2, seeds=2, set=SMALL)
    assert len({tuple(split.validation) for split in plan.data.splits}) == 1
    assert {spec.fold for spec in plan.initial_runs if spec.role == "confirmation"} == {0, 1, 2}
    assert len(plan.future_budgets()) == 2 + 2 * 3


def test_a_study_that_was_sent_gives_its_networks_whatever_trained_them(search, tiny, tmp_path):
    sent = StudyFolder(Location.of(shutil.copytree(search.root, tmp_path / "inbox/sent")))
    sent.config_file.write(sent.config_file.read().decode().replace(tiny, "/home/colleague/shards"))
    for run in sent.read_runs():
        sent.save_run(run.replace(device="cuda", precision="bfloat16"))
    with pytest.raises(StudyError, match="/home/colleague/shards, which is not here"):
        plan_from(sent)
    again = build_on(sent, tmp_path / "runs/again", data=tiny)
    before = {arm.first_run.method: arm.first_run for arm in search.read_results().representative_arms}
    after = [run for run in again.read_runs() if run.role == "trial"]
    assert {(run.reused_from, run.precision) for run in after} == {("sent", "bfloat16")}
    assert [run.outcomes["staging"] for run in after] == [before[run.method].outcomes["staging"] for run in after]
    assert [run.times for run in after] == [before[run.method].times for run in after]
    shutil.rmtree(sent.root)
    assert run_study(again.root, None, [], again.config_file.uri).read_results().is_complete


def test_no_training_says_why_a_network_is_missing(search, tmp_path):
    def refusal(source=search, **flags):
        with pytest.raises(StudyError) as caught:
            SourceNetworks(plan_from(source, **flags)).refuse_training(StudyFolder(Location.of(tmp_path / "new")))
        return str(caught.value)

    assert "2, as it has no such seed" in refusal(seeds=2)
    assert "as it trained on other people" in refusal(folds=2)
    assert "1, as it has no such setting" in refusal(set={"margin": 0.01})
    same_names = simulated_cohort(Location.of(tmp_path / "other"), people=7, epochs=31).folder.uri
    assert "2, as it trained on other data" in refusal(data=same_names, split=search.read_splits()[0])
    copy = StudyFolder(Location.of(shutil.copytree(search.root, tmp_path / "copy")))
    code = [one.replace(outputs=one.outputs | {"loss": [99.0]}) for one in copy.read_metadata().code]
    copy.save(copy.read_config(), copy.read_metadata().replace(code=code), plan_from(search).data.splits)
    assert "no longer computes the same loss" in refusal(copy)
    shutil.rmtree(copy.root / "checkpoints")
    assert "2, as its folder lacks their checkpoints" in refusal(copy)


def test_an_unfinished_study_has_chosen_nothing(search, tmp_path):
    copy = StudyFolder(Location.of(shutil.copytree(search.root, tmp_path / "copy")))
    copy.run_file(copy.read_runs()[0]).delete()
    with pytest.raises(StudyError, match="has not finished"):
        plan_from(copy)


def test_folds_that_chose_for_themselves_do_so_again(tiny, tmp_path):
    options = {"plan": "grid", "seeds": 1, "folds": 2, "vary": {"probe_penalty": [0.1, 10]}}
    source = run_study(tmp_path / "s", tiny, "band-power", **options)
    plan = plan_from(source, set={"probe_scaling": "night"})
    assert plan.spaces[0].tuned == {"probe_penalty": [0.1, 10]}
    assert [split.model_dump() for split in plan.data.splits] == source.read_splits()


def test_a_released_study_gives_its_network(tmp_path):
    folder = shutil.copytree(ROOT / "tests/formats/v3", tmp_path / "v3")
    shards = str(folder / "shards")
    config = make_config(folder / "study/study.yaml", {})
    source = run_study(folder / "study", shards, config.methods, folder / "study/study.yaml")
    networks = SourceNetworks(plan_from(source, set={"probe": "knn"}))
    assert networks.found and not networks.missing


def test_a_method_is_added_to_a_finished_search_and_the_others_trials_stay(search, tiny, tmp_path):
    folder = shutil.copytree(search.root, tmp_path / "search")
    more = SEARCH | {"vary": RANGES | {"byol.lr": "0.001:0.01"}, "trials": 2}
    with pytest.raises(StudyError, match="lr of contrawr was"):
        run_study(folder, tiny, ["contrawr", "simclr", "byol"], **more | {"set": SMALL | {"lr": 0.1}})
    with pytest.raises(StudyError, match="To add a method to it, name contrawr and simclr too"):
        run_study(folder, tiny, "byol", trials=3, set=SMALL)
    runs = {run.key: run for run in run_study(folder, tiny, ["contrawr", "simclr", "byol"], **more).read_runs()}
    assert all(runs[run.key] == run for run in search.read_runs())
    assert [run.trial for run in runs.values() if run.method == "byol" and run.role == "trial"] == [0, 1, 2]
    assert run_study(folder, tiny, ["contrawr", "simclr"], **SEARCH).read_config().methods[-1] == "byol"


def test_the_config_of_a_search_says_that_it_holds_no_winners(search, capsys):
    make_config(search.config_file.uri, {"plan": "grid"})
    assert "give --from" in capsys.readouterr().out


@pytest.mark.long
def test_a_paper_says_what_the_earlier_search_tried_and_chose(search, tmp_path):
    folds = build_on(search, tmp_path / "folds", folds=2)
    assert plan_from(folds, set={"probe": "knn"}).config.source.choosers == search.read_splits()[0]["validation"]
    study.build_report(folds.root)
    text, table = ((tmp_path / "folds/paper" / name).read_text() for name in ("methods.tex", "search.tex"))
    sigma = f"{winners(search)['contrawr'].params['sigma']:.4g}"
    assert f"ContraWR+ & 3 & sigma & 0.5 to 1.5 & {sigma} " in table
    assert text.count("for 3 trials on one seed") == 2 and f"at sigma={sigma}" in text
    assert "tested 5 of the 7 people" in text and "with Adam (learning rate 0.001" in text and "in float32" in text
    assert stored(folds.root).read_metadata().folds_share_validation
    study.build_report(build_on(search, tmp_path / "other", set={"sigma": 2, "probe": "knn"}).root)
    text, table = ((tmp_path / "other/paper" / name).read_text() for name in ("methods.tex", "search.tex"))
    assert f"{sigma} (here 2)" in table and "Here it had sigma=2 instead" in text
    assert "by logistic regression on the frozen, standardised embedding, was at" in text and "random draws" in text
    study.build_report(search.root, metric="kappa")
    assert "The best macro-F1 on" in Path(search.root / "paper/methods.tex").read_text()
