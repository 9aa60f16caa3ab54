"""Real Ray, Tune, Train and MLflow. These tests share one Ray, started as the product starts it."""

import html
import inspect
import os
import shlex
import shutil
import subprocess
import sys
import threading
from pathlib import Path
from unittest.mock import Mock

import numpy as np
import pandas as pd
import pytest
import ray
import requests
import torch

import study
from docs import practice_recordings
from methods.samplers import Epochs
from reports.statistics.sequential_testing import look_schedule
from study.__main__ import main
from study.cluster.resources import Allocation
from study.cluster.session import ray_session
from study.cluster.waiting import WaitTimer, wait_for_worker_node
from study.common.locations import Location
from study.engine import run_queue
from study.plans import batch_order
from study.record.lock import lock_study
from study.shards.codec import ShardRows
from study.shards.manifest import Cohort
from study.tracking.links import latest_study_links
from study.tracking.server import TrackingStore
from study.training import ray_readers, reader, streaming
from tests.support.faulty import CacheOfAnyShard, CrashesLater
from tests.support.manual import TUTORIAL, commands, shell_lines
from tests.support.processes import alive, family, free_port, running, until
from tests.support.studies import (
    CPU,
    ROOT,
    SMALL,
    command,
    loader_of,
    one_thread_each,
    outcome,
    run_study,
    stored,
    tracked,
)


@pytest.fixture(scope="module", autouse=True)
def _ray():
    with ray_session(), one_thread_each():
        yield


@pytest.fixture(scope="module")
def sweep(tmp_path_factory, tiny):
    workspace = tmp_path_factory.mktemp("workspace")

    def run(methods, name, **options):
        options = {"data": tiny, "plan": "grid", "seeds": 1, "set": SMALL, "precision": "float32"} | options
        return study.run_sweep(methods, name=name, workspace=workspace, **{"reuse": False} | options)

    run.workspace = workspace
    return run


@pytest.mark.long
def test_a_search_is_tracked_extended_and_guarded(sweep, tmp_path):
    settings = {"plan": "search", "set": SMALL | {"steps": 40}}
    folder = sweep("contrawr", "search", trials=5, **settings)
    before = outcome(folder)
    sweep("contrawr", "search", trials=8, **settings)
    assert before.items() <= outcome(folder).items()

    table = pd.read_csv(f"{folder}/results.csv").set_index("run_id")
    assert sorted(table[table.role == "trial"].trial) == list(range(8))
    assert set(table.status) == {"finished", "pruned"}
    assert table[table.status == "pruned"].test_macro_f1.isna().all()
    client, parent, children = tracked(sweep.workspace, "search")
    assert sorted(child.info.run_id for child in children) == sorted(table.index)
    assert parent.info.status == "FINISHED"
    page = html.unescape(Path(folder, "report.html").read_text())
    assert all(line in page for line in parent.data.tags["mlflow.note.content"].replace("\\", "").split("\n\n"))
    for child in children:
        row = table.loc[child.info.run_id]
        assert child.info.status == {"finished": "FINISHED", "pruned": "KILLED"}[row.status]
        assert child.data.tags["simulated"] == "true"
        assert child.data.metrics.get("test_macro_f1", np.nan) == pytest.approx(row.test_macro_f1, nan_ok=True)
        assert len(client.get_metric_history(child.info.run_id, "loss")) == row.steps
        first = next(iter(client.get_run(child.info.run_id).data.metrics.items()))  # the compare view opens on it
        score = row.val_macro_f1 if row.status == "finished" else np.nan
        assert first == ("Validation score", pytest.approx(score, nan_ok=True))

    model = client.download_artifacts(parent.info.run_id, "model", str(tmp_path))
    script = f"import mlflow, numpy; print(mlflow.pyfunc.load_model({model!r}).predict(numpy.ones((3, 2, 3000))).shape)"
    assert subprocess.check_output([sys.executable, "-c", script], cwd=ROOT, text=True).strip() == "(3, 6)"
    assert "report.html" in {item.path for item in client.list_artifacts(parent.info.run_id)}

    [logged] = client.search_logged_models(
        [parent.info.experiment_id], "tags.`sleepsweep.key` LIKE '%" + stored(folder).read_results().best_run.key + "'"
    )
    assert "MLmodel" in {item.path for item in client.list_logged_model_artifacts(logged.model_id)}
    assert parent.data.metrics["test_macro_f1"] == stored(folder).read_results().representative_arms[0].test.score()
    assert {run.inputs.dataset_inputs[0].dataset.name for run in (parent, *children)} == {"simulated"}
    assert all(child.data.tags["arm"] for child in children)
    _, link, *_, view = latest_study_links(
        TrackingStore.of(Location.of(sweep.workspace)), Location.of(sweep.workspace)
    ).values()
    assert "viewStateShareKey" in view
    assert {run_id for run_id in table.index if run_id in link} == set(
        table.query("role == 'trial' and status == 'finished'").index
    )

    with pytest.raises(study.StudyError, match="other settings: set was"):
        sweep("contrawr", "search", plan="search")
    with lock_study(Location.of(folder)), pytest.raises(study.StudyError, match="another driver"):
        sweep("contrawr", "search", **settings)


