"""Against real heads, nodes and servers, started as users start them."""

import json
import re
import subprocess
import sys
from pathlib import Path

import pytest
import requests
import yaml

from tests.support.faulty import brake
from tests.support.files import eeg, staged, write_edf
from tests.support.probes import mark
from tests.support.processes import BIN, free_port, ray_head, ray_node, running, until
from tests.support.studies import ROOT, call, command, stored, tracked

QUICK = ["--seeds", "1", "--steps", "3", "--set", "batch_size=4", "--set", "width=0.25"]


def submit(environment, *words, flags=("--working-dir", ".")):
    job = [BIN / "ray", "job", "submit", *flags, "--", "python", "-m", "study.sweep", *map(str, words)]
    done = subprocess.run(job, env=environment, cwd=ROOT, capture_output=True, text=True, timeout=600)
    assert done.returncode == 0, done.stdout + done.stderr
    return done.stdout


@pytest.mark.long
def test_a_submitted_job_with_its_own_encoder_outlives_its_folder_on_one_cpu(tiny):
    with ray_head("--num-cpus=1", STUDY_WORKSPACE="", STUDY_DATA=tiny) as (_, submitting):
        own = ["--set", "encoder=tests.support.encoders:build"]
        printed = submit(submitting, "contrawr", "--trials", 2, "--name", "submitted", *own, *QUICK)
    folder = Path(submitting["HOME"], "sleepsweep/runs/submitted")
    assert f"Report: {folder}/report.html" in printed
    assert {run.status for run in stored(folder).read_runs()} == {"finished"}
    assert {child.info.status for child in tracked(folder.parent, "submitted")[2]} == {"FINISHED"}


@pytest.fixture
def uneven(tmp_path):
    for person, epochs in enumerate([45, 23, 31, 60, 14]):
        words = (["W", "N2", "N3"] * 20)[:epochs]
        write_edf(
            tmp_path / "raw" / f"p{person}.edf",
            [("C3", eeg(person, 30 * epochs))],
            record_s=30,
            annotations=staged(words),
        )
    return tmp_path / "raw"


@pytest.mark.slow
def test_temporal_methods_on_two_workers_with_uneven_nights(uneven, tmp_path):
    methods = ["relative-positioning", "temporal-shuffling", "sleepdpc", "--set", "tau_pos=3", "--set", "tau_neg=8"]
    done = call(
        "sweep",
        *methods,
        "--data",
        uneven,
        "--workspace",
        tmp_path,
        "--name",
        "s",
        "--plan",
        "grid",
        "--workers",
        2,
        *QUICK,
    )
    assert done.returncode == 0, done.stderr
    runs = stored(tmp_path / "s").read_runs()
    assert [run.epochs_seen for run in runs if run.role == "trial"] == [3 * 4 * 2, 3 * 4 * 10, 3 * 4 * 3]
    assert len({(run.status, run.staging("test").pooled().sum()) for run in runs}) == 1


@pytest.mark.faults
def test_prepare_and_sweep_on_an_s3_server_and_logical_gpus(uneven, tmp_path):
    port = free_port()
    s3 = {"AWS_ENDPOINT_URL": f"http://127.0.0.1:{port}", "AWS_ACCESS_KEY_ID": "x", "AWS_SECRET_ACCESS_KEY": "x"}
    with (
        running([BIN / "moto_server", "-H", "127.0.0.1", "-p", port], port, stderr=subprocess.DEVNULL),
        ray_head("--num-cpus=2", "--num-gpus=1", STUDY_LOGICAL_GPUS="1", **s3) as (joined, _),
    ):
        requests.put(f"{s3['AWS_ENDPOINT_URL']}/bucket", timeout=10).raise_for_status()
        options = [
            "--data",
            "s3://bucket/shards",
            "--workspace",
            "s3://bucket/runs",
            "--name",
            "s",
            "--gpus-per-worker",
            0.5,
        ]
        steps = [
            ("prepare", uneven, "--out", "s3://bucket/shards"),
            ("sweep", "contrawr", "--trials", 2, *options, *QUICK),
            ("predict", "s3://bucket/runs/s", uneven / "p1.edf", "--out", tmp_path / "p1.csv"),
        ]
        printed = ""
        for words in steps:
            done = call(*words, env=joined | s3)
            assert done.returncode == 0, done.stderr
            printed += done.stdout
        keys = requests.get(f"{s3['AWS_ENDPOINT_URL']}/bucket", timeout=10).text
        assert "results.csv" in keys and "tune" not in keys  # Tune's scratch folder needs rights on the bucket itself
    assert "Up to 2 at a time, each on 0.5 CPU and 0.5 GPU" in printed
    assert "Report: s3://bucket/runs/s/report.html" in printed
    assert len((tmp_path / "p1.csv").read_text().splitlines()) == 24


