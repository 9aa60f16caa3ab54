"""Exports a stored model as a `torch.export` program or as ONNX, if that computes what the model does."""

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
from study.common.errors import StudyError, describe_exception
from study.common.locations import Location
from study.common.terminal import print_line
from study.evaluation.model import Stager, load_model, restore_network, restore_stager
from study.inference.selection import Embedder, check_can_stage, describe_run, select_run
from study.ingest.epochs import Montage
from study.probes.scikit_learn import ScikitLearnProbe
from study.record.folder import StudyFolder

METADATA_KEY = "sleepsweep.json"
#: The share by which an exported model's output may differ. A logarithm near zero magnifies float32's rounding.
TOLERANCE = 0.02

Runner = Callable[[Tensor], Tensor]


@contextlib.contextmanager
def _without_logging() -> Iterator[None]:
    """Silences logging, warnings and stderr, and turns gradients off."""
    before = logging.root.manager.disable
    logging.disable(logging.CRITICAL)
    try:
        with warnings.catch_warnings(action="ignore"), contextlib.redirect_stderr(io.StringIO()), torch.no_grad():
            yield
    finally:
        logging.disable(before)


def _serialise_pt2(program: torch.export.ExportedProgram, description: dict[str, object]) -> tuple[bytes, Runner]:
    """Returns the bytes of a `.pt2` file that holds the program and its description, and a function that runs it."""
    buffer = io.BytesIO()
    torch.export.save(program, buffer, extra_files={METADATA_KEY: json.dumps(description)})
    return buffer.getvalue(), program.module()


def _serialise_onnx(program: torch.export.ExportedProgram, description: dict[str, object]) -> tuple[bytes, Runner]:
    """Returns the bytes of an ONNX file that holds the program and its description, and a function that runs it."""
    import onnxruntime

    names = {"input_names": ["signal_uv"], "output_names": [str(description["output"])]}
    # The exporter's optimiser takes adding 1e-8 for adding nothing, and so drops the floor under a logarithm.
    converted = torch.onnx.export(program, dynamo=True, optimize=False, verbose=False, **names)  # type: ignore[arg-type]
    assert converted is not None
    converted.model.metadata_props[METADATA_KEY] = json.dumps(description)
    content = converted.model_proto.SerializeToString()
    onnxruntime.disable_telemetry_events()
    quiet = onnxruntime.SessionOptions()
    quiet.log_severity_level = 3
    session = onnxruntime.InferenceSession(content, quiet, providers=["CPUExecutionProvider"])
    return content, lambda signal: torch.from_numpy(session.run(None, {"signal_uv": signal.numpy()})[0])


def convert(module: nn.Module, shape: tuple[int, int], suffix: str, description: dict[str, object]) -> bytes:
    """Exports a module for any batch size, checks its output on noise, and returns the file's bytes.

    Args:
        module: Takes epochs in µV.
        shape: An epoch's channels and samples.
        suffix: `.pt2` or `.onnx`.
        description: Is stored in the file, as JSON.

    Raises:
        StudyError: If the module cannot be exported, or its output then differs.
    """
    draws = np.random.default_rng(0).normal(size=(24, *shape)) * np.geomspace(3, 40, 24)[:, None, None]
    signal = torch.tensor(draws + 0.1 * draws.cumsum(-1)).float()
    module.eval().requires_grad_(False).to(memory_format=torch.contiguous_format)  # type: ignore[call-overload]
    try:
        with _without_logging():
            sizes = ({0: torch.export.Dim("epochs", min=1)},)
            program = torch.export.export(module, (signal[:3].clone(),), dynamic_shapes=sizes)
            content, runner = (_serialise_onnx if suffix == ".onnx" else _serialise_pt2)(program, description)
            pairs = [(runner(part), module(part)) for part in (signal, signal[:1])]
    except Exception as error:  # a user's network can hold anything
        probe = ""
        if isinstance(module, Stager):
            probe = " If it works without --stager, the probe is the cause: give a GRU or LSTM windows of one length."
        raise StudyError(
            f"this network cannot be written as {suffix} for any size of batch ({describe_exception(error)}). "
            "Use `x.shape[0]` for `len(x)` in code of your own, or try the other format, or study.load_encoder." + probe
        ) from error
    # One epoch on the edge between two neighbours, or two votes, may fall either way.
    errors = torch.cat(
        [(exported - exact).norm(dim=1) / exact.norm(dim=1).clamp_min(1e-12) for exported, exact in pairs]
    )
    allowed_mismatches = 2 if description["output"] == "probabilities" else 0
    if (~(errors < TOLERANCE)).sum() > allowed_mismatches:
        raise StudyError(f"as {suffix}, this network's output is off by {errors.max():.0%}, so nothing was written.")
    return content


def export_model(
    study: str | os.PathLike[str],
    out: str | os.PathLike[str],
    *,
    stager: bool = False,
    run_id: str | None = None,
    method: str | None = None,
) -> str:
    """Writes a study's best encoder on validation as a file that runs without sleepsweep.

    Args:
        study: The study's folder.
        out: The file to write. It ends in `.pt2` for `torch.export`, or in `.onnx`.
        stager: Whether to include the probe. The model then maps a night's epochs, of shape (epochs, channels,
            samples) in µV, to each stage's probability. Otherwise it maps them to embeddings.
        run_id: Another run of `results.csv` to export.
        method: The method whose best run on validation to export.

    Returns:
        The file's path.

    Raises:
        StudyError: If there is no such run, or its model cannot be exported.
    """
    suffix = Path(out).suffix.lower()
    if suffix not in (".pt2", ".onnx"):
        raise StudyError(f"--out {out}: give a name that ends in .pt2 or .onnx.")
    if suffix == ".onnx" and not all(map(importlib.util.find_spec, ("onnxscript", "onnxruntime"))):
        raise StudyError("writing ONNX takes `pip install onnxscript onnxruntime`.")
    folder = StudyFolder.open(Location.of(study))
    run = select_run(folder, run_id, method)
    if stager:
        check_can_stage(folder)
    if "encoder" not in run.params:
        raise StudyError(
            f"{run.label} has no network to export. Give the --method or the --run-id of one that has; see results.csv."
        )
    content = load_model(folder, run)
    module = restore_stager(content) if stager else Embedder(restore_network(content))
    montage = Montage(**content["montage"])
    spec = module.network.signal
    description: dict[str, object] = {
        "model": describe_run(run, folder),
        "input": "epochs × channels × samples, float32",
        "channels": montage.channels,
        "rate_hz": montage.rate_hz,
        "samples": spec.samples,
        "unit": "uV",
        "output": "probabilities" if stager else "embedding",
        "simulated": content["simulated"],
    }
    if isinstance(module, Stager):
        if isinstance(module.probe, ScikitLearnProbe):
            raise StudyError(
                f"the probe {run.params['probe']} is a scikit-learn classifier, which cannot be exported. Leave out "
                "--stager to export the encoder alone. `predict` and the study's MLflow model can use that probe."
            )
        description["input"] = f"{description['input']}, a night's in order"
        description |= {"stages": STAGES, "scales_within_night": module.probe.scales_by_night}
        description["trim_wake_minutes"] = module.trim_wake_minutes
    file = Location.of(out)
    file.write(convert(module, (spec.channels, spec.samples), suffix, description))
    if content["simulated"]:
        print_line("The model was trained on SIMULATED data, so it means nothing for a real night.", "yellow")
    reads = f"{', '.join(montage.channels)} at {montage.rate_hz:g} Hz, in µV"
    print_line(f"{description['model']}: {file}. It reads {reads}, and gives each epoch's {description['output']}.")
    return file.uri
