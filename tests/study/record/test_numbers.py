"""The numbers behind the page: in the study's files, and in an MLflow that is made from those."""

import shutil
import time

import numpy as np
import pandas as pd
import pytest
from sklearn import metrics

import study
from study.__main__ import main
from study.common.locations import Location
from study.record.folder import StudyFolder
from study.tracking.links import latest_study_links
from study.tracking.restore import restore_study
from study.tracking.server import TrackingStore
from tests.support.studies import SMALL, outcome, run_study, tracked

OPTIONS = {"plan": "grid", "seeds": 1, "set": SMALL | {"steps": 6}, "groups": {"test": 0.3}}


@pytest.fixture(scope="module")
def made(tiny, tmp_path_factory):
    """A study whose shards are gone, in a workspace whose MLflow was made from its folder. With when it began."""
    root = tmp_path_factory.mktemp("numbers")
    shards = shutil.copytree(tiny, root / "shards")
    began_at = time.time()
    vary = {"contrawr.sigma": [1, 3]}
    folder = run_study(root / "runs/s", shards, ["contrawr", "simclr"], vary=vary, figures="validation", **OPTIONS)
    shutil.rmtree(shards)
    study.build_report(folder.root)
    restore_study(folder, TrackingStore.of(folder.workspace))
    return folder, began_at


def test_each_persons_row_has_their_confusion_matrix_and_its_scores(made):
    folder, _ = made
    scores = study.load_scores(folder.root)
    results = study.load_results(folder.root).set_index("run_id")
    assert len(scores) == 3 * len(results) and results.index.is_unique
    for run_id, rows in scores.query("group == 'test'").groupby("run_id"):
        assert list(rows.subject) == folder.read_splits()[0]["test"]
        matrices = rows.filter(like="_as_").to_numpy()
        for counts, kappa in zip([*matrices, matrices.sum(0)], [*rows.kappa, results.test_kappa[run_id]], strict=True):
            true, predicted = (np.repeat(cells, counts) for cells in np.divmod(np.arange(25), 5))
            assert kappa == pytest.approx(metrics.cohen_kappa_score(true, predicted))
    assert (scores.filter(regex="^N2_as_").sum(axis=1).groupby(scores.subject).nunique() == 1).all()
    pd.testing.assert_frame_equal(
        pd.read_csv(folder.root / "scores.csv").drop(columns="trial"), scores.drop(columns="trial")
    )


def test_a_validation_curve_ends_in_the_validation_score_and_changes_no_result(made, tiny, tmp_path):
    folder, _ = made
    curves = study.load_curves(folder.root).query("method == 'simclr'").set_index(["name", "step"]).value
    [run] = [run for run in folder.read_runs() if run.method == "simclr"]
    assert curves["loss"].to_dict() == run.loss
    assert curves["training_val_macro_f1", 6] == pytest.approx(run.validation_score(), abs=0.02)
    assert len(curves["training_val_macro_f1"]) == 6
    assert outcome(run_study(tmp_path, tiny, "simclr", **OPTIONS).root)[run.key] == outcome(folder.root)[run.key]


def test_another_metric_needs_no_shards_and_the_study_keeps_its_own(made, tmp_path, capsys):
    folder = shutil.copytree(made[0].root, tmp_path / "s")
    assert main(["report", str(folder), "--metric", "Kappa"]) == 0
    assert set(pd.read_csv(folder / "findings.csv").query("kind not in ('score', 'stage')").metric) == {"kappa"}
    assert set(study.load_findings(folder).query("kind not in ('score', 'stage')").metric) == {"macro_f1"}
    assert main(["report", str(folder), "--metric", "age_mae"]) == 2
    assert "has macro_f1, accuracy" in capsys.readouterr().err


def test_mlflow_has_curves_at_the_times_of_their_steps_and_what_the_worker_used(made):
    folder, began_at = made
    client, _, children = tracked(folder.workspace, "s")
    [child] = [child for child in children if child.data.params["method"] == "simclr"]
    times = [
        point.timestamp for point in sorted(client.get_metric_history(child.info.run_id, "loss"), key=lambda p: p.step)
    ]
    assert len(set(times)) == 6 and times == sorted(times) and times[0] > 1000 * began_at
    assert child.info.start_time <= times[0] and times[-1] <= child.info.end_time < times[-1] + 30_000
    assert 100 < child.data.metrics["system/worker_0/memory_usage_megabytes"] < 100_000
    assert len(client.get_metric_history(child.info.run_id, "system/worker_0/cpu_utilization_percentage")) == 6


def test_a_link_compares_runs_of_one_method_that_differ_in_what_was_varied(made):
    folder, _ = made
    _, _, children = tracked(folder.workspace, "s")
    links = latest_study_links(TrackingStore.of(folder.workspace), folder.workspace)
    [link] = [link for link in links.values() if "compare-runs" in link]
    first, second = (child.data.params for child in children if child.info.run_id in link)
    assert {name for name, _ in first.items() ^ second.items()} == {"sigma"}


def test_a_moved_workspace_keeps_its_runs_and_their_artifacts(made, tmp_path):
    before = tracked(made[0].workspace, "s")[1].info.run_id
    moved = Location.of(shutil.copytree(made[0].workspace, tmp_path / "moved"))
    restore_study(StudyFolder(moved / "s"), TrackingStore.of(moved))
    client, parent, children = tracked(moved, "s")
    [model] = client.search_logged_models([parent.info.experiment_id])
    places = [model.artifact_location, *(run.info.artifact_uri for run in (parent, *children))]
    assert parent.info.run_id == before and all(place.startswith(moved.uri) for place in places)
    assert "paper/scores.tex" in [file.path for file in client.list_artifacts(before, "paper")]
