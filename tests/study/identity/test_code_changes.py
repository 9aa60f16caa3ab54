"""Edited code never gives old numbers, and a comment or a rename costs nothing."""

import itertools
import json
import os
import shutil
import subprocess
import sys
from pathlib import Path
from unittest import mock

import pytest
import torch
from safetensors.torch import save_file

import study
from methods.signal import SignalSpec
from reports.metadata import CodeFingerprint
from study.common.locations import Location
from study.engine.metadata import make_metadata
from study.engine.resume import open_study
from study.evaluation import target_probe
from study.identity import code_fingerprint
from study.identity.code_changes import check_worker_code, with_code_fingerprints
from study.identity.code_fingerprint import fingerprint_code
from study.identity.output_comparison import differing_outputs
from study.plans.config_loading import make_config
from study.plans.migrations import RELEASED_OUTPUTS, RELEASED_SIGNAL
from study.probes import logistic
from study.probes.head import FineTuning
from study.record.folder import StudyFolder
from study.shards.simulated import simulated_cohort
from study.training.loop import Trainer
from tests.support.studies import ROOT, SMALL, command, interrupt, job_of, outcome, planned, run_study

ONCE = {"plan": "grid", "seeds": 1}
NETWORK = """
from pathlib import Path

import safetensors
from torch import nn

from methods.simclr import SimCLR

GAIN = 1
DECAY = 1


class Net(nn.Module):
    def __init__(self, channels):
        super().__init__()
        self.filters = nn.Conv1d(channels, 6, 25, 12)
        with safetensors.safe_open(Path(__file__).with_name("lab.safetensors"), "pt") as file:
            self.filters.weight.data = file.get_tensor("weight").clone()

    def forward(self, signal):
        return self.filters(GAIN * signal).abs().mean(-1)


def build(channels, samples, rate_hz):
    return Net(channels)


class Decaying(SimCLR):
    def after_step(self):
        self.projector[0].weight.data *= DECAY
"""
OWN = {"methods": "lab_net:Decaying", **ONCE, "set": {"encoder": "lab_net:build", "steps": 3, "batch_size": 4}}


@pytest.fixture
def edit(tmp_path, monkeypatch):
    """Writes the user's module with these replacements, and its file of weights, for a new process to find."""
    monkeypatch.syspath_prepend(tmp_path)
    monkeypatch.setattr(sys, "dont_write_bytecode", True)

    def write(*replacements, weights_seed=0):
        text = NETWORK
        for old, new in replacements:
            assert old in text
            text = text.replace(old, new)
        (tmp_path / "lab_net.py").write_text(text)
        weight = torch.randn(6, 2, 25, generator=torch.Generator().manual_seed(weights_seed)) / 100
        save_file({"weight": weight}, tmp_path / "lab.safetensors")
        sys.modules.pop("lab_net", None)

    write()
    yield write
    sys.modules.pop("lab_net", None)


def go_on(folder, data, **options):
    """What `sweep` does before it trains."""
    accept_edit = options.pop("accept_edit", False)
    config = make_config(None, {"data": data, "name": folder.name, "reuse": False} | options)
    return open_study(config, Location.of(folder.parent), accept_edit=accept_edit)


def test_an_edited_encoder_is_not_mixed_with_what_the_old_one_made(edit, tiny, tmp_path):
    folder = tmp_path / "s"
    run_study(folder, tiny, **OWN)
    uses = [
        lambda: go_on(folder, tiny, **OWN),
        lambda: study.load_encoder(folder),
        lambda: planned(tiny, "random", **ONCE, set={"encoder": "lab_net:build", "init": str(folder)}),
    ]
    edit(("GAIN = 1", "# In µV.\nGAIN = (1)"), ("GAIN", "SCALE"), ("signal", "epochs"))
    assert all(use() for use in uses)
    edit(("GAIN = 1", "GAIN = 1.1"))
    for use in [*uses, lambda: go_on(folder, tiny, accept_edit=True, **OWN)]:
        with pytest.raises(study.StudyError, match="lab_net:build no longer computes"):
            use()


