"""A probe of the user's own, and a scikit-learn classifier, from the flags to a new night."""

from pathlib import Path

import numpy as np
import pytest
import torch

import study
from study import sweep
from study.engine.first_batch import warn_of_failing_probes
from study.evaluation.model import load_model, restore_stager
from study.probes.base import Probe
from tests.support import probes
from tests.support.studies import SMALL, outcome, planned, run_study

CENTROIDS = "docs.examples.centroids:Centroids"
ONCE = {"plan": "grid", "seeds": 1}


def confusion_of_stored_model(folder, run, tiny):
    stager, confusion = restore_stager(load_model(folder, run)), np.zeros((5, 5), int)
    epochs = study.load_epochs(tiny, subjects=run.staging("test").subjects)
    for name in set(epochs.recording):
        rows = epochs.recording == name
        np.add.at(
            confusion, (epochs.stage[rows], stager.stage_night(epochs.signal[rows], epochs.epoch[rows])[0].argmax(1)), 1
        )
    return confusion.tolist()


def test_an_own_probe_is_varied_reported_stored_and_exported(tiny, tmp_path):
    options = {"set": SMALL | {"probe": CENTROIDS}, "vary": {"probe_window": "0,2"}}
    folder = run_study(tmp_path / "s", tiny, **ONCE, **options)
    table = study.load_results(folder.root)
    assert table.groupby("probe_window").method.nunique().to_dict() == {0: 6, 2: 6}
    assert table.query("method == 'band-power'").test_macro_f1.nunique() == 2
    assert len(list(Path(folder.root).glob("checkpoints/network-*"))) == 1
    best = folder.read_results().best_run
    assert confusion_of_stored_model(folder, best, tiny) == best.staging("test").pooled().tolist()
    assert "the nearest mean of a stage, over 2 epochs" in Path(study.build_report(folder.root)).read_text()
    exported = torch.export.load(study.export_model(folder.root, tmp_path / "m.pt2", stager=True)).module()
    night = torch.from_numpy(study.load_epochs(tiny).signal[:24])
    torch.testing.assert_close(exported(night), restore_stager(load_model(folder, best))(night), atol=1e-3, rtol=1e-3)


@pytest.mark.parametrize("build", ["forest", "linear_svm"])
def test_a_scikit_learn_classifier_is_seeded_and_stored_and_says_that_it_is_not_exported(build, tiny, tmp_path):
    options = {**ONCE, "set": {"probe": f"tests.support.probes:{build}", "width": 0.1}}
    folder, again = (run_study(tmp_path / name, tiny, "random", **options) for name in "ab")
    assert outcome(folder.root) == outcome(again.root)
    run = folder.read_results().best_run
    assert confusion_of_stored_model(folder, run, tiny) == run.staging("test").pooled().tolist()
    with pytest.raises(study.StudyError, match="scikit-learn classifier, which cannot be exported"):
        study.export_model(folder.root, tmp_path / "m.pt2", stager=True)


def test_a_probe_sees_whole_nights_in_order_and_only_the_labels_that_it_may(tiny, tmp_path, monkeypatch):
    seen = []
    monkeypatch.setattr(probes.Forgetful, "fit", lambda self, nights: seen.append(list(nights)))
    settings = {"probe": "tests.support.probes:Forgetful", "label_unit": "epoch", "label_fraction": 0.5}
    folder = run_study(tmp_path / "s", tiny, "band-power", **ONCE, set=settings)
    epochs = study.load_epochs(tiny, subjects=folder.read_splits()[0]["train"])
    assert torch.cat([night.epoch_numbers for night in seen[-1]]).tolist() == epochs.epoch.tolist()
    stages = torch.cat([night.stages for night in seen[-1]]).numpy()
    assert (stages >= 0).mean() == 0.5 and (stages == epochs.stage)[stages >= 0].all()


def test_a_probe_that_cannot_be_restored_says_so_and_stages_no_night(tiny, tmp_path):
    folder = run_study(tmp_path / "s", tiny, "random", **ONCE, set={"probe": "tests.support.probes:Forgetful"})
    run = folder.read_results().best_run
    assert "`predict` cannot use it" in run.message and not run.can_be_restored
    with pytest.raises(study.StudyError, match="not all in buffers"):
        restore_stager(load_model(folder, run))
    assert study.load_encoder(folder.root)