@pytest.mark.slow
def test_small_trials_share_a_gpu_and_one_that_runs_out_of_memory_gets_more(tiny, tmp_path):
    words = ["tests.support.stand_ins:NeedsAWholeGpu", "--plan", "grid", "--vary", "lr=0.1,0.6,0.9", "--seeds", 1]
    with ray_head("--num-cpus=2", "--num-gpus=1", STUDY_LOGICAL_GPUS="1") as (joined, _):
        done = call("sweep", *words, "--steps", 9, "--data", tiny, "--workspace", tmp_path, "--name", "s", env=joined)
    printed = " ".join(done.stdout.split())
    assert "Up to 2 at a time, each on 0.5 CPU and 0.5 GPU" in printed, done.stderr
    assert printed.count("ran out of memory on 0.5 GPU, and starts again from its checkpoint on 1.") == 2
    runs = [run for run in stored(tmp_path / "s").read_runs() if run.role == "trial"]
    assert [(run.status, run.steps) for run in runs[:2]] == [("finished", 9)] * 2
    assert (runs[2].status, runs[2].message[:16]) == ("failed", "OutOfMemoryError")
    assert stored(tmp_path / "s").read_config().window_mib == 1024


_WITH_A_BUSY_GPU = """
import sys, warnings, ray
from ray.util.annotations import RayDeprecationWarning
from study.__main__ import main

warnings.simplefilter("error", RayDeprecationWarning)
ray.init(runtime_env={"worker_process_setup_hook": "tests.support.busy_gpu.take_gpu_0"})
data, folder = sys.argv[1:]
words = "tests.support.stand_ins:Sleeps --plan grid --seeds 2 --steps 3 --ray-train --gpus-per-worker 1 --name s"
sys.exit(
    main(["sweep", *words.split(), "--data", data, "--workspace", folder])
    or main(["embed", f"{folder}/s", data, "--out", f"{folder}/embedded", "--parallel", "1"])
)
"""


@pytest.mark.faults
@pytest.mark.slow
def test_a_busy_gpu_is_left_out_under_ray_train_and_embed_runs_on_gpus(tiny, tmp_path):
    with ray_head("--num-cpus=4", "--num-gpus=2", STUDY_LOGICAL_GPUS="1") as (joined, _):
        script = [sys.executable, "-c", _WITH_A_BUSY_GPU, tiny, tmp_path]
        done = subprocess.run(script, env=joined, cwd=ROOT, capture_output=True, text=True, timeout=600)
    assert done.returncode == 0, done.stdout + done.stderr
    assert "without one GPU until it is free" in done.stdout and "one node" not in done.stdout
    assert "each on 0.5 GPU" in done.stdout and len(list(tmp_path.glob("embedded/*.parquet"))) == 14
    assert {run.status for run in stored(tmp_path / "s").read_runs()} == {"finished"}
    assert "DeprecationWarning" not in (tmp_path / "s/ray.log").read_text()


@pytest.mark.faults
def test_probes_hold_no_gpu_and_one_that_is_killed_starts_again_alone(tiny, tmp_path):
    words = ["tests.support.stand_ins:Sleeps", "--trials", 2, "--vary", "lr=0.1:1", "--seeds", 1, "--steps", 9]
    words += ["--set", "probe=tests.support.probes:DiesOnce", "--gpus-per-worker", 1, "--no-reuse"]
    with ray_head("--num-cpus=2", "--num-gpus=1", STUDY_LOGICAL_GPUS="1") as (joined, _):
        done = call("sweep", *words, "--data", tiny, "--workspace", tmp_path, "--name", "s", env=joined)
    assert "Probes run beside them, on 1 CPU" in done.stdout, done.stderr
    runs = stored(tmp_path / "s").read_runs()
    assert {run.status for run in runs} == {"finished"}
    assert mark("died").exists() and set(mark("gpus of probes").read_text()) == {"0"}
    assert not (tmp_path / "s/features").exists()


@pytest.mark.slow
def test_a_probe_that_says_it_advances_may_outlast_the_limit_for_a_hang(tiny, tmp_path):
    words = ["tests.support.stand_ins:Sleeps", "--plan", "grid", "--seeds", 1, "--steps", 2, "--gpus-per-worker", 1]
    words += ["--set", "probe=tests.support.probes:LongButAlive", "--set", "probe_seconds=30", "--data", tiny]
    with ray_head("--num-cpus=4", "--num-gpus=1", STUDY_LOGICAL_GPUS="1") as (joined, _):
        done = call("sweep", *words, "--workspace", tmp_path, env=joined | {"STUDY_STALL_SECONDS": "2"})
    assert done.returncode == 0 and "did not advance" not in done.stdout, done.stdout


