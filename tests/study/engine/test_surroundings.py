"""What goes wrong around a study: devices, stores, servers and nodes."""

import re
import shutil
import threading
import time
from collections import Counter
from contextlib import nullcontext
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from unittest.mock import Mock

import numpy as np
import pytest
import torch

import study
from reports.runs import Run
from study import check, report, sweep
from study.cluster import waiting
from study.cluster.resources import Allocation, Cluster, NodeType, NoRoomError, ResourceRequest
from study.common.errors import StudyError
from study.common.locations import Location
from study.engine.device_check import compare_step_with_cpu
from study.engine.dispatch import Dispatcher
from study.engine.metadata import make_metadata
from study.engine.node_checks import NodeRequirements, installed_versions
from study.engine.run_queue import MAX_RESTARTS, Kind, RunQueue
from study.engine.setup_check import _check_shards
from study.plans.config_loading import make_config
from study.record.folder import StudyFolder
from study.record.lock import lock_study
from study.shards.manifest import Cohort
from study.stages.context import RunUpdate
from study.tracking.mirror import MlflowMirror
from study.tracking.server import TrackingStore
from study.tracking.writer import MlflowWriter
from study.training import device
from study.training.worker_group import WorkerGroup
from tests.support.studies import CPU, SMALL, planned, run_study, tracked


@pytest.fixture
def server():
    """Answers every request with the status and body that `server.answer(path)` gives."""

    class Handler(BaseHTTPRequestHandler):
        def respond(self):
            status, body = serving.answer(self.path)
            self.send_response(status)
            self.send_header("Content-Length", str(len(body)))
            self.end_headers()
            self.wfile.write(body * (self.command != "HEAD"))

        do_GET = do_HEAD = do_POST = respond  # noqa: N815

        def log_message(self, *args):
            pass

    with ThreadingHTTPServer(("127.0.0.1", 0), Handler) as serving:
        threading.Thread(target=serving.serve_forever, args=(0.01,)).start()
        serving.url = f"http://127.0.0.1:{serving.server_port}"
        yield serving
        serving.shutdown()


@pytest.mark.skipif(torch.cuda.is_available(), reason="it needs a GPU that cannot be used")
def test_a_gpu_that_cannot_be_used_is_refused_and_names_the_driver(tmp_path, monkeypatch):
    (tmp_path / "nvidia-smi").write_text("#!/bin/sh\necho 535.183.01\n")
    (tmp_path / "nvidia-smi").chmod(0o755)
    monkeypatch.setenv("PATH", str(tmp_path))
    monkeypatch.setattr(torch.version, "cuda", "13.0")
    with pytest.raises(StudyError, match=r"driver 535\.183\.01.*needs driver 580 or later"):
        device.get_device(1)
    assert device.get_device(0).type == "cpu"


def test_a_step_is_held_to_the_cpus(monkeypatch):
    signal, low = (
        np.random.default_rng(0).normal(0, 30, (16, 2, 3000)).astype(np.float32),
        WorkerGroup(CPU.device, precision="bfloat16"),
    )
    assert compare_step_with_cpu(signal, low)[1] is None
    convolve = torch.nn.Conv2d.forward
    monkeypatch.setattr(
        torch.nn.Conv2d, "forward", lambda self, x: convolve(self, x.flip(0) if x.dtype == torch.bfloat16 else x)
    )
    assert "does not follow the CPU" in compare_step_with_cpu(signal, low)[1]


def test_a_store_is_waited_for_while_it_is_busy_and_not_when_it_refuses(server, monkeypatch):
    for name, value in {"AWS_ENDPOINT_URL": server.url, "AWS_ACCESS_KEY_ID": "x", "AWS_SECRET_ACCESS_KEY": "x"}.items():
        monkeypatch.setenv(name, value)
    asked = []
    server.answer = lambda path: (asked.append(path), (503, b"") if len(asked) <= 12 else (200, b"whole"))[1]
    assert Location.of("s3://busy/file").read() == b"whole"
    server.answer = lambda path: (403, b"")
    with pytest.raises(OSError, match="ACCESS_DENIED"):
        Location.of("s3://busy/file").read()


