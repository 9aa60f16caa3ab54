"""Controls and protocols are fair: each differs from what it is compared with in one thing."""

import numpy as np
import pandas as pd
import pytest
import torch
from sklearn.linear_model import LogisticRegression
from sklearn.metrics import f1_score
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler

import study
from methods.signal import SignalSpec
from study.common.locations import Location
from study.engine.metadata import make_metadata
from study.engine.run_queue import Kind, RunQueue
from study.evaluation.model import load_model, restore_network
from study.record.folder import StudyFolder
from study.shards.simulated import simulated_cohort
from study.tracking.mirror import MlflowMirror
from study.tracking.server import TrackingStore
from study.training import loop
from study.training.network import build_network
from tests.support.files import write_edf
from tests.support.studies import SMALL, job_of, planned, run_study


@pytest.fixture(scope="module")
def longer(tmp_path_factory):
    return simulated_cohort(Location.of(tmp_path_factory.mktemp("longer")), people=5, epochs=80).folder.uri


@pytest.mark.parametrize(("method", "steps"), [("single-view", 40), ("simclr", 3), ("supervised", 25)])
@pytest.mark.long
def test_a_run_that_learns_nothing_is_its_true_start(longer, tmp_path, method, steps):
    settings = {"lr": 1e-12, "steps": steps, "batch_size": 8, "width": 0.25, "probe": "logistic"}
    folder = run_study(tmp_path, longer, method, plan="grid", seeds=1, set=settings)
    runs, signal = (
        {run.method: run for run in folder.read_runs()},
        torch.from_numpy(study.load_epochs(longer).signal[::20]),
    )
    with torch.no_grad():
        own, start, untrained = (
            restore_network(load_model(folder, runs[name])).embed(signal) for name in (method, "random-start", "random")
        )
    assert (own - start).norm() < 0.3 * (own - untrained).norm()
    assert runs["random-start"].staging("test").metrics()["macro_f1"] == pytest.approx(
        runs[method].staging("test").metrics()["macro_f1"], abs=0.05
    )


def test_hand_features_reach_their_mark_on_real_nights_and_night_scaling_helps(real, tmp_path):
    study.prepare_cohort(real / "ucddb", tmp_path / "shards", rate=100)
    scores = []
    for train, test in (("ucddb018", "ucddb022"), ("ucddb022", "ucddb018")):
        options = {"split": {"train": [train], "test": [test]}, "vary": {"probe_scaling": "none,night"}}
        run_study(tmp_path / train, str(tmp_path / "shards"), "band-power", plan="grid", seeds=1, **options)
        scores.append(study.load_results(tmp_path / train))
    means = pd.concat(scores).groupby(["method", "probe_scaling"]).test_macro_f1.mean()
    assert means["hand-features", "night"] >= 0.64
    assert means["band-power", "night"] > means["band-power", "none"] + 0.05


def test_predict_scales_within_the_night_and_warns_on_a_nap(longer, tmp_path, capsys):
    folder = run_study(tmp_path / "s", longer, "hand-features", plan="grid", seeds=1)
    assert "10 are naps or fragments" in folder.read_metadata().notes[0]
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
        run
        for run in run_study(tmp_path, tiny, "autoencoder", plan="grid", seeds=1, set=settings).read_runs()
        if run.budget
    ]
    assert np.mean(list(run.loss.values())[-10:]) < 0.85  # the mean of a standardised target has a loss of 1


def test_training_from_scratch_gets_the_users_settings(tiny):
    given = {"lr": 0.02, "contrawr.weight_decay": 0.3, "sigma": 1, "batch_size": 6, "steps": 9, "probe": "knn"}
    for more, lr in (({}, 0.02), ({"supervised.lr": 0.5}, 0.5)):
        runs = [
            run
            for run in planned(tiny, plan="labels", seeds=1, set=given | more).initial_runs
            if run.method == "supervised"
        ]
        names = ("lr", "weight_decay", "batch_size", "steps", "probe")
        assert {tuple(run.params[name] for name in names) for run in runs} == {(lr, 0.3, 6, 9, "head")}


def test_shares_that_come_to_the_same_people_are_one_amount(tiny, tmp_path):
    run_study(tmp_path, tiny, "psd", plan="labels", seeds=1, vary={"label_fraction": "0.01,0.05,0.2,0.4,1"})
    trials = study.load_results(tmp_path).query("role == 'trial'").sort_values("label_fraction")
    assert (trials.label_fraction.tolist(), trials.labelled_people.tolist()) == ([0.2, 0.4, 1], [1, 2, 5])


