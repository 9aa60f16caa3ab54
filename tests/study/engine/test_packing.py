"""How trials share GPUs, and what the dry run foresees. None of this starts Ray."""

import re

import pytest

import study
from study.cluster.resources import Allocation
from study.common.locations import Location
from study.engine import duration
from study.engine.dispatch import Dispatcher
from study.engine.measurement import Measurement
from study.engine.metadata import make_metadata
from study.engine.packing import GpuShares, gpu_shares, share_for
from study.engine.resume import find_study
from study.engine.run_queue import RunQueue
from study.engine.speed_check import describe_feeding
from study.engine.worker import NeedsMoreGpuMemoryError
from study.plans.config_loading import make_config
from study.record.folder import StudyFolder
from study.tracking.mirror import MlflowMirror
from tests.support.studies import SMALL, planned, run_study


def measured(gpu_share=0.0, example_s=0.0, embed_s=0.0):
    return Measurement(example_s, 1, embed_s, 1, gpu_share, 2**30)


def test_a_share_has_room_for_half_as_much_again_as_was_measured():
    assert [share_for(share) for share in (0.01, 0.08, 0.09, 0.3, 0.34, 0.99)] == [0.125, 0.125, 0.25, 0.5, 1, 1]


def test_a_method_that_is_large_or_could_not_be_measured_gets_a_whole_gpu():
    settings = [("small", {}), ("large", {}), ("broken", {})]
    assert gpu_shares(settings, [measured(0.1), measured(0.6), "KeyError"]).by_method == {
        "small": 0.25,
        "large": 1,
        "broken": 1,
    }
    assert gpu_shares(settings[1:], [measured(0.6), "KeyError"]) is None


@pytest.fixture
def dispatcher(tiny, tmp_path):
    plan = planned(tiny, "muleeg contrawr", plan="grid", seeds=3, set=SMALL)
    mirror = MlflowMirror(None, make_metadata(plan, "s"), plan.config)
    queue = RunQueue(plan, StudyFolder(Location.of(tmp_path)), mirror, "")
    allocation = Allocation(workers=1, cpus=1, gpus=0.25, parallel=8, ray_train=False)
    return Dispatcher(
        queue, allocation, lambda avoided: allocation, None, GpuShares({"contrawr": 0.25, "muleeg": 0.5}, 0)
    )


def test_a_larger_method_takes_the_room_of_several_small_ones(dispatcher):
    trials = [dispatcher.next_trial(str(number)) for number in range(6)]
    assert [trial and trial.allocation.gpus for trial in trials] == [0.5, 0.5, 0.5, 0.25, 0.25, None]


def test_running_out_of_memory_doubles_one_jobs_share_and_is_no_failure(dispatcher):
    first = dispatcher.next_trial("a")
    dispatcher.on_message("a", NeedsMoreGpuMemoryError("out of memory"))
    dispatcher.on_trial_end("a", "raised")
    again, other = dispatcher.next_trial("b"), dispatcher.next_trial("c")
    assert (again.runs, again.allocation.gpus, other.allocation.gpus) == (first.runs, 1, 0.5)
    assert (dispatcher.fatal_error, dispatcher.queue.restart_count(first.runs)) == (None, 0)


def test_an_estimate_adds_up_steps_and_leaves_out_networks_that_are_reused(tiny, monkeypatch):
    for name in ("FIXED_S", "EVALUATION_S", "FORWARD_SHARE"):
        monkeypatch.setattr(duration, name, 0)
    monkeypatch.setattr("study.probes.logistic.Logistic.seconds", lambda *_: 0)
    plan = planned(tiny, plan="grid", seeds=2, set={"steps": 1000}, vary={"batch_size": [10, 30]})
    costs = dict.fromkeys(duration.settings_to_time(plan.initial_runs), measured(example_s=0.001))

    def seconds(parallel, reused=()):
        estimate = duration.DurationEstimate(plan, Allocation(1, 1, 0, parallel, False), costs)
        return estimate.total_s(plan.initial_runs, set(reused))

    assert [seconds(1), seconds(2), seconds(64)] == pytest.approx([80, 40, 30])
    assert seconds(1, [run.network_key for run in plan.initial_runs if run.seed == 0]) == pytest.approx(40)


