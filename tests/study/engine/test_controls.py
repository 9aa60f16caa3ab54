"""Controls and protocols are fair: each differs from what it is compared with in one thing."""

import numpy as np
import pandas as pd
import pytest
import torch

import study
from study.common.locations import Location
from study.engine.job import Job
from study.record.folder import StudyFolder
from study.scoring.model import restore, whole_model
from study.shards.simulated import simulated_cohort
from study.training import loop
from study.training.reader import Reader
from tests.support.files import write_edf
from tests.support.studies import CPU, SMALL, planned, run_here


@pytest.fixture(scope="module")
def longer(tmp_path_factory):
    return simulated_cohort(Location.of(tmp_path_factory.mktemp("longer")), people=5, epochs=80).folder.uri


@pytest.mark.parametrize(("method", "steps"), [("single-view", 40), ("simclr", 3), ("supervised", 25)])
def test_a_run_that_learns_nothing_is_its_true_start(longer, tmp_path, method, steps):
    settings = {"lr": 1e-12, "steps": steps, "batch_size": 8, "width": 0.25, "probe": "logistic"}
    folder = run_here(tmp_path, longer, method, plan="grid", seeds=1, set=settings)
    runs, signal = {run.method: run for run in folder.runs()}, torch.from_numpy(study.load_epochs(longer).signal[::20])
    with torch.no_grad():
        own, start, untrained = (
            restore(whole_model(folder, runs[name]))[0].network.embed(signal)
            for name in (method, "random-start", "random")
        )
    assert (own - start).norm() < 0.3 * (own - untrained).norm()
    assert runs["random-start"].test.metrics()["macro_f1"] == pytest.approx(
        runs[method].test.metrics()["macro_f1"], abs=0.05
    )


def test_hand_features_reach_their_mark_on_real_nights_and_night_scaling_helps(real, tmp_path):
    study.prepare_cohort(real / "ucddb", tmp_path / "shards", rate=100)
    scores = []
    for train, test in (("ucddb018", "ucddb022"), ("ucddb022", "ucddb018")):
        options = {"split": {"train": [train], "test": [test]}, "vary": {"probe_scaling": "none,night"}}
        run_here(tmp_path / train, str(tmp_path / "shards"), "band-power", plan="grid", seeds=1, **options)
        scores.append(study.load_results(tmp_path / train))
    means = pd.concat(scores).groupby(["method", "probe_scaling"]).test_macro_f1.mean()
    assert means["hand-features", "night"] >= 0.60
    assert means["band-power", "night"] > means["band-power", "none"] + 0.05


def test_predict_scales_within_the_night_and_warns_on_a_nap(longer, tmp_path, capsys):
    folder = run_here(tmp_path / "s", longer, "hand-features", plan="grid", seeds=1)
    assert "10 are naps or fragments" in folder.facts().notes[0]
    night = study.load_epochs(longer).signal[:80]
    staged = []
    for gain in (1, 3):
        signals = [(name, gain * night[:, index].ravel()) for index, name in enumerate(("Fpz-Cz", "Pz-Oz"))]
        staged.append(
            study.predict_night(tmp_path / "s", write_edf(tmp_path / "n.edf", signals, step=0.03 * gain)).stage
        )
    assert (staged[0] == staged[1]).mean() > 0.97
    assert "on a nap" in capsys.readouterr().out


def test_the_autoencoder_beats_predicting_the_mean(tiny, tmp_path):
    settings = {"encoder": "stft", "width": 0.5, "steps": 120, "batch_size": 16, "lr": 3e-3}
    [run] = [
        run for run in run_here(tmp_path, tiny, "autoencoder", plan="grid", seeds=1, set=settings).runs() if run.budget
    ]
    assert np.mean(list(run.loss.values())[-10:]) < 0.85  # the mean of a standardised target has a loss of 1


def test_training_from_scratch_gets_the_users_settings(tiny):
    given = {"lr": 0.02, "contrawr.weight_decay": 0.3, "sigma": 1, "batch_size": 6, "steps": 9, "probe": "knn"}
    for more, lr in (({}, 0.02), ({"supervised.lr": 0.5}, 0.5)):
        runs = [
            run for run in planned(tiny, plan="labels", seeds=1, set=given | more).initial if run.method == "supervised"
        ]
        names = ("lr", "weight_decay", "batch_size", "steps", "probe")
        assert {tuple(run.params[name] for name in names) for run in runs} == {(lr, 0.3, 6, 9, "head")}


def test_shares_that_come_to_the_same_people_are_one_amount(tiny, tmp_path):
    run_here(tmp_path, tiny, "psd", plan="labels", seeds=1, vary={"label_fraction": "0.01,0.05,0.2,0.4,1"})
    trials = study.load_results(tmp_path).query("role == 'trial'").sort_values("label_fraction")
    assert (trials.label_fraction.tolist(), trials.labelled_people.tolist()) == ([0.2, 0.4, 1], [1, 2, 5])


def test_sizes_differ_in_nothing_but_size(tiny, tmp_path, monkeypatch):
    monkeypatch.setattr(loop, "MIN_REVIEW_STEPS", 1)
    reviews = []
    monkeypatch.setattr(loop.Training, "_review", lambda self: reviews.append((self.history.steps, self.scheduler)))
    settings = {"encoder": "stft", "width": 0.25, "batch_size": 24, "steps": 11}
    for plan, scheduled in (("grid", True), ("scale", False)):
        reviews.clear()
        run_here(
            tmp_path / plan, tiny, "single-view", plan=plan, seeds=1, set=settings, vary={"pretext_subjects": "1,5"}
        )
        assert [(step, scheduler is not None) for step, scheduler in reviews] == [(10, scheduled)] * 2


def test_supervised_is_pruned_on_the_score_that_it_would_end_with(longer, tmp_path):
    def trained(steps, rungs):
        plan = planned(longer, "supervised", plan="grid", seeds=1, set={"steps": steps, "batch_size": 16, "lr": 3e-3})
        run, told = plan.initial[0].model_copy(update={"prune_below": rungs}), []
        folder = StudyFolder(Location.of(tmp_path / f"{steps}{len(rungs)}"))
        Job([run], plan.data, folder, Reader(), CPU, told.append).execute()
        return told[-1]

    probed = trained(25, {20: 0.0})
    assert probed.rungs[20] == trained(20, {}).validation_score()
    assert probed.test == trained(25, {}).test


def test_the_metric_is_what_a_search_optimises_and_findings_test(tiny, tmp_path):
    folder = run_here(tmp_path, tiny, trials=3, seeds=2, metric="Balanced accuracy", negligible=0.2, set=SMALL)
    study.build_report(tmp_path)
    table, findings = study.load_results(tmp_path), study.load_findings(tmp_path)
    trials = table[table.role == "trial"]
    assert trials.sigma[trials.val_balanced_accuracy.idxmax()] == folder.evidence().featured[0].first.params["sigma"]
    assert set(findings.metric) == {"balanced_accuracy"}
    band_power = findings.query("kind == 'score' and method == 'band-power'").estimate
    assert band_power.tolist() == pytest.approx(table[table.method == "band-power"].test_balanced_accuracy.tolist())
    pd.testing.assert_frame_equal(pd.read_csv(tmp_path / "findings.csv"), findings, check_dtype=False)