def test_sizes_differ_in_nothing_but_size(tiny, tmp_path, monkeypatch):
    monkeypatch.setattr(loop, "MIN_STEPS_PER_PASS", 1)
    pass_ends = []

    def note_pass(trainer):
        if trainer.checkpoint:  # and so not the loop's own fingerprint
            pass_ends.append((trainer.history.steps, trainer.optimization.scheduler))

    monkeypatch.setattr(loop.Trainer, "_end_pass", note_pass)
    settings = {"encoder": "stft", "width": 0.25, "batch_size": 24, "steps": 11}
    for plan, scheduled in (("grid", True), ("scale", False)):
        pass_ends.clear()
        run_study(
            tmp_path / plan, tiny, "single-view", plan=plan, seeds=1, set=settings, vary={"pretext_subjects": "1,5"}
        )
        assert [(step, scheduler is not None) for step, scheduler in pass_ends] == [(10, scheduled)] * 2


def test_supervised_is_pruned_on_the_score_that_it_would_end_with(longer, tmp_path):
    def trained(steps, rungs):
        plan = planned(longer, "supervised", plan="grid", seeds=1, set={"steps": steps, "batch_size": 16, "lr": 3e-3})
        run, told = plan.initial_runs[0].replace(rung_steps=rungs), []
        folder = StudyFolder(Location.of(tmp_path / f"{steps}{len(rungs)}"))
        job_of([run], plan, folder, told.append).execute()
        return told[-1]

    probed = trained(25, [20])
    assert probed.rung_scores[20] == trained(20, []).validation_score()
    assert probed.outcomes == trained(25, []).outcomes


def test_the_metric_is_what_a_search_optimises_and_findings_test(tiny, tmp_path):
    folder = run_study(tmp_path, tiny, trials=3, seeds=2, metric="Balanced accuracy", negligible=0.2, set=SMALL)
    study.build_report(tmp_path)
    table, findings = study.load_results(tmp_path), study.load_findings(tmp_path)
    trials = table[table.role == "trial"]
    assert (
        trials.sigma[trials.val_balanced_accuracy.idxmax()]
        == folder.read_results().representative_arms[0].first_run.params["sigma"]
    )
    assert set(findings.query("kind != 'stage'").metric) == {"balanced_accuracy"}
    band_power = findings.query("kind == 'score' and method == 'band-power'").estimate
    assert band_power.tolist() == pytest.approx(table[table.method == "band-power"].test_balanced_accuracy.tolist())
    pd.testing.assert_frame_equal(pd.read_csv(tmp_path / "findings.csv"), findings, check_dtype=False)


@pytest.mark.parametrize(
    ("settings", "scaling"),
    [({}, "none"), ({"probe_scaling": "night"}, "night"), ({"probe_scaling": "night", "probe": "finetune"}, "none")],
)
def test_every_control_is_scaled_as_its_method_is(tiny, settings, scaling):
    runs = planned(tiny, plan="grid", seeds=1, set=SMALL | settings).initial_runs
    assert {"hand-features", "band-power", "log-spectrum", "random"} <= {run.method for run in runs}
    assert {run.scales_by_night for run in runs} == {scaling == "night"}


def test_every_control_has_its_methods_probe_and_labels(tiny):
    probing = {"probe": "knn", "label_fraction": 0.3, "label_unit": "epoch"}
    runs = planned(tiny, plan="grid", seeds=2, set=SMALL | probing).initial_runs
    assert all(probing.items() <= run.params.items() for run in runs)
    assert len(runs) == 2 * 6


def test_hand_features_are_scaled_as_the_methods_that_they_stand_beside(tiny):
    for methods, scaling in (("hand-features", "night"), ("psd hand-features", "none")):
        assert {run.params["probe_scaling"] for run in planned(tiny, methods, plan="grid").initial_runs} == {scaling}


def test_the_other_scaling_is_what_a_study_under_it_gives_and_both_are_shown(longer, tmp_path):
    options = {"plan": "grid", "seeds": 1}
    plain, scaled = (
        run_study(tmp_path / one, longer, set=SMALL | {"probe_scaling": one}, **options) for one in ("none", "night")
    )
    assert len(plain.read_runs()) == 6
    for one, other in zip(plain.read_runs(), scaled.read_runs(), strict=True):
        assert one.outcomes["other_scaling"]["test"] == other.staging("test") != one.staging("test")
        assert one.staging("test") == other.outcomes["other_scaling"]["test"]
    study.build_report(plain.root)
    table = pd.read_csv(tmp_path / "none/tables/probes.csv").set_index("setting")
    for folder, column in ((plain, "not scaled"), (scaled, "scaled within the night")):
        scores = {run.title: run.staging("test").metrics()["macro_f1"] for run in folder.read_runs()}
        assert table[column].rename(lambda name: name.partition(" width=")[0]).to_dict() == pytest.approx(scores)