@pytest.mark.clusters
def test_the_autoscaler_grows_from_zero_spans_two_nodes_and_shrinks(tiny, tmp_path):
    aws = yaml.safe_load((ROOT / "clusters/aws.yaml").read_text())
    head = "ray.head.default"  # the only name that the fake provider gives its head
    kinds = {
        head if name == aws["head_node_type"] else name: {
            "resources": kind["resources"] | {"object_store_memory": 200_000_000},
            "node_config": {},
            "min_workers": 0,
            "max_workers": kind["max_workers"],
        }
        for name, kind in aws["available_node_types"].items()
    }
    provider = dict.fromkeys(["use_node_id_as_ip", "disable_node_updaters", "disable_launch_config_check"], True)
    config = {key: [] for key in ("initialization_commands", "cluster_synced_files", "rsync_exclude", "rsync_filter")}
    config |= {key: [] for key in aws if key.endswith("_commands")} | {"file_mounts": {}, "auth": {}, "docker": {}}
    config |= {key: aws[key] for key in ("cluster_name", "max_workers", "upscaling_speed")}
    config |= {
        "available_node_types": kinds,
        "head_node_type": head,
        "provider": {"type": "fake_multinode", **provider},
        "idle_timeout_minutes": 0.6,
    }
    (tmp_path / "cluster.yaml").write_text(json.dumps(config | {"file_mounts_sync_continuously": False}))
    flags = ["--num-cpus=0", f"--autoscaling-config={tmp_path}/cluster.yaml"]
    fake = {"RAY_FAKE_CLUSTER": "1", "RAY_enable_autoscaler_v2": "0", "AUTOSCALER_UPDATE_INTERVAL_S": "1"}
    fake["STUDY_LOGICAL_GPUS"] = "1"
    with ray_head(*flags, port=6379, STUDY_DATA=tiny, STUDY_WORKSPACE=str(tmp_path), **fake) as (joined, submitting):

        def state(kind):
            token = {"Authorization": f"Bearer {joined['RAY_AUTH_TOKEN']}"}
            return requests.get(f"{submitting['RAY_ADDRESS']}/api/v0/{kind}", headers=token, timeout=60).json()["data"][
                "result"
            ]["result"]

        def workers():
            return sum(node["state"] == "ALIVE" and not node["is_head_node"] for node in state("nodes"))

        assert workers() == 0
        options = ["--plan", "grid", "--name", "s", "--workers", 2, "--parallel", 1]
        # No --working-dir: fake nodes would share one copy of it, and the first to leave would delete it.
        assert "2 workers of 2 CPU and 1 GPU" in submit(submitting, "contrawr", *options, *QUICK, flags=())
        assert len({actor["node_id"] for actor in state("actors") if actor["class_name"] == "RayTrainWorker"}) >= 2
        [home] = [node["node_id"] for node in state("nodes") if node["is_head_node"]]
        assert {actor["node_id"] for actor in state("actors") if actor["state"] == "ALIVE"} == {home}
        until(lambda: workers() == 0)
    assert {run.status for run in stored(tmp_path / "s").read_runs()} == {"finished"}


@pytest.mark.clusters
def test_a_wait_for_nodes_ends_and_a_node_that_comes_later_is_used(tiny, tmp_path):
    def trials_running():
        return sum(run.status == "running" and run.role == "trial" for run in stored(tmp_path / "s").read_runs())

    words = ["tests.support.faulty:Paced", "--plan", "grid", "--data", tiny, "--workspace", tmp_path, "--name", "s"]
    words += ["--seeds", 2, "--steps", 200, "--set", "batch_size=4", "--set", "width=0.25"]
    with ray_head("--num-cpus=1") as (joined, _):
        done = call("sweep", *words, "--wait", 0.3, env=joined | {"STUDY_WORKER_NODES": "2:4:1"})
        assert done.returncode == 2
        assert re.search(r"gave up after .* 2 CPU and 1 GPU\. The autoscaler reports: .*GPU", done.stderr)
        brake().touch()
        try:
            with running(command("sweep", *words), env=joined, stdout=subprocess.PIPE, text=True) as driver:
                until(lambda: stored(tmp_path / "s").read_runs())
                with ray_node(joined):
                    until(lambda: trials_running() == 2)
                    brake().unlink()
                    assert driver.wait(300) == 0
                assert "The cluster has grown. Up to 2 at a time" in driver.stdout.read()
        finally:
            brake().unlink(missing_ok=True)