def test_an_mlflow_server_that_wants_a_password_is_found_before_training(server, tiny, tmp_path, monkeypatch, capsys):
    server.answer = lambda path: (200, b"OK") if path == "/health" else (401, b"You are not authenticated")
    monkeypatch.setenv("MLFLOW_TRACKING_URI", server.url)
    assert sweep.main(["contrawr", "--data", tiny, "--workspace", str(tmp_path)]) == 2
    assert "MLFLOW_TRACKING_PASSWORD" in capsys.readouterr().err
    assert check.main(["--data", str(tmp_path / "nowhere"), "--workspace", str(tmp_path)]) == 2
    assert [line.split(":")[1] for line in capsys.readouterr().out.splitlines() if line.startswith("FAILED")] == [
        " writing to MLflow",
        " reading the data",
    ]


def test_check_opens_every_shard(tiny, tmp_path):
    cohort = Cohort.open(Location.of(shutil.copytree(tiny, tmp_path / "shards")))
    assert _check_shards(cohort)[1] is None
    first, *_, short, gone, other = map(cohort.shard, cohort.manifest.recordings)
    short.write(short.read()[:1000]), gone.delete(), other.write(first.read())
    assert all(shard.name in _check_shards(cohort)[1] for shard in (short, gone, other))


def test_a_node_names_what_it_lacks(tiny, tmp_path):
    cohort = Cohort.open(Location.of(tiny))
    (witness := Location.of(tmp_path / "witness")).write("")
    assert not any(
        NodeRequirements(installed_versions(), ["json"], [cohort.shard(cohort.manifest.recordings[0])], witness)
        .problems()
        .values()
    )
    lacking = NodeRequirements(
        installed_versions() | {"torch": "1.0"}, [], [Location.of(tmp_path / "shard")], Location.of(tmp_path / "other")
    )
    assert [problem.split()[:2] for problem in lacking.problems().values()] == [
        ["has", "torch"],
        ["cannot", "read"],
        ["cannot", "see"],
    ]


def running(spec, steps=0):
    return Run.of(spec).replace(status="running", steps=steps)


def begun(tiny, workspace):
    plan, folder = (
        planned(tiny, plan="grid", seeds=1, set=SMALL | {"steps": 100}),
        StudyFolder(Location.of(workspace / "s")),
    )
    metadata = make_metadata(plan, "s").replace(study_id="t")
    folder.save(plan.config, metadata, plan.data.splits)
    return plan, folder, (TrackingStore.of(Location.of(workspace)), metadata, plan.config)


def test_only_restarts_without_progress_count(tiny, tmp_path):
    plan, folder, tracking = begun(tiny, tmp_path)
    queue = RunQueue(plan, folder, MlflowMirror(*tracking), "")
    for steps in [*range(10, 90, 10), *[80] * (MAX_RESTARTS + 1)]:
        [run] = job = queue.next_job([Kind.TRAINING])
        queue.record(running(run, steps))
        queue.release(job, "the node was taken back")
    assert queue.next_job([Kind.TRAINING]) is None
    assert "4 times without advancing: the node was taken back" in queue.runs[run.key].message


def test_report_closes_runs_only_when_no_driver_is_alive(tiny, tmp_path):
    plan, folder, tracking = begun(tiny, tmp_path)
    folder.mlflow_open_marker.write("")
    MlflowWriter(*tracking).write(running(plan.initial_runs[0]))

    def states():
        assert report.main([str(folder.root)]) == 0
        _, parent, [child] = tracked(tmp_path, "s")
        return parent.info.status, child.info.status

    with lock_study(folder.root):
        assert states() == ("RUNNING", "RUNNING")
    assert states() == ("KILLED", "KILLED")


def test_listed_hosts_are_waited_for_and_a_trial_that_can_never_fit_is_not(monkeypatch):
    head, host = NodeType(1, 0), NodeType(4, 1)
    clusters = [Cluster([head], [head], 2)] * 2 + [Cluster([head, host, host], [head, host, host])]
    monkeypatch.setattr(waiting, "cluster_nodes", iter([*clusters, Cluster([head], [head])]).__next__)
    monkeypatch.setattr(time, "sleep", lambda seconds: None)
    assert waiting.wait_for_allocation(ResourceRequest(), 9, None).gpus == 1
    with pytest.raises(NoRoomError):
        waiting.wait_for_allocation(ResourceRequest(workers=2), 9, None)