def test_an_estimate_counts_the_trials_that_a_search_has_yet_to_choose(tiny, monkeypatch):
    for name in ("FIXED_S", "EVALUATION_S", "FORWARD_SHARE"):
        monkeypatch.setattr(duration, name, 0)
    monkeypatch.setattr("study.probes.logistic.Logistic.seconds", lambda *_: 0)
    plan = planned(tiny, trials=8, seeds=1, prune=False, set={"steps": 1000, "batch_size": 10})
    costs = dict.fromkeys(duration.settings_to_time(plan.initial_runs), measured(example_s=0.001))
    estimate = duration.DurationEstimate(plan, Allocation(1, 1, 0, 1, False), costs)
    assert estimate.total_s(plan.known_runs({}), set()) == pytest.approx(10 * (8 + 2))


def test_an_estimate_takes_each_probes_own_cost_and_names_one_that_states_none(tiny, monkeypatch):
    monkeypatch.setattr("study.probes.mlp.Perceptron.seconds", lambda *_: 1000)

    def estimate(probe, allocation):
        plan = planned(tiny, plan="grid", seeds=1, set={"steps": 1, "probe": probe})
        costs = dict.fromkeys(duration.settings_to_time(plan.initial_runs), measured(example_s=0.001))
        found = duration.DurationEstimate(plan, allocation, costs)
        return found.total_s(
            [run for run in plan.initial_runs if run.method == "band-power"] * 8, set()
        ), found.unpriced

    one_cpu = Allocation(1, 1, 0, 1, False)
    assert estimate("mlp", one_cpu)[0] > 8000 > 100 > estimate("logistic", one_cpu)[0]
    assert estimate("tests.support.probes:forest", one_cpu)[1] == {"tests.support.probes:forest"}


def test_a_dry_run_gives_a_time_that_grows_with_the_steps_or_says_why_not(tiny, tmp_path, capsys):
    def printed(method, name=None, **settings):
        options = {"data": tiny, "plan": "grid", "seeds": 1, "set": SMALL | settings}
        study.run_sweep(method, workspace=tmp_path, name=name, dry_run=True, **options)
        return " ".join(capsys.readouterr().out.split())

    sleeps = "tests.support.stand_ins:Sleeps"
    assert "about 1 minute here" in printed(sleeps)
    assert int(re.search(r"about (\d+) days here", printed(sleeps, steps=100_000_000))[1]) >= 11
    assert "failed, as its runs are likely to: KeyError" in printed("tests.support.faulty:Crashes")
    run_study(tmp_path / "done", tiny, "contrawr", plan="grid", seeds=1, set=SMALL, name="done")
    assert printed("contrawr", "done").endswith("have ended already.")
    study.run_sweep(config=tmp_path / "done/study.yaml", workspace=tmp_path, until_decided=5, dry_run=True)
    assert "as many as 5 seeds" in " ".join(capsys.readouterr().out.split())


def test_a_disk_is_said_to_feed_so_many_trials():
    trial_bytes_per_s = 25_000 * 2 * 3000 * 2
    assert "125 MB/s: 42% of what one such trial takes" in describe_feeding("it", 125e6, trial_bytes_per_s)
    assert "enough for 3 such trials" in describe_feeding("it", 1000e6, trial_bytes_per_s)


def test_a_resumed_study_keeps_its_window_and_its_kind_of_batch_norm(tiny, tmp_path):
    options = {"plan": "grid", "seeds": 1, "data": tiny, "methods": "band-power"}

    def resumed(name, **changes):
        return find_study(make_config(None, options | {"name": name} | changes), Location.of(tmp_path), False)[0].config

    for name, window_mib in (("small", 256), ("from before windows varied", None)):
        run_study(tmp_path / name, window_mib=window_mib, **options)
        assert resumed(name).window_mib == (window_mib or 1024)
    with pytest.raises(study.StudyError, match="window_mib was 256"):
        resumed("small", window_mib=512)
    assert resumed("small", sync_batch_norm=False)
    run_study(tmp_path / "two", workers=2, **options)
    with pytest.raises(study.StudyError, match="sync_batch_norm was True"):
        resumed("two", workers=2, sync_batch_norm=False)