@pytest.mark.parametrize(
    ("replacements", "weights_seed", "is_same"),
    [
        ([("GAIN = 1", "GAIN = 1  # of the signal"), ("filters", "convolution")], 0, True),
        ([], 1, False),
        ([("DECAY = 1", "DECAY = 0.5")], 0, False),
    ],
    ids=["rename", "other weights in a file", "an edit that one batch cannot show"],
)
def test_a_network_is_reused_and_a_study_goes_on_only_under_the_same_code(
    edit, replacements, weights_seed, is_same, tiny, tmp_path
):
    first = run_study(tmp_path / "first", tiny, reuse=True, **OWN)
    edit(*replacements, weights_seed=weights_seed)
    second = run_study(tmp_path / "second", tiny, reuse=True, **OWN)
    assert (second.read_runs()[0].reused_from == "first") == is_same
    assert (outcome(second.root) == outcome(first.root)) == is_same
    checks = [
        lambda: go_on(tmp_path / "first", tiny, **OWN),
        lambda: check_worker_code(first.read_metadata().code, OWN["methods"], first.read_runs()[0], SignalSpec(2, 100)),
    ]
    for check in checks:
        if is_same:
            check()
        else:
            with pytest.raises(study.StudyError, match=r"first weights|other source after your edit of lab_net"):
                check()
    if is_same:
        assert study.load_encoder(first.root)(torch.ones(1, 2, 3000)).shape == (1, 6)


def test_a_schedule_from_a_file_counts_though_the_first_step_does_not_read_it(edit, tiny, tmp_path):
    loading = f"""def __init__(self, *given):
        super().__init__(*given)
        self.decays = __import__("numpy").loadtxt({str(tmp_path / "decays.txt")!r}).tolist()

    def after_step"""
    edit(("def after_step", loading), ("*= DECAY", "*= self.decays.pop()"))
    (tmp_path / "decays.txt").write_text("1 1 1")
    run_study(tmp_path / "first", tiny, reuse=True, **OWN)
    assert go_on(tmp_path / "first", tiny, **OWN)
    (tmp_path / "decays.txt").write_text("1 0.99 1")
    with pytest.raises(study.StudyError, match="stored arrays"):
        go_on(tmp_path / "first", tiny, **OWN)
    assert run_study(tmp_path / "second", tiny, reuse=True, **OWN).read_runs()[0].reused_from == ""


def test_a_half_trained_network_goes_on_after_a_rename(edit, tiny, tmp_path, monkeypatch):
    whole = run_study(tmp_path / "whole", tiny, **OWN).read_runs()[0]
    plan, folder, told = planned(tiny, **OWN), StudyFolder(Location.of(tmp_path / "s")), []
    job = job_of(plan.initial_runs[:1], plan, folder, told.append)
    interrupt(job, 1, monkeypatch)
    edit(("filters", "convolution"))
    job.execute()
    assert (told[-1].loss, told[-1].staging("test")) == (whole.loss, whole.staging("test"))


def test_an_edit_that_no_output_shows_can_be_accepted_and_is_then_on_record(edit, tiny, tmp_path):
    folder = run_study(tmp_path / "s", tiny, **OWN)
    edit(("        return self.filters", "        assert signal.dim() == 3\n        return self.filters"))
    with pytest.raises(study.StudyError, match="add --accept-edit"):
        go_on(tmp_path / "s", tiny, **OWN)
    plan = planned(tiny, **OWN)
    metadata = with_code_fingerprints(plan, folder, make_metadata(plan, "s"), accept_edit=True)
    folder.save(plan.config, metadata, plan.data.splits)
    assert go_on(tmp_path / "s", tiny, **OWN)
    assert "before and after an edit of lab_net are pooled" in Location(study.build_report(folder.root)).read().decode()


def test_code_that_has_made_nothing_may_change(edit, tiny, tmp_path):
    folder = run_study(tmp_path / "s", tiny, **OWN)
    for run in folder.read_runs():
        if run.network_method == OWN["methods"]:
            folder.save_run(run.replace(status="failed", retry=True))
            folder.checkpoint_file(run).delete()
    edit(("DECAY = 1", "DECAY = 0.5"))
    assert go_on(tmp_path / "s", tiny, **OWN)


