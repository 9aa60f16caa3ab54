"""`status` and `remove`, on real studies, a real lock and MLflow's real database."""

import io
import shlex
import shutil
import subprocess
import sys

import pytest

from study.__main__ import main
from study.common.locations import Location
from study.plans.splits import Split
from study.record.heartbeat import Heartbeat
from study.record.lock import lock_study
from study.record.results import write_results
from study.tracking.server import TrackingStore
from study.tracking.writer import MlflowWriter
from tests.support.studies import ROOT, SMALL, run_study, stored


@pytest.fixture(scope="module")
def made(tmp_path_factory, tiny):
    """A workspace with one study, and an empty database of MLflow's."""
    workspace = tmp_path_factory.mktemp("made")
    study = run_study(workspace / "one", tiny, plan="grid", seeds=2, set=SMALL, vary={"sigma": "1,2"})
    metadata = study.read_metadata().replace(name="one", study_id="a" * 32)
    study.save(study.read_config(), metadata, [Split(**split) for split in study.read_splits()])
    write_results(study, study.read_runs(), metadata)
    TrackingStore.of(study.workspace).client()
    return workspace


@pytest.fixture
def workspace(made, tmp_path, monkeypatch):
    shutil.copytree(made, tmp_path / "runs")
    monkeypatch.chdir(tmp_path)
    monkeypatch.delenv("STUDY_WORKSPACE")
    monkeypatch.setenv("HOME", str(tmp_path / "home"))
    return tmp_path / "runs"


def log(workspace, study_id="a" * 32):
    study = stored(workspace / "one")
    metadata = study.read_metadata().replace(study_id=study_id)
    writer = MlflowWriter(TrackingStore.of(study.workspace), metadata, study.read_config())
    for run in study.read_runs()[:2]:
        writer.write(run)
        writer.write_artifacts(run)
    return writer


def said(capsys, *words, status=0):
    assert main(list(words)) == status
    return "".join(capsys.readouterr())


def test_status_gives_the_setting_that_is_best_on_validation(workspace, capsys):
    results = stored(workspace / "one").read_results()
    best = max(results.arms_of("contrawr"), key=lambda arm: arm.validation.score())
    text = said(capsys, "status", "one")
    assert "one: finished" in text and f"{len(results.runs)} of {len(results.runs)} runs" in text
    assert f"sigma={best.first_run.params['sigma']:g}, with macro_f1 {best.validation.score():.3f} (mean of 2" in text


def test_status_passes_over_a_setting_whose_mean_is_only_that_of_its_survivors(workspace, capsys):
    folder = stored(workspace / "one")
    results = folder.read_results()
    best, other = sorted(results.arms_of("contrawr"), key=lambda arm: -arm.validation.score())[:2]
    worst = min(best.runs, key=lambda run: run.validation_score())
    write_results(
        folder,
        [run.replace(status="failed", outcomes={}) if run.key == worst.key else run for run in results.runs],
        results.metadata,
    )
    assert f"sigma={other.first_run.params['sigma']:g}, with macro_f1" in said(capsys, "status", "one")
    write_results(folder, results.runs, results.metadata)


def test_status_tells_running_from_stopped_and_says_why_runs_failed(workspace, capsys, monkeypatch):
    study = stored(workspace / "one")
    first, *others = study.read_runs()
    write_results(
        study, [first.replace(status="failed", message="the loss was nan"), *others[1:]], study.read_metadata()
    )
    monkeypatch.setattr("study.common.terminal.Countdown.left_s", lambda *arguments: 600)
    heartbeat = Heartbeat(study.root)
    heartbeat.beat(1, 4)
    with lock_study(study.root):
        text = said(capsys, "status", "one")
    assert all(words in text for words in ("running", "25% of", "about 10 min", "(1 of contrawr): the loss was nan"))
    text = said(capsys, "status", "one")  # as after kill -9, which leaves the heartbeat's file
    assert "one: stopped" in text and "10 min" not in text
    assert main([*shlex.split(text.splitlines()[-1])[1:], "--dry-run"]) == 0