@pytest.mark.slow
def test_the_printed_command_adds_seeds_to_open_questions_alone_and_resumes(sweep, capsys):
    options = {
        "seeds": 1,
        "in_process": True,
        "set": {"probe": "mlp", "probe_steps": 3},
        "groups": {"validation": 0.15, "test": 0.5},
    }
    folder = sweep("random band-power", "open", **options)
    words = next(shlex.split(line) for line in capsys.readouterr().out.splitlines() if "sleepsweep sweep" in line)
    assert main([*words[1:], "--in-process"]) == 0
    grown, results = outcome(folder), stored(folder).read_results()
    most = int(words[words.index("--until-decided") + 1])
    assert results.metadata.looks == len(look_schedule(1, most))
    assert 1 < max(arm.seed_count for arm in results.representative_arms) <= most
    sweep("random band-power", "open", **options)
    assert (outcome(folder), stored(folder).read_metadata().looks) == (grown, results.metadata.looks)


@pytest.mark.parametrize("shortened", [True, pytest.param(False, marks=pytest.mark.slow)])
def test_the_tutorial_runs(shortened, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    monkeypatch.delenv("STUDY_WORKSPACE")
    monkeypatch.setenv("HOME", str(tmp_path))
    assert ["python", "-m", practice_recordings.__name__, "recordings"] in shell_lines(TUTORIAL)
    if shortened:
        monkeypatch.setattr(practice_recordings, "PEOPLE", 6)
        monkeypatch.setattr(practice_recordings, "EPOCHS", 40)
    practice_recordings.write_recordings(tmp_path / "recordings")
    for words in commands(TUTORIAL):
        assert (
            main(
                words + (["--steps", "2", "--seeds", "1", "--in-process"] if shortened and words[0] == "sweep" else [])
            )
            == 0
        ), words
    assert "How well does ContraWR+ stage sleep?" in capsys.readouterr().out
    assert (tmp_path / "runs/tutorial/figures/overview.svg").exists()
    if not shortened:
        differences = study.load_findings("runs/tutorial").query("kind == 'difference'")
        [gain] = differences.query("sentence.str.contains('before training')").itertuples()
        assert gain.verdict == "yes" and gain.estimate > 0


@pytest.mark.long
def test_waiting_for_a_node_survives_many_requests_and_gives_their_room_back():
    allocation = Allocation(workers=1, cpus=1, gpus=0, parallel=1, ray_train=False)
    nodes = {wait_for_worker_node(allocation, WaitTimer(1), trials) for trials in [1, 8] * 20}
    assert nodes == {ray.get_runtime_context().get_node_id()}
    until(lambda: ray.available_resources().get("CPU") == ray.cluster_resources()["CPU"], 60)


@pytest.mark.long
def test_ui_serves_the_workspace_and_leaves_nothing_running(tmp_path):
    TrackingStore.of(Location.of(tmp_path)).client().create_experiment("served")
    port = free_port()
    with running(command("ui", "--workspace", tmp_path, "--port", port), port) as ui:
        address = f"http://127.0.0.1:{port}/api/2.0/mlflow/experiments/get-by-name?experiment_name=served"
        assert requests.get(address, timeout=120).json()["experiment"]["name"] == "served"
        started = family(ui.pid)
        ui.terminate()
        until(lambda: not alive(started), 60)


@pytest.mark.slow
def test_tune_ray_train_and_no_ray_give_the_same_run(sweep, monkeypatch):
    two = {"parallel": 2}
    in_tune = outcome(sweep("contrawr", "tune", **two))
    monkeypatch.setattr(ray_readers, "CACHE_SHARE", 0)
    assert outcome(sweep("contrawr", "train-streaming", ray_train=True, **two)) == in_tune
    assert outcome(sweep("contrawr", "in-process", in_process=True, **two)) == in_tune


@pytest.mark.slow
def test_a_second_study_says_what_it_reuses_and_scores_the_same(sweep, capsys):
    options = {"set": SMALL | {"sigma": 3.3}, "workers": 2}
    first = sweep("contrawr", "first", **options)
    for reuse in (False, True):
        sweep("contrawr", "second", dry_run=True, reuse=reuse, **options)
        assert ("will be reused, not trained again: 1, from first" in capsys.readouterr().out) == reuse
    second = sweep("contrawr", "second", reuse=True, **options)
    assert "were reused, not trained again: 1, from first" in capsys.readouterr().out
    assert outcome(second) == outcome(first)
    assert study.load_results(second).query("role == 'trial'").reused_from.tolist() == ["first"]


@pytest.mark.parametrize("cache_gib", [0, 0.002, 1])
def test_cached_and_streamed_batches_are_the_plain_ones(tiny, cache_gib, tmp_path, monkeypatch):
    """With none, some or all of the shards in the node's cache, three passes take one Ray Data execution."""
    monkeypatch.setattr(batch_order, "WINDOW_RECORDINGS", 4)
    monkeypatch.setattr(batch_order, "ROW_GROUP_EPOCHS", 8)
    monkeypatch.setenv("STUDY_NODE_DISK", str(tmp_path))
    monkeypatch.setenv("STUDY_NODE_CACHE_GIB", str(cache_gib))
    monkeypatch.setattr(ray_readers, "NodeCache", CacheOfAnyShard)
    executions = []
    dataset_of = streaming.dataset_of
    monkeypatch.setattr(streaming, "dataset_of", lambda *given: executions.append(given) or dataset_of(*given))
    cohort = Cohort.open(Location.of(tiny))
    readers = [
        reader.ShardReader(),
        ray_readers.StreamingReader(cohort.fingerprint),
        ray_readers.CachedReader.load(list(map(cohort.shard, cohort.manifest.recordings)), 2),
    ]
    plain, *others = (
        torch.cat([b.signal for b in loader_of(tiny, Epochs(), 16, one).batches(0, 60, CPU)]) for one in readers
    )
    assert all(torch.equal(plain, other) for other in others)
    assert (len(executions), len(list(tmp_path.rglob("*.npy")))) == (1, {0: 0, 0.002: 7, 1: 14}[cache_gib])


def test_a_stream_ends_with_its_consumer_and_names_a_shard_that_is_missing(tiny, tmp_path):
    def executors():
        return [thread for thread in threading.enumerate() if thread.name.startswith("StreamingExecutor")]

    cohort = Cohort.open(Location.of(tiny))
    shards = [ShardRows.whole(cohort.shard(entry), entry.epochs) for entry in cohort.manifest.recordings]
    stream = ray_readers.StreamingReader("stops").stream(shards * 10_000)
    next(stream)
    [rest] = [callback for callback in executors()[0]._callbacks if type(callback).__name__ == "Rest"]
    assert "on_execution_step" in vars(type(rest).__base__)
    stream.close()
    until(lambda: not executors(), 30)
    with pytest.raises(study.StudyError, match=r"cannot read the shard .*gone\.parquet"):
        list(ray_readers.StreamingReader("stops").stream([ShardRows.whole(Location.of(tmp_path / "gone.parquet"), 1)]))


@pytest.mark.long
def test_a_stream_outlives_its_reader(tiny, monkeypatch):
    monkeypatch.setattr(streaming, "EPOCHS_PER_BLOCK", 100)
    monkeypatch.setattr(streaming, "BYTES_AHEAD", 2**22)
    cohort = Cohort.open(Location.of(tiny))
    reads = [ShardRows.whole(cohort.shard(entry), entry.epochs) for entry in cohort.manifest.recordings] * 20
    stream = ray_readers.StreamingReader("killed").stream(reads)
    first = next(stream)
    next(process for process in alive(family(os.getpid())) if "ReadShards" in " ".join(process.cmdline())).kill()
    pairs = zip([first, *stream], reader.ShardReader().stream(reads), strict=True)
    assert all(np.array_equal(found.codes, plain.codes) for found, plain in pairs)


@pytest.mark.parametrize("way", ["cached", "streamed"])
def test_a_bad_shard_among_good_ones_is_named_with_its_cause_and_remedy(tiny, tmp_path, way):
    shutil.copytree(tiny, tmp_path / "shards")
    cohort = Cohort.open(Location.of(tmp_path / "shards"))
    shards = list(map(cohort.shard, cohort.manifest.recordings))
    content = bytearray(shards[9].read())
    content[len(content) // 2] ^= 1
    shards[9].write(content)
    with pytest.raises(study.StudyError, match=rf"^cannot read the shard {shards[9]}: .*checksum.*`prepare` again\.$"):
        one = ray_readers.CachedReader.load(shards, 2) if way == "cached" else ray_readers.StreamingReader("bad")
        list(loader_of(tmp_path / "shards", reader=one).batches(0, 1, CPU))


def test_a_users_method_runs_and_a_broken_one_fails_alone(sweep, capsys):
    folder = sweep(
        ["docs.examples.triplet:Triplet", "tests.support.faulty:CrashesLater"], "own", vary={"margin": "0.1,0.5"}
    )
    ended = [(run.title, run.status, run.message[:8]) for run in stored(folder).read_runs() if run.role == "trial"]
    assert ended == [("Triplet", "finished", "")] * 2 + [("CrashesLater", "failed", "KeyError")]
    printed = capsys.readouterr().out
    assert f"faulty.py, line {inspect.getsourcelines(CrashesLater.after_step)[1] + 1})" in printed
    assert f"The tracebacks are in {folder}/ray.log" in printed
    assert sorted(child.info.status for child in tracked(sweep.workspace, "own")[2]) == ["FAILED"] + ["FINISHED"] * 8


@pytest.mark.slow
def test_a_cuda_error_fails_its_own_run_and_no_later_one(sweep):
    folder = sweep("tests.support.faulty:Poisons", "poison", vary={"temperature": "5,6,7"}, parallel=1)
    assert [run.status for run in stored(folder).read_runs() if run.role == "trial"] == [
        "failed",
        "finished",
        "finished",
    ]


@pytest.mark.slow
def test_what_stops_a_worker_group_is_in_its_runs_message(sweep, monkeypatch):
    monkeypatch.setattr(run_queue, "MAX_RESTARTS", 0)
    with pytest.raises(study.StudyError, match="no run finished"):
        sweep("tests.support.faulty:CrashesLater", "group", workers=2)
    [message] = [run.message for run in stored(sweep.workspace / "group").read_runs() if run.role == "trial"]
    assert "advancing: KeyError" in message and "faulty.py, line" in message


@pytest.mark.slow
def test_tune_prunes_under_ray_train_as_it_does_on_one_worker(sweep):
    options = {"plan": "search", "trials": 7, "parallel": 1, "set": SMALL | {"steps": 40}}
    alone, in_ray_train = (sweep("simclr", f"pruned-{way}", ray_train=way, **options) for way in (False, True))
    assert outcome(in_ray_train) == outcome(alone)
    pruned = [run for run in stored(in_ray_train).read_runs() if run.status == "pruned"]
    assert pruned and not any(run.steps != 20 or stored(in_ray_train).checkpoint_file(run).exists() for run in pruned)
    until(lambda: ray.available_resources().get("CPU") == ray.cluster_resources()["CPU"], 30)


@pytest.mark.long
def test_embed_gives_the_encoders_values_and_goes_on_where_it_stopped(tiny, tmp_path, monkeypatch):
    folder = run_study(tmp_path / "study", tiny, plan="grid", seeds=1, set=SMALL | {"channels": "Pz-Oz"}).root.uri
    out = tmp_path / "out"
    assert main(["embed", folder, tiny, "--out", str(out), "--method", "contrawr"]) == 0
    lost, *kept = sorted(out.glob("*.parquet"))
    written_at = [file.stat().st_mtime_ns for file in kept]
    lost.rename(out / ".0123.part")
    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr("study.engine.batch_inference.run_tasks", Mock(side_effect=KeyboardInterrupt))
        study.embed_cohort(folder, tiny, out)
    with pytest.raises(ValueError, match="INCOMPLETE-run-embed-again"):
        pd.read_parquet(out)
    study.embed_cohort(folder, tiny, out)
    assert [file.stat().st_mtime_ns for file in kept] == written_at

    table, epochs = pd.read_parquet(out), study.load_epochs(tiny)
    for column in ("subject", "recording", "epoch", "stage"):
        assert table[column].tolist() == getattr(epochs, column).tolist()
    expected = study.load_encoder(folder)(torch.from_numpy(epochs.signal[:, 1:])).detach().numpy()
    assert table.embedding[0].dtype == np.float32
    np.testing.assert_allclose(np.stack(table.embedding), expected, atol=1e-5)
    with pytest.raises(study.StudyError, match="not this network's embeddings"):
        study.embed_cohort(folder, tiny, out, method="random")
