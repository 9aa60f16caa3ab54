"""`export`: a stored model as a `torch.export` program or as ONNX, written only if it gives what the model does."""

import contextlib
import importlib.util
import io
import json
import logging
import os
import warnings
from collections.abc import Callable, Iterator
from pathlib import Path

import numpy as np
import torch
from torch import Tensor, nn

from reports.metrics import STAGES
from reports.runs import scales_by_night
from study.common.errors import StudyError
from study.common.locations import Location
from study.common.terminal import say
from study.record.folder import StudyFolder
from study.scoring.model import Embedder, Stager, pick_run, restore, whole_model
from study.scoring.probes import CONTEXT_EPOCHS, probabilities, standardiser

ABOUT = "sleepsweep.json"
#: The share by which an exported model's output may differ. A logarithm near zero magnifies float32's rounding.
TOLERANCE = 0.02

Runner = Callable[[Tensor], Tensor]


def _around(rows: Tensor, before: int, after: int) -> Tensor:
    """For each row, those around it; at the ends the nearest is repeated."""
    places = torch.arange(rows.shape[0])[:, None] + torch.arange(-before, after + 1)
    return rows[places.clamp(0, rows.shape[0] - 1)]


class NightStager(nn.Module):
    """A night's consecutive epochs to each stage's probability, in tensors alone."""

    def __init__(self, stager: Stager) -> None:
        super().__init__()
        self.network, self.params, self.names = stager.network, stager.params, list(stager.state)
        for name, tensor in stager.state.items():
            self.register_buffer(f"probe_{name}", tensor.clone())

    def forward(self, signal: Tensor) -> Tensor:
        features = self.network.summarise(_around(self.network.embed(signal), self.network.context - 1, 0))
        if not self.names:
            return self.network.classify(features).softmax(1)
        if self.params["probe"] == "rectified":
            features = features.relu()
        if scales_by_night(self.params):
            scaler = standardiser(features)
            features = (features - scaler["mean"]) / scaler["scale"]
        if self.params["probe"] == "context":
            near = _around(features, CONTEXT_EPOCHS, CONTEXT_EPOCHS)
            features = torch.cat([features, near[:, :CONTEXT_EPOCHS].mean(1), near[:, -CONTEXT_EPOCHS:].mean(1)], 1)
        return probabilities({name: getattr(self, f"probe_{name}") for name in self.names}, features)


@contextlib.contextmanager
def _quietly() -> Iterator[None]:
    before = logging.root.manager.disable
    logging.disable(logging.CRITICAL)
    try:
        with warnings.catch_warnings(action="ignore"), contextlib.redirect_stderr(io.StringIO()), torch.no_grad():
            yield
    finally:
        logging.disable(before)


def _as_program(program: torch.export.ExportedProgram, about: dict[str, object]) -> tuple[bytes, Runner]:
    torch.export.save(program, buffer := io.BytesIO(), extra_files={ABOUT: json.dumps(about)})
    return buffer.getvalue(), program.module()


def _as_onnx(program: torch.export.ExportedProgram, about: dict[str, object]) -> tuple[bytes, Runner]:
    import onnxruntime

    names = {"input_names": ["signal_uv"], "output_names": [str(about["output"])]}
    # The exporter's optimiser takes adding 1e-8 for adding nothing, and so drops the floor under a logarithm.
    converted = torch.onnx.export(program, dynamo=True, optimize=False, verbose=False, **names)  # type: ignore[arg-type]
    assert converted is not None
    converted.model.metadata_props[ABOUT] = json.dumps(about)
    content = converted.model_proto.SerializeToString()
    onnxruntime.disable_telemetry_events()
    (quiet := onnxruntime.SessionOptions()).log_severity_level = 3
    session = onnxruntime.InferenceSession(content, quiet, providers=["CPUExecutionProvider"])
    return content, lambda signal: torch.from_numpy(session.run(None, {"signal_uv": signal.numpy()})[0])


def convert(module: nn.Module, shape: tuple[int, int], kind: str, about: dict[str, object]) -> bytes:
    """`shape` is an epoch's, and `kind` a file's suffix."""
    draws = np.random.default_rng(0).normal(size=(24, *shape)) * np.geomspace(3, 40, 24)[:, None, None]
    signal = torch.tensor(draws + 0.1 * draws.cumsum(-1)).float()
    module.eval().requires_grad_(False).to(memory_format=torch.contiguous_format)  # type: ignore[call-overload]
    try:
        with _quietly():
            sizes = ({0: torch.export.Dim("epochs", min=1)},)
            program = torch.export.export(module, (signal[:3].clone(),), dynamic_shapes=sizes)
            content, runner = (_as_onnx if kind == ".onnx" else _as_program)(program, about)
            pairs = [(runner(part), module(part)) for part in (signal, signal[:1])]
    except Exception as error:  # a user's network can hold anything
        cause = (str(error).strip().splitlines() or [""])[0][:300]
        raise StudyError(
            f"this network cannot be written as {kind} for any size of batch ({type(error).__name__}: {cause}). "
            "Use `x.shape[0]` for `len(x)` in a network of your own, or try the other format, or study.load_encoder."
        ) from error
    # One epoch on the edge between two neighbours, or two votes, may fall either way.
    errors = torch.cat([(found - exact).norm(dim=1) / exact.norm(dim=1).clamp_min(1e-12) for found, exact in pairs])
    if (~(errors < TOLERANCE)).sum() > 2 * (about["output"] == "probabilities"):
        raise StudyError(f"as {kind}, this network's output is off by {errors.max():.0%}, so nothing was written.")
    return content


def export_model(
    study: str | os.PathLike[str], out: str | os.PathLike[str], *, stager: bool = False, run_id: str | None = None
) -> str:
    """Writes the model that `predict` uses, or that of `run_id`, and returns the file's path.

    The arguments are the flags of `export`. Raises StudyError for a model that cannot be exported.
    """
    if (kind := Path(out).suffix.lower()) not in (".pt2", ".onnx"):
        raise StudyError(f"--out {out}: give a name that ends in .pt2 or .onnx.")
    if kind == ".onnx" and not all(map(importlib.util.find_spec, ("onnxscript", "onnxruntime"))):
        raise StudyError("writing ONNX takes `pip install onnxscript onnxruntime`.")
    folder = StudyFolder.open(Location.of(study))
    run = pick_run(folder, run_id)
    if "encoder" not in run.params:
        raise StudyError(f"{run.label} has no network to export. Give the --run-id of a run that has; see results.csv.")
    content = whole_model(folder, run)
    model, montage = restore(content)
    spec = model.network.signal
    about: dict[str, object] = {
        "model": f"{run.label}, seed {run.seed}, of {folder.root.name}",
        "input": "epochs × channels × samples, float32" + ", a night's in order" * stager,
        "channels": montage.channels,
        "rate_hz": montage.rate_hz,
        "samples": spec.samples,
        "unit": "uV",
        "output": "probabilities" if stager else "embedding",
        "simulated": content["simulated"],
    }
    if stager:
        about |= {"stages": STAGES, "scales_within_night": scales_by_night(model.params)}
        about["trim_wake_minutes"] = model.trim_wake_minutes
    module = NightStager(model) if stager else Embedder(model.network)
    (file := Location.of(out)).write(convert(module, (spec.channels, spec.samples), kind, about))
    if content["simulated"]:
        say("The model was trained on SIMULATED data, so it means nothing for a real night.", "yellow")
    reads = f"{', '.join(montage.channels)} at {montage.rate_hz:g} Hz, in µV"
    say(f"{about['model']}: {file}. It reads {reads}, and gives each epoch's {about['output']}.")
    return file.uri