def test_status_lists_submitted_old_and_damaged_studies_without_heavy_imports(workspace, tmp_path):
    for version in ("v1", "v2"):
        shutil.copytree(ROOT / "tests/formats" / version / "study", tmp_path / "home/sleepsweep/runs" / version)
    shutil.copytree(workspace / "one", workspace / "broken")
    (workspace / "broken/facts.json").write_text("{")
    code = "import sys; from study.status import main; main([]); print({'torch', 'ray', 'scipy'} & set(sys.modules))"
    text = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, check=True).stdout
    states = dict(line.split()[:2] for line in text.splitlines()[:-1])
    assert (states["one"], states["broken"], text.splitlines()[-1]) == ("finished", "unreadable", "set()")
    assert {states["v1"], states["v2"]} <= {"finished", "stopped"}


@pytest.mark.parametrize("name", ["", ".", "..", "two", "runs", "_data"])
def test_what_is_no_study_is_refused(workspace, capsys, name):
    (workspace / "_data").mkdir()
    (workspace.parent / "study.yaml").write_text("methods: [contrawr]")
    assert "It has one" in said(capsys, "remove", name, "--yes", status=2)
    assert (workspace / "_data").exists() and (workspace / "one").exists()


def test_a_name_in_two_workspaces_is_refused(workspace, tmp_path, capsys):
    shutil.copytree(workspace / "one", tmp_path / "home/sleepsweep/runs/one")
    assert "Give the path of one" in said(capsys, "remove", "one", "--yes", status=2)


@pytest.mark.parametrize(("answer", "status"), [("n\n", 0), ("\n", 0), ("", 2)])
def test_nothing_goes_without_a_yes(workspace, capsys, monkeypatch, answer, status):
    writer = log(workspace)
    monkeypatch.setattr(sys, "stdin", io.StringIO(answer))
    assert "3 runs in MLflow" in said(capsys, "remove", "one", status=status)
    assert (workspace / "one/results.csv").exists() and len(writer.client.search_runs([writer.experiment_id])) == 3


def test_a_running_study_is_not_removed(workspace, capsys):
    with lock_study(Location.of(workspace / "one")):
        assert "is running. Stop it first" in said(capsys, "remove", "one", "--yes", status=2)
    assert (workspace / "one/results.csv").exists()


def test_the_study_and_only_its_own_runs_go(workspace, tmp_path, capsys, monkeypatch):
    other = log(workspace, "b" * 32)
    log(workspace)
    (tmp_path / "mine").mkdir()
    (tmp_path / "mine/notes.txt").write_text("mine")
    (workspace / "one/link").symlink_to(tmp_path / "mine")
    monkeypatch.setattr(sys, "stdin", io.StringIO("y\n"))
    said(capsys, "remove", "one")
    left = {run.info.run_id for run in other.client.search_runs([other.experiment_id])}
    assert left == {other.parent_id, *(run.info.run_id for run in other.children.values())}
    assert len(list(workspace.glob("_artifacts/**/confusion.json"))) == 2
    assert not (workspace / "one").exists() and (tmp_path / "mine/notes.txt").exists()


def test_a_new_study_of_the_name_does_not_bring_the_runs_back(workspace, capsys):
    client = log(workspace).client
    said(capsys, "remove", "runs/one", "--yes")
    assert client.search_runs([TrackingStore.of(Location.of(workspace)).experiment_id(client, "one")]) == []


def test_removing_a_copy_leaves_the_originals_runs(workspace, capsys):
    writer = log(workspace)
    shutil.copytree(workspace / "one", workspace / "copy")
    assert "runs stay" in said(capsys, "remove", "copy", "--yes")
    assert len(writer.client.search_runs([writer.experiment_id])) == 3


def test_nothing_goes_while_mlflow_cannot_be_read(workspace, capsys):
    (workspace / "mlflow.db").write_text("not a database" * 100)
    assert "Nothing was deleted" in said(capsys, "remove", "one", "--yes", status=2)
    assert (workspace / "one/results.csv").exists()
