"""What `export` writes gives what the model does, in torch and in onnxruntime."""

import json
import subprocess
import sys

import numpy as np
import onnxruntime
import pytest
import torch

import study
from methods.encoders import ENCODERS, build_encoder
from methods.signal import SignalSpec
from study.evaluation.model import load_model, restore_stager
from study.export import main
from study.inference.export import METADATA_KEY, convert
from tests.support.studies import SMALL, run_study


def through(file, signal):
    if file.suffix == ".pt2":
        return torch.export.load(file).module()(torch.from_numpy(signal)).numpy()
    return onnxruntime.InferenceSession(file).run(None, {"signal_uv": signal})[0]


@pytest.fixture(scope="module")
def night(tiny):
    return study.load_epochs(tiny, subjects=["sim01"]).signal[:24]


@pytest.mark.parametrize("kind", [".pt2", ".onnx"])
@pytest.mark.parametrize("name", ENCODERS)
@pytest.mark.long
def test_each_encoder(name, kind, night, tmp_path):
    torch.manual_seed(0)
    encoder, file = build_encoder(name, SignalSpec(2, 100), 0.25), tmp_path / f"model{kind}"
    with torch.no_grad():
        for _ in range(3):
            encoder(torch.from_numpy(night[::3]))
        exact = encoder.eval()(torch.from_numpy(night[:7])).numpy()
    file.write_bytes(convert(encoder, (2, 3000), kind, {"output": "embedding"}))
    assert np.linalg.norm(through(file, night[:7]) - exact) < 0.01 * np.linalg.norm(exact - exact.mean(0))


@pytest.mark.parametrize(
    ("method", "settings", "kind"),
    [
        ("random", {"probe": "context", "probe_scaling": "night"}, ".onnx"),
        ("random", {"probe": "knn"}, ".onnx"),
        ("random", {"probe": "svm"}, ".onnx"),
        ("random", {"probe": "finetune", "probe_steps": 2}, ".pt2"),
        ("sleepdpc", SMALL | {"probe": "rectified"}, ".pt2"),
        ("sleepdpc", SMALL | {"probe": "mlp"}, ".onnx"),
    ],
)
def test_a_stager_gives_what_predict_does(method, settings, kind, night, tiny, tmp_path):
    small = {"encoder": "stagernet-banville", "width": 0.25}
    folder, file = run_study(tmp_path, tiny, method, plan="grid", seeds=1, set=small | settings), tmp_path / f"m{kind}"
    assert main([str(tmp_path), "--out", str(file), "--stager"]) == 0
    exact = restore_stager(load_model(folder, folder.read_runs()[0])).stage_night(night, np.arange(len(night)))[0]
    np.testing.assert_allclose(through(file, night), exact, atol=2e-3)


def test_it_runs_without_sleepsweep_and_says_what_it_reads(tiny, tmp_path, capsys):
    folder = run_study(
        tmp_path / "s", tiny, "random", plan="grid", seeds=1, set={"encoder": "tests.support.encoders:build"}
    )
    study.export_model(folder.root, tmp_path / "m.pt2"), study.export_model(folder.root, tmp_path / "m.onnx")
    code = f"""
import sys; sys.modules.update(dict.fromkeys(["study", "methods", "reports", "tests"]))
import torch
about = {{"{METADATA_KEY}": ""}}
assert torch.export.load("m.pt2", extra_files=about).module()(torch.randn(1, 2, 3000)).shape == (1, 11)
print(about["{METADATA_KEY}"])"""
    about = json.loads(subprocess.check_output([sys.executable, "-c", code], cwd=tmp_path))
    assert {"channels": ["Fpz-Cz", "Pz-Oz"], "rate_hz": 100, "unit": "uV", "simulated": True}.items() <= about.items()
    assert (
        json.loads(onnxruntime.InferenceSession(tmp_path / "m.onnx").get_modelmeta().custom_metadata_map[METADATA_KEY])
        == about
    )
    bands = next(run.key for run in folder.read_runs() if run.method == "band-power")
    for words, said in ((["m.h5"], ".pt2 or .onnx"), ([str(tmp_path / "x.pt2"), "--run-id", bands], "no network")):
        assert main([folder.root.uri, "--out", *words]) == 2
        assert said in capsys.readouterr().err
