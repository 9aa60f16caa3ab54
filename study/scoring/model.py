"""A stored run as a model that stages nights."""

import os
from contextlib import suppress
from contextvars import copy_context
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import torch
from torch import nn

from methods.base import ON_ENCODER, Method
from methods.params import earlier_values
from methods.registry import method_class
from methods.signal import EPOCH_S, N_STAGES, SignalSpec
from methods.supervised import FineTuned
from reports.runs import Run, scales_by_night
from study.common.errors import StudyError
from study.common.locations import Location
from study.ingest.epochs import Montage
from study.plans.data import StudyData
from study.record.checkpoints import load_checkpoint, under_current_names
from study.record.folder import StudyFolder
from study.record.source import own_names
from study.scoring.embedding import embed_night
from study.scoring.probes import State, apply_probe, probe_inputs
from study.scoring.weights import Weights, load_weights
from study.shards.codec import Packed

#: Ten minutes without wake are sleep, and not a stray prediction.
SUSTAINED = 20
#: By how much of its size a stored embedding may move. Another instruction set moves it far less.
WITNESS_TOLERANCE = 1e-3


def build_network(
    name: str, params: dict[str, Any], signal: SignalSpec, seed: int = 0, start: Weights | None = None
) -> Method:
    """Its encoder has the weights `start`, if they are given. Raises ValueError if they do not fit."""
    method = method_class(name)
    settings = method.Params(**params)  # first, as importing a user's encoder may draw random numbers
    torch.default_generator.manual_seed(seed)
    context = copy_context()
    if start is not None:
        context.run(ON_ENCODER.set, partial(load_weights, weights=start))
    return context.run(method, settings, signal)


@dataclass
class Stager:
    """A network and its probe. The probes `head` and `finetune` are the network's own last layers."""

    network: Method
    params: dict[str, Any]
    state: State
    #: The wake that the training nights kept around sleep, if they were trimmed.
    trim_wake_minutes: float | None = None

    def probabilities(self, features: np.ndarray, clock: np.ndarray) -> np.ndarray:
        if self.state:
            return apply_probe(self.state, probe_inputs(self.params, features, clock))
        with torch.no_grad():
            device = next(self.network.parameters()).device
            return self.network.eval().classify(torch.from_numpy(features).to(device)).softmax(1).cpu().numpy()

    def stage(self, signal_uv: np.ndarray, clock: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The probabilities and the features of a night's epochs, rounded first as shards are."""
        features = embed_night(self.network, Packed.of(signal_uv), clock, torch.device("cpu"))
        probabilities = self.probabilities(features, clock)
        # The training nights were scaled without their daytime, so this one's is found and left out of the scaling.
        for _ in range(2 if scales_by_night(self.params) and self.trim_wake_minutes is not None else 0):
            asleep = np.convolve(probabilities.argmax(1) > 0, np.ones(SUSTAINED), "valid") == SUSTAINED
            if len(starts := np.flatnonzero(asleep)):
                margin = round((self.trim_wake_minutes or 0) * 60 / EPOCH_S)
                night = slice(max(0, starts[0] - margin), starts[-1] + SUSTAINED + margin)
                probabilities = apply_probe(self.state, probe_inputs(self.params, features, clock, night))
        return probabilities, features


@torch.no_grad()
def _witness(stager: Stager, montage: Montage) -> torch.Tensor:
    """What the network makes of fixed noise, on a CPU. Weights alone do not say what the code does with them."""
    signal = SignalSpec(len(montage.channels), montage.rate_hz)
    noise = torch.randn(4, signal.channels, signal.samples, generator=torch.Generator().manual_seed(0))
    return stager.network.embed(torch.tensor([3.0, 10, 30, 100])[:, None, None] * noise + noise.cumsum(-1)).nan_to_num()


def describe_model(run: Run, stager: Stager, montage: Montage, data: StudyData) -> dict[str, Any]:
    """What a run stores. Weights that it shares with other runs stay in the training's checkpoint."""
    own = run.params["probe"] == "finetune" or not run.budget
    content = {
        "network": run.network,
        "params": run.params,
        "montage": vars(montage),
        "simulated": data.simulated,
        "trim_wake_minutes": data.cohort.manifest.trim_wake_minutes,
        "probe": stager.state,
        "method": stager.network.state_dict() if own else None,
    }
    with suppress(StudyError):  # a network that cannot be built again still has its scores
        content["witness"] = _witness(*restore(content | {"method": stager.network.state_dict()}))
    return content


def whole_model(study: StudyFolder, run: Run) -> dict[str, Any]:
    content = load_checkpoint(study.model(run))
    if content["method"] is None:
        content["method"] = load_checkpoint(study.checkpoint(run))["method"]
    return content


def restore(content: dict[str, Any]) -> tuple[Stager, Montage]:
    montage = Montage(**content["montage"])
    try:
        with torch.random.fork_rng(devices=[]):
            params = earlier_values(method_class(content["network"]).Params) | content["params"]
            network = build_network(content["network"], params, SignalSpec(len(montage.channels), montage.rate_hz))
    except ValueError as error:
        raise StudyError(str(error)) from error
    if content["params"]["probe"] == "finetune":
        network = FineTuned(network, nn.Linear(content["method"]["head.weight"].shape[1], N_STAGES))
    stager = Stager(network.eval(), content["params"], content["probe"], content.get("trim_wake_minutes"))
    was = content.get("witness")
    try:
        network.load_state_dict(content["method"] if was is None else under_current_names(content["method"], network))
        same = was is None or torch.dist(_witness(stager, montage), was) <= WITNESS_TOLERANCE * was.norm()
    except RuntimeError:
        same = False
    if not same:
        names = " or ".join(own_names(content["network"], params)) or content["network"]
        if was is None:
            raise StudyError(
                f"the stored weights do not fit a new {names}. Its code has been edited, or it adds or resizes "
                "tensors as it trains."
            )
        raise StudyError(
            f"the code of {names} no longer computes what it did when this model was made. "
            "Put that code back, or run the study again under another --name."
        )
    return stager, montage


def pick_run(study: StudyFolder, run_id: str | None = None) -> Run:
    """A run by its id, or else the study's best on validation."""
    evidence = study.evidence()
    finished = (run for run in evidence.runs if run.status == "finished" and run_id in (run.run_id, run.key))
    run = next(finished, None) if run_id else evidence.chosen_run
    if run is None:
        raise StudyError(
            f"{study.root} has no finished run {run_id or 'to choose on validation'}; see its results.csv."
        )
    return run


class Embedder(nn.Module):
    def __init__(self, network: Method) -> None:
        super().__init__()
        self.network = network

    def forward(self, signal: torch.Tensor) -> torch.Tensor:
        return self.network.embed(signal)


def load_encoder(study: str | os.PathLike[str], run_id: str | None = None) -> nn.Module:
    """A module in evaluation mode, from n × channels × samples in µV to n × D.

    It is the study's best model on validation, or that of a `run_id` in its results.
    """
    folder = StudyFolder.open(Location.of(study))
    return Embedder(restore(whole_model(folder, pick_run(folder, run_id)))[0].network).eval()