def test_code_that_draws_from_an_unseeded_generator_goes_on(edit, tiny, tmp_path):
    edit(("GAIN * signal", "(1 + __import__('numpy').random.default_rng().random() * self.training) * signal"))
    run_study(tmp_path / "s", tiny, **OWN)
    assert go_on(tmp_path / "s", tiny, **OWN)


def test_code_that_seldom_draws_something_else_goes_on(edit, tiny, tmp_path):
    """Its fingerprint draws one thing, and the next six draw another."""
    gain = "(1 + self.training * DRAWN[0])"
    edit(("GAIN * signal", f"{gain} * signal"), ("DECAY = 1", "DECAY = 1\nDRAWN = [0]"))
    run_study(tmp_path / "s", tiny, **OWN)
    module, draws = sys.modules["lab_net"], itertools.cycle([1] * 6 + [0])
    original = code_fingerprint.method_outputs

    def drawing(*given):
        module.DRAWN[0] = next(draws) if given[0] == OWN["methods"] else 0
        return original(*given)

    with mock.patch.object(code_fingerprint, "method_outputs", drawing):
        assert go_on(tmp_path / "s", tiny, **OWN)


PROBE = """
from study.probes.logistic import Logistic


class Mine(Logistic):
    def fit(self, nights):
        super().fit(nights[:99])


def classifier():
    from sklearn.tree import DecisionTreeClassifier

    return DecisionTreeClassifier(max_depth=99)
"""


@pytest.mark.parametrize("name", ["Mine", "classifier"])
def test_an_edited_probe_of_the_users_is_refused_unless_it_has_scored_nothing(name, edit, tiny, tmp_path, monkeypatch):
    def write(text):
        (tmp_path / "lab_probe.py").write_text(text)
        monkeypatch.delitem(sys.modules, "lab_probe", raising=False)

    options = {"methods": "simclr", **ONCE, "set": SMALL | {"probe": f"lab_probe:{name}"}}
    write(PROBE.replace("[:99]", "[:0]").replace("=99", "=-1"))
    with pytest.raises((ValueError, RuntimeError)):
        run_study(tmp_path / "s", tiny, **options)
    write(PROBE)
    folder = run_study(tmp_path / "s", tiny, **options)
    write(PROBE.replace("99", "98"))
    with pytest.raises(study.StudyError, match=f"probe lab_probe:{name} has other source"):
        go_on(tmp_path / "s", tiny, **options)
    with pytest.raises(study.StudyError, match="not the code that the study started with"):
        check_worker_code(
            folder.read_metadata().code, code_fingerprint.PROBE, folder.read_runs()[0], SignalSpec(2, 100)
        )
    sys.modules.pop("lab_probe")


@pytest.fixture(scope="module")
def fine_tuned(tmp_path_factory):
    root = tmp_path_factory.mktemp("fine-tuned")
    data = simulated_cohort(Location.of(root / "shards"), people=10, epochs=8).folder.uri
    options = {"methods": "random", **ONCE, "set": {"width": 0.1, "probe_steps": 1}, "target": "age"}
    options["vary"] = {"probe": "logistic,finetune"}
    options["groups"] = {"validation": 0.2, "test": 0.3}
    run_study(root / "s", data, **options)
    return root / "s", data, options


@pytest.mark.parametrize(
    ("module", "old", "new", "said"),
    [
        ("study.probes.head", "] = 3e-4", "] = 0.3", "probe finetune"),
        ("methods.supervised", "self.head = head", "self.head = nn.Sequential(head, nn.Tanh())", "probe finetune"),
        ("study.probes.base", "MIN_STEPS = 300", "MIN_STEPS = 30", "probe finetune"),
        ("study.evaluation.target_probe", "rows.std(0)]", "rows.max(0)]", "probe of targets"),
    ],
)
def test_an_edit_to_the_source_of_fine_tuning_or_of_the_targets_probe_is_refused(
    module, old, new, said, fine_tuned, monkeypatch
):
    folder, data, options = fine_tuned
    file, read_bytes = ROOT / f"{module.replace('.', '/')}.py", Path.read_bytes
    assert old in file.read_text()
    edited = file.read_text().replace(old, new).encode()
    monkeypatch.setattr(Path, "read_bytes", lambda path: edited if path == file else read_bytes(path))
    with pytest.raises(study.StudyError, match=f"{said} has other source after your edit of {module}"):
        go_on(folder, data, **options)