def test_what_an_embedding_adds_is_one_probe_on_it_and_the_hand_features(longer, tmp_path):
    folder = run_study(tmp_path, longer, "random", plan="grid", seeds=1, set={"width": 0.25})
    split, hand = folder.read_splits()[0], build_network("hand-features", {}, SignalSpec(2, 100))
    train, test = (study.load_epochs(longer, subjects=split[group]) for group in ("train", "test"))
    encoder = study.load_encoder(tmp_path)

    @torch.no_grad()
    def score(*parts):
        known, asked = (torch.cat([part(torch.tensor(one.signal)) for part in parts], 1) for one in (train, test))
        probe = make_pipeline(StandardScaler(), LogisticRegression(max_iter=500)).fit(known, train.stage)
        return f1_score(test.stage, probe.predict(asked), average="macro")

    [added] = study.load_findings(tmp_path).query("about.str.contains('with hand features')").estimate
    assert added == pytest.approx(score(encoder, hand.embed) - score(hand.embed), abs=0.01)
    assert abs(added) > 0.01


def test_a_controls_row_is_empty_under_what_it_does_not_use(tiny, tmp_path):
    run_study(tmp_path, tiny, plan="grid", seeds=1, set=SMALL, vary={"sigma": "1,2"})
    table = study.load_results(tmp_path)
    assert table.query("role == 'control'")[["sigma", "lr", "ema", "margin"]].isna().all(axis=None)
    assert table.query("method == 'random-start'").width.tolist() == [0.25]


@pytest.mark.parametrize("options", [{"plan": "labels"}, {"plan": "grid", "set": {"label_fraction": 0.5}}])
def test_pretraining_on_every_label_is_refused_where_labels_are_said_to_be_few(tiny, tmp_path, options):
    with pytest.raises(study.StudyError, match="pretrains on every label"):
        study.run_sweep("supervised-pretext", data=tiny, workspace=tmp_path, dry_run=True, **options)


def test_all_the_people_are_one_network_whether_they_are_counted_or_not(tiny):
    settings, everyone = {"tau_pos": 3, "tau_neg": 8, "patience": 2}, len(planned(tiny).data.splits[0].pretext)
    sizes = {"pretext_subjects": [everyone - 1, everyone, None]}
    runs = planned(tiny, "relative-positioning", plan="grid", seeds=1, set=settings, vary=sizes).initial_runs
    fewer, counted, uncounted = (run.network_key for run in runs if run.role == "trial")
    assert fewer != counted == uncounted


def test_a_failed_probe_leaves_the_weights_that_other_runs_share(tiny, tmp_path, monkeypatch):
    """The network stops early, so its steps are fewer than its budget, as are those of one that was abandoned."""

    def diverge(*given):
        raise loop.DegenerateRunError("the loss was nan")

    monkeypatch.setattr(loop, "MIN_STEPS_PER_PASS", 1)
    monkeypatch.setattr("study.probes.head.FineTuning.steps", diverge)
    settings = {"tau_pos": 3, "tau_neg": 8, "patience": 1, "steps": 30, "lr": 1e-12, "batch_size": 64, "width": 0.1}
    plan = planned(tiny, "relative-positioning", plan="grid", seeds=1, set=settings, vary={"probe": "knn,finetune"})
    folder, metadata = StudyFolder(Location.of(tmp_path)), make_metadata(plan, "s")
    folder.save(plan.config, metadata, plan.data.splits)
    queue = RunQueue(plan, folder, MlflowMirror(TrackingStore.of(folder.root), metadata, plan.config), "")
    job_of(queue.next_job([Kind.TRAINING]), plan, folder, queue.record).execute()
    assert {(run.status, run.steps < run.budget) for run in folder.read_runs()} == {
        ("finished", True),
        ("failed", True),
    }
    assert study.load_encoder(tmp_path)(torch.ones(1, 2, 3000)).isfinite().all()


@pytest.mark.parametrize("name", ["Diverges", "Collapses"])
def test_a_real_failure_counts_against_its_method(name, tiny, tmp_path):
    folder = run_study(tmp_path, tiny, f"tests.support.faulty:{name}", plan="grid", seeds=2, set=SMALL)
    assert [run.failed_by_setting for run in folder.read_runs() if run.role == "trial"] == [True, True]
    assert f"{name} failed in 2 of 2 runs" in Location(study.build_report(tmp_path)).read().decode()
    assert bool(list(tmp_path.glob("checkpoints/network-*"))) == (name == "Collapses")
