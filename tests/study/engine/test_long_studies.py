"""What a study of days meets: a killed driver in mid-search, a trial that hangs, a node whose GPU is broken."""

import os
import signal
from pathlib import Path

import psutil
import pytest

from tests.support.faulty import brake
from tests.support.processes import alive, family, ray_head, ray_node, running, until
from tests.support.studies import call, command, stored, tracked

pytestmark = pytest.mark.faults
SMALL = ["--set", "batch_size=4", "--set", "width=0.25", "--seeds", 1]


@pytest.mark.slow
def test_a_search_that_is_killed_goes_on_to_exactly_its_trials(tiny, tmp_path, monkeypatch):
    def trials():
        return [run for run in stored(tmp_path / "s").read_runs() if run.trial is not None]

    monkeypatch.setenv("STUDY_CHECKPOINT_SECONDS", "0.3")
    words = ["tests.support.faulty:Paced", "--data", tiny, "--workspace", tmp_path, "--name", "s", *SMALL]
    words += ["--trials", 14, "--steps", 80, "--set", "queue_size=64"]
    with running(command("sweep", *words)) as driver:
        try:
            until(lambda: (tmp_path / "s/study.yaml").exists() and sum(run.ended for run in trials()) >= 5)
            brake().touch()
            until(lambda: any(run.status == "running" for run in trials()))
            started = family(driver.pid)
            os.kill(driver.pid, signal.SIGKILL)
            until(lambda: not alive(started), 90)
        finally:
            brake().unlink(missing_ok=True)
    before = trials()
    assert not stored(tmp_path / "s").read_results().is_complete
    assert call("sweep", *words).returncode == 0
    after = trials()
    assert [run.trial for run in after] == list(range(14))
    assert {run.status for run in after} == {"finished", "pruned"}
    assert [run.key for run in after[: len(before)]] == [run.key for run in before]
    assert all(run.staging("validation") == after[run.trial].staging("validation") for run in before if run.ended)
    assert stored(tmp_path / "s").read_results().is_complete
    assert len(tracked(tmp_path, "s")[2]) == len(stored(tmp_path / "s").read_runs())


@pytest.mark.parametrize("workers", [1, pytest.param(2, marks=pytest.mark.slow)])
def test_a_trial_that_hangs_starts_again_from_its_checkpoint(workers, tiny, tmp_path, monkeypatch):
    monkeypatch.setenv("STUDY_CHECKPOINT_SECONDS", "0")
    monkeypatch.setenv("STUDY_STALL_SECONDS", "8")
    words = ["tests.support.faulty:Hangs", "--plan", "grid", "--data", tiny, "--workspace", tmp_path, "--name", "s"]
    done = call("sweep", *words, *SMALL, "--steps", 15, "--workers", workers, "--set", f"temperature={workers}")
    assert done.returncode == 0, done.stderr
    assert "did not advance for" in done.stdout
    [run] = [run for run in stored(tmp_path / "s").read_runs() if run.role == "trial"]
    assert (run.status, list(run.loss)) == ("finished", list(range(1, 16)))
    assert not psutil.pid_exists(int(Path(os.environ["STUDY_CACHE"], f"hung-{workers}.0").read_text()))


@pytest.mark.slow
def test_a_node_whose_gpu_cannot_be_used_is_named_and_left_out(tiny, tmp_path):
    """Only the head may train on its logical GPU. The other node claims one that torch does not find.

    Training is slowed until that node has had a job. Otherwise the head could do them all before its worker starts.
    """
    words = ["tests.support.faulty:Paced", "--plan", "grid", "--data", tiny, "--workspace", tmp_path, "--name", "s"]
    printed = tmp_path / "printed.txt"
    with (
        ray_head("--num-cpus=1", "--num-gpus=1", STUDY_LOGICAL_GPUS="1") as (joined, _),
        ray_node(joined, gpus=1),
        printed.open("w") as output,
    ):
        brake().touch()
        try:
            with running(command("sweep", *words, "--steps", 120, *SMALL), env=joined, stdout=output) as driver:
                until(lambda: "Going on without" in printed.read_text())
                brake().unlink()
                assert driver.wait(300) == 0
        finally:
            brake().unlink(missing_ok=True)
    assert "Up to 2 at a time" in printed.read_text()
    assert printed.read_text().count("Going on without one node: the node ") == 1
    assert {run.status for run in stored(tmp_path / "s").read_runs()} == {"finished"}
