"""One study, hit by one fault after another. It must end as if nothing had happened."""

import os
import signal
import subprocess
from contextlib import suppress

import pytest

from tests.support.faulty import brake
from tests.support.processes import BIN, alive, end, family, free_port, ray_head, ray_node, running, until
from tests.support.studies import call, command, outcome, stored, tracked

pytestmark = pytest.mark.faults
STEPS = 150


@pytest.fixture(autouse=True)
def _slow_steps_and_frequent_checkpoints(monkeypatch, undisturbed):
    monkeypatch.setenv("STUDY_CHECKPOINT_SECONDS", "0.3")
    brake().touch()
    yield
    brake().unlink(missing_ok=True)


def words(tiny, workspace):
    sizes = ["--steps", STEPS, "--set", "batch_size=8", "--set", "queue_size=64", "--seeds", 2]
    return [
        "tests.support.faulty:Paced",
        "--plan",
        "grid",
        "--data",
        tiny,
        "--workspace",
        workspace,
        "--name",
        "s",
        *sizes,
    ]


@pytest.fixture(scope="module")
def undisturbed(tiny, tmp_path_factory):
    workspace = tmp_path_factory.mktemp("undisturbed")
    assert call("sweep", *words(tiny, workspace)).returncode == 0
    return outcome(workspace / "s")


def wait_for_training(workspace):
    def saves():
        return {file.stat().st_mtime_ns for file in workspace.glob("s/checkpoints/network-*")}

    before = saves()
    until(lambda: saves() - before)


def assert_whole(workspace, undisturbed):
    assert outcome(workspace / "s") == undisturbed
    client, parent, children = tracked(workspace, "s")
    runs = stored(workspace / "s").read_runs()
    assert sorted(child.info.run_id for child in children) == sorted(run.run_id for run in runs)
    assert {run.info.status for run in (parent, *children)} == {"FINISHED"}
    for run in runs:
        logged = client.get_metric_history(run.run_id, "loss")
        assert sorted((metric.step, metric.value) for metric in logged) == sorted(run.loss.items())


def test_ctrl_c_sigterm_kill_9_and_a_killed_worker(tiny, tmp_path, undisturbed):
    sweep, ids = command("sweep", *words(tiny, tmp_path)), set()
    for number, status in ((signal.SIGINT, 130), (signal.SIGTERM, 143), (signal.SIGKILL, -9)):
        with running(sweep, start_new_session=True) as driver:
            wait_for_training(tmp_path)
            started = family(driver.pid)
            (os.killpg if number == signal.SIGINT else os.kill)(driver.pid, number)  # a terminal signals the group
            assert driver.wait(120) == status
            until(lambda started=started: not alive(started), 90)
        _, parent, children = tracked(tmp_path, "s")
        ids |= {child.info.run_id for child in children}
        assert number == signal.SIGKILL or "RUNNING" not in {run.info.status for run in (parent, *children)}
    with running(sweep) as driver:
        wait_for_training(tmp_path)
        started = family(driver.pid)
        next(one for one in alive(started) if "ray::ImplicitFunc" in " ".join(one.cmdline())).kill()
        assert "another driver" in call("sweep", *words(tiny, tmp_path)).stderr
        brake().unlink()
        assert driver.wait(300) == 0
        until(lambda: not alive(started), 10)
    assert_whole(tmp_path, undisturbed)
    assert ids <= {run.run_id for run in stored(tmp_path / "s").read_runs()}


def test_a_lost_node_and_an_absent_mlflow_server(tiny, tmp_path, undisturbed, monkeypatch):
    port = free_port()
    server = [BIN / "mlflow", "server", "--host", "127.0.0.1", "--port", port, "--workers", 1]
    server += [
        "--backend-store-uri",
        f"sqlite:///{tmp_path}/server.db",
        "--artifacts-destination",
        tmp_path / "artifacts",
    ]
    monkeypatch.setenv("MLFLOW_SERVER_ENABLE_JOB_EXECUTION", "false")
    monkeypatch.setenv("MLFLOW_MODEL_CATALOG_URI", "")
    monkeypatch.setenv("MLFLOW_TRACKING_URI", f"http://127.0.0.1:{port}")
    with (
        running(server, port) as mlflow,
        ray_head("--num-cpus=1") as (joined, _),
        ray_node(joined) as node,
        running(command("sweep", *words(tiny, tmp_path)), env=joined) as driver,
    ):
        until(lambda: len(list(tmp_path.glob("s/checkpoints/network-*"))) == 2)
        end(node), end(mlflow), brake().unlink()
        until(lambda: sum(run.ended and run.steps == STEPS for run in stored(tmp_path / "s").read_runs()) == 2)
        with running(server, port):
            assert driver.wait(300) == 0
            assert_whole(tmp_path, undisturbed)


@pytest.mark.slow
def test_a_full_disk_gives_a_clear_error_and_a_study_that_resumes(tiny, tmp_path, undisturbed):
    if subprocess.run(["mount", "-t", "tmpfs", "-o", "size=40m", "tmpfs", tmp_path], capture_output=True).returncode:
        pytest.skip("this user may not mount a small disk")
    try:
        with running(command("sweep", *words(tiny, tmp_path)), stderr=subprocess.PIPE, text=True) as driver:
            wait_for_training(tmp_path)
            with suppress(OSError), (tmp_path / "ballast").open("wb", 0) as ballast:
                while driver.poll() is None:
                    with suppress(OSError):
                        ballast.write(bytes(2**20))
                    with suppress(subprocess.TimeoutExpired):
                        driver.wait(0.01)
            assert driver.wait(120) == 2
            message = driver.stderr.read()
        assert "No space left on device" in message
        assert "Traceback" not in message
        (tmp_path / "ballast").unlink(), brake().unlink()
        assert call("sweep", *words(tiny, tmp_path)).returncode == 0
        assert_whole(tmp_path, undisturbed)
    finally:
        subprocess.run(["umount", "--lazy", tmp_path], check=True)
