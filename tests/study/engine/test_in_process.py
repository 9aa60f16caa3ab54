"""`--in-process`, and the first batch that is tried before Ray starts. Nothing here starts Ray."""

import inspect
import subprocess
import sys

import pytest

import study
from study.common.locations import Location
from study.engine import driver
from study.engine.first_batch import check_first_batches
from study.record.folder import StudyFolder
from tests.support import faulty
from tests.support.studies import ROOT, SMALL, planned, stored, tracked

ONCE = {"plan": "grid", "seeds": 1, "set": SMALL, "name": "s"}


@pytest.mark.slow
def test_a_whole_study_stops_at_a_breakpoint_and_never_imports_ray(tiny, tmp_path):
    options = ONCE | {"data": tiny, "workspace": str(tmp_path), "in_process": True}
    script = f"import sys, study; study.run_sweep('{faulty.__name__}:Breaks', **{options})"
    script += "; assert 'ray' not in sys.modules"
    done = subprocess.run(
        [sys.executable, "-c", script], input="p 6 * 7\nc\n", cwd=ROOT, capture_output=True, text=True
    )
    assert done.returncode == 0, done.stderr
    assert "(Pdb) 42" in done.stdout and (tmp_path / "s/report.html").exists()
    assert {run.status for run in stored(tmp_path / "s").read_runs()} == {"finished"}
    assert {run.info.status for run in tracked(tmp_path, "s")[2]} == {"FINISHED"}


def test_an_error_reaches_the_caller_with_its_traceback(tiny, tmp_path):
    with pytest.raises(KeyError) as raised:
        study.run_sweep("tests.support.faulty:Crashes", data=tiny, workspace=tmp_path, in_process=True, **ONCE)
    assert raised.traceback[-1].name == "loss"
    with pytest.raises(study.StudyError, match="one worker"):
        study.run_sweep("simclr", data=tiny, workspace=tmp_path, in_process=True, workers=2, **ONCE)


def test_a_method_that_fails_on_its_first_batch_stops_the_sweep_before_ray(tiny, tmp_path, monkeypatch):
    monkeypatch.setattr(driver, "ray_session", None)
    line = inspect.getsourcelines(faulty.Crashes.loss)[1] + 1
    with pytest.raises(study.StudyError, match=rf"first batch: KeyError.*faulty\.py, line {line}\).*s/ray\.log"):
        study.run_sweep(["simclr", "tests.support.faulty:Crashes"], data=tiny, workspace=tmp_path, **ONCE)
    assert "Traceback" in (tmp_path / "s/ray.log").read_text()
    assert not (tmp_path / "s/study.yaml").exists()


@pytest.mark.parametrize(
    ("method", "vary"), [("NeedsItsBatchSize", {}), ("NeedsAGpu", {}), ("CrashesWhenCold", {"temperature": "0.01,1"})]
)
def test_code_that_may_run_on_a_worker_is_not_refused(method, vary, tiny, tmp_path):
    plan = planned(tiny, f"tests.support.faulty:{method}", plan="grid", set=SMALL | {"batch_size": 6}, vary=vary)
    assert check_first_batches(plan, StudyFolder(Location.of(tmp_path))) is None