@pytest.mark.parametrize(
    ("returned", "said"),
    [
        (torch.ones(24), r"shape \(24,\)"),
        (torch.full((24, 5), torch.nan), "must return prob"),
        (torch.full((24, 5), 1 / 24), "add up to 1"),
        (torch.tensor([2.0, -1, 0, 0, 0]).expand(24, 5), "from 0 to 1"),
    ],
)
def test_what_is_no_probabilities_is_not_scored(returned, said, tiny, tmp_path, monkeypatch):
    monkeypatch.setattr(probes.Forgetful, "forward", lambda *given: returned)
    with pytest.raises(ValueError, match=said):
        run_study(tmp_path / "s", tiny, "band-power", **ONCE, set={"probe": "tests.support.probes:Forgetful"})


def test_a_probe_that_fails_on_a_made_up_night_is_warned_of_before_ray_starts(tiny, capsys):
    warn_of_failing_probes(planned(tiny, **ONCE, vary={"probe": f"{CENTROIDS},study.probes.base:Probe"}))
    [warning] = capsys.readouterr().out.splitlines()
    assert "Probe must define fit" in warning and "base.py, line" in warning


def test_each_control_tunes_a_probes_parameter_for_itself_and_is_listed_once(tiny, tmp_path):
    options = {**ONCE, "set": {"probe": "knn"}, "tune": {"probe_k": "1,10,60"}, "folds": 2}
    results = run_study(tmp_path / "s", tiny, "psd", **options).read_results()
    chosen = set()
    for method, control in results.controls_of(results.representative_arms[0]).items():
        for run in control.runs:
            rivals = [one for one in results.runs if (one.method, one.fold) == (method, run.fold)]
            assert len(rivals) == 3 and run.validation_score() == max(one.validation_score() for one in rivals)
            chosen.add(run.params["probe_k"])
    assert len(chosen) > 1 and len(results.main_arms) == 5


class TakesAName(Probe):
    class Params(Probe.Params):
        probe_steps: int = 7


class Unprefixed(Probe):
    class Params(Probe.Params):
        depth: int = 2


@pytest.mark.parametrize(
    ("options", "said"),
    [
        ({"set": {"probe": "logistc"}}, "Did you mean 'logistic'"),
        ({"set": {"probe": "no_such_module:Probe"}}, "cannot load probe.*No module named"),
        ({"set": {"probe": "tests.support.probes:regressor"}}, "returned Ridge, which is no classifier"),
        ({"set": {"probe": f"{__name__}:Unprefixed"}}, "depth.*must begin with probe_"),
        ({"set": {"probe": f"{__name__}:TakesAName"}}, "declares probe_steps, which every study has"),
        ({"set": {"probe": "head"}}, "has no head of its own"),
        ({"set": {"probe_k": 3}}, "belongs to the probe knn"),
        ({"set": {"probe": "knn", "probe_k": 0}}, "probe_k=0: should be greater"),
        ({"vary": {"probe": "knn,svm", "probe_k": "1,2"}}, "the probe svm has no such parameter"),
    ],
)
def test_a_probe_or_a_parameter_that_cannot_work_is_refused_at_once(options, said, tiny):
    with pytest.raises(study.StudyError, match=said):
        planned(tiny, **ONCE, **options)


def test_a_parameter_that_is_set_goes_to_the_probes_that_have_it(tiny):
    runs = planned(tiny, **ONCE, set={"probe_k": 3}, vary={"probe": "knn,svm"}).initial_runs
    assert {(run.params["probe"], run.params.get("probe_k")) for run in runs} == {("knn", 3), ("svm", None)}


def test_help_lists_the_parameters_of_built_in_and_own_probes(capsys):
    with pytest.raises(SystemExit):
        sweep.main(["contrawr", "--set", f"probe={CENTROIDS}", "--help"])
    printed = capsys.readouterr().out
    assert "probe_window" in printed and "probe_weight_decay" in printed