def test_an_edit_that_changes_what_those_probes_give_cannot_be_accepted(fine_tuned, monkeypatch):
    class Faster(FineTuning.Params):
        probe_lr: float = 0.3

    folder, data, options = fine_tuned
    edits = {
        "finetune no longer computes the same default probe_lr": (FineTuning, "Params", Faster),
        "targets no longer computes the same predictions": (target_probe, "FOLDS", 4),
    }
    for said, replacement in edits.items():
        with monkeypatch.context() as patch, pytest.raises(study.StudyError, match=said):
            patch.setattr(*replacement)
            go_on(folder, data, accept_edit=True, **options)


def test_an_edited_default_probe_or_loop_is_noticed(tiny, tmp_path, monkeypatch):
    options = {"methods": "simclr", **ONCE, "set": SMALL}
    run_study(tmp_path / "s", tiny, **options)
    fit, step = logistic.fit_in_memory, Trainer.step
    edits = {
        r"defaults of simclr have changed \(lr from 0.001 to 0.5\)": ("methods.base.Method.quick", {"lr": 0.5}),
        "the probe logistic no longer": (
            "study.probes.logistic.fit_in_memory",
            lambda rows, *rest: fit(rows / 5, *rest),
        ),
        "the training loop no longer": (
            "study.training.loop.Trainer.step",
            lambda *given, **options: 2 * step(*given, **options),
        ),
    }
    for said, replacement in edits.items():
        with monkeypatch.context() as patch, pytest.raises(study.StudyError, match=said):
            patch.setattr(*replacement)
            go_on(tmp_path / "s", tiny, **options)


@pytest.mark.parametrize("version", ["v1", "v2", "v3"])
@pytest.mark.long
def test_a_negated_built_in_loss_is_refused_by_a_study_of_any_format(version, tmp_path):
    shutil.copytree(ROOT / "tests/formats" / version, tmp_path / "kept")
    loss = shutil.copytree(ROOT / "methods", tmp_path / "methods") / "contrawr.py"
    loss.write_text(loss.read_text().replace("return world_loss(", "return -world_loss("))
    words = command("sweep", "--config", "kept/study/study.yaml", "--workspace", "kept")
    done = subprocess.run(words, cwd=tmp_path, env=os.environ | {"PYTHONPATH": ROOT}, capture_output=True, text=True)
    assert done.returncode == 2
    assert "contrawr no longer computes" in " ".join(done.stderr.split())


@pytest.mark.long
def test_every_built_in_method_computes_what_it_did_when_released_and_on_another_instruction_set():
    """The stored outputs are from the released code. The subprocess has no vector instructions and other kernels."""
    plain = {"ATEN_CPU_CAPABILITY": "default", "ONEDNN_MAX_CPU_ISA": "SSE41", "MKL_CBWR": "COMPATIBLE"}
    script = (
        "import json, torch; torch.set_num_threads(1)\n"
        "from study.plans.migrations import RELEASED_OUTPUTS, RELEASED_SIGNAL\n"
        "from study.identity.code_fingerprint import fingerprint_code\n"
        "released = json.loads(RELEASED_OUTPUTS.read_text())\n"
        "found = [fingerprint_code(one['network'], one['params'], RELEASED_SIGNAL) for one in released]\n"
        "print(json.dumps([code.outputs for code in found]))"
    )
    elsewhere = json.loads(subprocess.check_output([sys.executable, "-c", script], cwd=ROOT, env=os.environ | plain))
    released = [CodeFingerprint.model_validate(one) for one in json.loads(RELEASED_OUTPUTS.read_text())]
    for code, other in zip(released, elsewhere, strict=True):
        here = fingerprint_code(code.network_method, code.params, RELEASED_SIGNAL).outputs
        assert code.outputs.keys() == here.keys() == other.keys()
        assert differing_outputs(code.outputs, here) == differing_outputs(code.outputs, other) == [], (
            code.network_method
        )
