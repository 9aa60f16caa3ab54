"""A method that is given as a class, and what it logs."""

import os
import subprocess
import sys
import textwrap

import pytest

import study
from study.engine.given_classes import method_name
from study.identity.live_code import live_digest
from tests.support.recipes import Plain
from tests.support.studies import ROOT, stored, tracked

CELL = """
import torch
from tests.support.recipes import Plain
SCALE = 2
def helper(value):
    return value * SCALE
class Mine(Plain):
    class Params(Plain.Params):
        weight: float = 1
    def loss(self, batch):
        return helper(super().loss(batch))
    def after_step(self):
        with torch.no_grad():
            [weight.mul_(0.99) for weight in self.parameters()]
"""


def in_a_notebook(source):
    names = {"__name__": "__main__"}
    exec(source, names)
    return names["Mine"]


def test_a_class_that_can_be_imported_gets_its_usual_name():
    from methods.moco import MoCo

    assert [method_name(MoCo), method_name(Plain)] == ["moco", "tests.support.recipes:Plain"]
    with pytest.raises(study.StudyError, match="or a subclass of"):
        study.run_sweep(dict)


@pytest.mark.parametrize("edit", [("0.99", "0.98"), ("SCALE = 2", "SCALE = 3"), ("value * SCALE", "value + SCALE")])
def test_the_digest_of_a_notebooks_class_follows_its_code_and_not_its_cell(edit):
    assert live_digest(in_a_notebook(CELL)) == live_digest(in_a_notebook("\n# again\n" + CELL))
    assert live_digest(in_a_notebook(CELL)) != live_digest(in_a_notebook(CELL.replace(*edit)))


@pytest.mark.slow
def test_a_notebooks_class_is_not_mixed_with_its_edited_self(tiny, tmp_path):
    def sweep(source, name, seeds=1):
        options = {"plan": "grid", "seeds": seeds, "set": {"steps": 3}, "in_process": True}
        folder = study.run_sweep(in_a_notebook(source), data=tiny, workspace=tmp_path, name=name, **options)
        return next(run for run in stored(folder).read_runs() if run.role == "trial")

    first = sweep(CELL, "a")
    with pytest.raises(study.StudyError, match="after your edit of Mine"):
        sweep(CELL.replace("0.99", "0.5"), "a", seeds=2)
    edited = sweep(CELL.replace("0.99", "0.5"), "b")
    assert (first.status, edited.reused_from) == ("finished", "") and edited.loss != first.loss


@pytest.mark.slow
def test_a_scripts_class_runs_on_rays_workers_and_what_is_logged_reaches_mlflow_and_the_report(tiny, tmp_path):
    script = CELL.replace(
        "from tests.support.recipes import Plain", "from tests.support.calls_mlflow import CallsMlflow as Plain"
    )
    script += textwrap.dedent(f"""
        import sleepsweep
        options = dict(plan="grid", seeds=1, set=dict(steps=4, schedule="cosine"), name="s", workspace="runs")
        folder = sleepsweep.run_sweep(Mine, data={tiny!r}, **options)
        sleepsweep.load_encoder(folder)
    """)
    done = subprocess.run(
        [sys.executable, "-c", script],
        cwd=tmp_path,
        env=os.environ | {"PYTHONPATH": str(ROOT)},
        capture_output=True,
        text=True,
    )
    assert done.returncode == 0, done.stderr
    assert [file.name for file in tmp_path.iterdir()] == ["runs"]
    client, _, children = tracked(tmp_path / "runs", "s")
    [run] = [run for run in children if run.data.tags["role"] == "trial"]
    history = {
        name: [one.value for one in client.get_metric_history(run.info.run_id, name)] for name in run.data.metrics
    }
    assert history["lr"] == pytest.approx([0.01, 0.008536, 0.005, 0.001464], abs=1e-6)
    assert (history["direct"], history["imported"], history["step"]) == ([2] * 4, [3] * 4, [0, 1, 2, 3])
    assert [2 * value for value in history["own/loss"]] == pytest.approx(history["loss"])
    assert "the norm of its gradient" in (tmp_path / "runs/s/report.html").read_text()