def test_runs_reach_mlflow_though_its_artifact_store_cannot_be_written(tiny, tmp_path, monkeypatch, capsys):
    monkeypatch.setattr("study.tracking.mirror.RETRY_S", 0)
    folder = run_study(tmp_path / "s", tiny, "psd", plan="grid", seeds=1)
    study.build_report(folder.root)
    metadata, config = folder.read_metadata().replace(study_id="t"), make_config(folder.config_file.uri, {})
    tracking = TrackingStore.of(Location.of(tmp_path))

    def mirrored():
        with MlflowMirror(tracking, metadata, config) as mirror:
            for run in folder.read_runs():
                mirror.log_run(run)
            mirror.log_report(folder, folder.read_results())
        client, parent, children = tracked(tmp_path, metadata.name)
        assert {run.info.status for run in (parent, *children)} == {"FINISHED"}
        assert len(children) == len(folder.read_runs())
        assert all("test_macro_f1" in run.data.metrics and run.data.params for run in (parent, *children))
        return [bool(client.list_artifacts(run.info.run_id)) for run in (parent, *children)]

    (tmp_path / "_artifacts").write_text("a file in the way")
    assert not any(mirrored())
    assert "artifact store" in capsys.readouterr().out
    assert check.main(["--data", str(tmp_path / "nowhere"), "--workspace", str(tmp_path)]) == 2
    assert "FAILED  the driver: writing to MLflow: MLflow's artifact store" in capsys.readouterr().out
    (tmp_path / "_artifacts").unlink()
    assert all(mirrored())


@pytest.mark.parametrize(("minutes", "advanced", "ends"), [(None, True, False), (None, False, True), (60, True, True)])
def test_a_study_that_has_advanced_waits_on_for_its_nodes(minutes, advanced, ends, tiny, tmp_path, monkeypatch, capsys):
    monkeypatch.setattr(waiting, "autoscaler_status", lambda: "no spot capacity")
    plan, folder, tracking = begun(tiny, tmp_path)
    plan.config.wait, allocation = minutes, Allocation(1, 1, 1, 1, False)
    dispatcher = Dispatcher(
        RunQueue(plan, folder, MlflowMirror(*tracking), ""), allocation, lambda avoided: allocation, None
    )
    [run] = dispatcher.next_trial("first").runs
    if advanced:
        dispatcher.on_message("first", RunUpdate(running(run, 10)))
    dispatcher.on_trial_end("first", "the node was taken back")
    assert dispatcher.next_trial("second").runs[0].key == run.key
    dispatcher.wait_timer._started_at -= 5 * 3600
    with pytest.raises(StudyError, match="gave up after") if ends else nullcontext():
        dispatcher.poll_cluster()
    assert ("will until it comes" in capsys.readouterr().out) != ends


def test_a_long_probe_or_slow_steps_are_not_taken_for_a_hang(tiny, tmp_path):
    plan, folder, tracking = begun(tiny, tmp_path)
    allocation = Allocation(1, 1, 0, 1, False)
    dispatcher = Dispatcher(
        RunQueue(plan, folder, MlflowMirror(*tracking), ""), allocation, lambda avoided: allocation, None
    )
    [run] = dispatcher.next_trial("trial").runs

    def stalled_after(minutes, training):
        dispatcher.on_message("trial", RunUpdate(running(run), in_training_loop=training))
        dispatcher.clock_s += 60 * minutes
        return dispatcher.find_stalled_trials()

    assert stalled_after(100, training=False) == stalled_after(8, True) == stalled_after(20, True) == []
    assert stalled_after(300, True) == ["trial"]


def test_nodes_that_all_lack_a_usable_gpu_end_the_study(tiny, tmp_path):
    """An autoscaler would otherwise go on launching them."""
    plan, folder, tracking = begun(tiny, tmp_path)
    dispatcher = Dispatcher(
        RunQueue(plan, folder, MlflowMirror(*tracking), ""),
        Allocation(1, 1, 1, 8, False),
        lambda avoided: Allocation(1, 1, 1, 8, False, avoided),
        None,
    )
    with pytest.raises(device.UnusableNodeError):
        for node in "aaaaaabc":
            [run], error = dispatcher.next_trial(node).runs, device.UnusableNodeError("no driver")
            error.node_id = node
            dispatcher.on_message(node, error)
            dispatcher.on_trial_end(node, "it raised")
    assert (node, run.role, dispatcher.allocation.avoided_nodes) == ("c", "trial", ("a", "b", "c"))


@pytest.mark.parametrize(
    ("message", "kind"),
    [
        ("CUDA error: out of memory", device.BusyGpuError),
        ("CUDA error: CUDA-capable device(s) is/are busy or unavailable", device.BusyGpuError),
        ("CUDA error: no kernel image is available for execution on the device", device.UnusableNodeError),
    ],
)
def test_a_busy_gpu_is_told_from_a_broken_one(message, kind, monkeypatch):
    monkeypatch.setenv("CUDA_VISIBLE_DEVICES", "5")
    monkeypatch.setattr(torch.cuda, "init", Mock(side_effect=RuntimeError(message)))
    with pytest.raises(kind, match="GPU 5 of .* is taken" if kind is device.BusyGpuError else "Upgrade the driver"):
        device.get_device(1)


def test_a_trial_on_a_busy_gpu_gives_its_job_back_and_holds_that_gpu_to_the_end(tiny, tmp_path):
    plan, folder, tracking = begun(tiny, tmp_path)
    queue = RunQueue(plan, folder, MlflowMirror(*tracking), "")
    dispatcher = Dispatcher(queue, Allocation(1, 1, 1, 2, False), None, None)
    job, busy = dispatcher.next_trial("on the busy one").runs, device.BusyGpuError("taken")
    assert not any(dispatcher.on_message("on the busy one", busy) for _ in range(2 * MAX_RESTARTS))
    assert dispatcher.next_trial("other").runs == job and dispatcher.next_trial("third") is None
    assert (dispatcher.allocation.avoided_nodes, queue.restart_count(job)) == ((), 0)
    while job:
        for run in job:
            dispatcher.on_message("other", RunUpdate(run.replace(status="failed")))
        dispatcher.on_trial_end("other", None)
        job = getattr(dispatcher.next_trial("other"), "runs", None)
    assert dispatcher.on_message("on the busy one", busy)


@pytest.mark.parametrize(("other", "agreed"), [("bfloat16", "bfloat16"), ("float16", "float16")])
def test_workers_on_unlike_gpus_take_a_precision_that_all_have(other, agreed, monkeypatch):
    monkeypatch.setattr(torch.cuda, "is_bf16_supported", lambda **_: True)
    monkeypatch.setattr(WorkerGroup, "gather", lambda self, own: [own, other])
    assert WorkerGroup(CPU.device, precision="auto").on(torch.device("cuda")).hardware.precision == agreed


def test_a_write_that_mlflow_always_refuses_holds_up_no_other(tiny, tmp_path, capsys):
    plan, _, tracking = begun(tiny, tmp_path)
    bad, *others = (Run.of(spec).replace(status="failed") for spec in plan.initial_runs)
    with MlflowMirror(*tracking) as mirror:
        for run in (bad.replace(curves={"no*such*name": {1: 1.0}}), *others):
            mirror.log_run(run)
    _, parent, children = tracked(tmp_path, "s")
    assert Counter(run.info.status for run in (parent, *children)) == {
        "FINISHED": 1,
        "KILLED": 1,
        "FAILED": len(others),
    }
    assert re.search(r"MLflow refuses 1 of .*no\*such\*name", " ".join(capsys.readouterr().out.split()))


def test_a_deleted_experiments_runs_stay_deleted_when_its_name_is_used_again(tiny, tmp_path):
    plan, _, tracking = begun(tiny, tmp_path)
    writer = MlflowWriter(*tracking)
    writer.write(running(plan.initial_runs[0]))
    writer.client.delete_experiment(writer.experiment_id)
    again = MlflowWriter(*tracking)
    every = [experiment.experiment_id for experiment in again.client.search_experiments(3)]
    assert [run.info.run_id for run in again.client.search_runs(every)] == [again.parent_id] != [writer.parent_id]
