"""Builds a run's network, and stores and restores it with its probe as a model that stages nights."""

import os
from contextlib import suppress
from contextvars import copy_context
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import torch
from torch import nn

from methods.base import ENCODER_HOOK, Method
from methods.registry import method_class
from methods.signal import EPOCH_S, N_STAGES, SignalSpec
from methods.supervised import FineTuned
from reports.runs import Run, RunSpec, scales_by_night
from study.common.errors import StudyError
from study.common.locations import Location
from study.common.terminal import print_line
from study.ingest.epochs import Montage
from study.plans import migrations
from study.plans.channels import chosen_channels, select_channels
from study.plans.data import StudyData
from study.record.checkpoints import load_checkpoint, match_renamed_keys
from study.record.code_version import user_defined_names
from study.record.folder import StudyFolder
from study.scoring.embedding import embed_night
from study.scoring.probes import ProbeState, apply_probe, probe_inputs
from study.scoring.weights import StateDict, load_weights
from study.shards.codec import QuantizedEpochs

#: Ten minutes without wake are sleep, and not a stray prediction.
SUSTAINED_SLEEP_EPOCHS = 20
#: The key under which a stored model has its reference output.
REFERENCE_OUTPUT = "witness"
#: By how much of its size a reference output may move. Another instruction set moves it far less.
REFERENCE_TOLERANCE = 1e-3


def build_network(
    name: str, params: dict[str, Any], signal: SignalSpec, seed: int = 0, encoder_weights: StateDict | None = None
) -> Method:
    """Builds a method's network, with weights that follow from the seed, or with the given ones in its encoder.

    It is built for those channels of the signal that the parameter `channels` chooses, and has them as `.signal`.

    Raises:
        ValueError: If the method is unknown, a parameter is not valid, or the weights do not fit.
    """
    method = method_class(name)
    checked_params = method.Params(**params)  # first, as importing a user's encoder may draw random numbers
    signal = select_channels(signal, chosen_channels(method.Params, checked_params.model_dump()))
    torch.default_generator.manual_seed(seed)
    context = copy_context()
    if encoder_weights is not None:
        context.run(ENCODER_HOOK.set, partial(load_weights, weights=encoder_weights))
    return context.run(method, checked_params, signal)


@dataclass
class Stager:
    """A network and its probe, which together give each epoch a sleep stage."""

    network: Method
    params: dict[str, Any]
    #: It is empty for the probes `head` and `finetune`, which are the network's own last layers.
    probe_state: ProbeState
    #: The wake that the training nights kept around sleep, if they were trimmed.
    trim_wake_minutes: float | None = None

    def probabilities(self, features: np.ndarray, epoch_numbers: np.ndarray) -> np.ndarray:
        """Returns each stage's probability for each epoch of one recording, from the network's features of it."""
        if self.probe_state:
            return apply_probe(self.probe_state, probe_inputs(self.params, features, epoch_numbers))
        with torch.no_grad():
            device = next(self.network.parameters()).device
            return self.network.eval().classify(torch.from_numpy(features).to(device)).softmax(1).cpu().numpy()

    def stage_night(self, signal_uv: np.ndarray, epoch_numbers: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Returns the stage probabilities and the features of a night's epochs, after quantising them to 16 bits.

        If the training nights were standardised after their daytime wake was trimmed, so is this one. Its sleep period
        is found from the predicted stages, in two rounds.
        """
        features = embed_night(self.network, QuantizedEpochs.of(signal_uv), epoch_numbers, torch.device("cpu"))
        probabilities = self.probabilities(features, epoch_numbers)
        if not scales_by_night(self.params) or self.trim_wake_minutes is None:
            return probabilities, features
        margin = round(self.trim_wake_minutes * 60 / EPOCH_S)
        for _ in range(2):
            sleep_epochs = np.convolve(probabilities.argmax(1) > 0, np.ones(SUSTAINED_SLEEP_EPOCHS), "valid")
            starts = np.flatnonzero(sleep_epochs == SUSTAINED_SLEEP_EPOCHS)
            if len(starts):
                night = slice(max(0, starts[0] - margin), starts[-1] + SUSTAINED_SLEEP_EPOCHS + margin)
                probabilities = apply_probe(self.probe_state, probe_inputs(self.params, features, epoch_numbers, night))
        return probabilities, features


@torch.no_grad()
def _reference_output(network: Method) -> torch.Tensor:
    """Returns a network's embedding of fixed noise, by which a later change to its code is noticed."""
    signal = network.signal
    noise = torch.randn(4, signal.channels, signal.samples, generator=torch.Generator().manual_seed(0))
    amplitudes_uv = torch.tensor([3.0, 10, 30, 100])[:, None, None]
    return network.embed(amplitudes_uv * noise + noise.cumsum(-1)).nan_to_num()


def model_content(spec: RunSpec, stager: Stager, montage: Montage, data: StudyData) -> dict[str, Any]:
    """Returns what a run's model file holds. Weights that it shares with other runs stay in the training checkpoint."""
    has_own_weights = spec.params["probe"] == "finetune" or not spec.budget
    content = {
        "network": spec.network_method,
        "params": spec.params,
        "montage": vars(montage),
        "kinds": list(data.signal.kinds),
        "simulated": data.simulated,
        "trim_wake_minutes": data.cohort.manifest.trim_wake_minutes,
        "probe": stager.probe_state,
        "method": stager.network.state_dict() if has_own_weights else None,
    }
    with suppress(StudyError):  # a network that cannot be built again still has its scores
        on_cpu, _ = restore_model(content | {"method": stager.network.state_dict()})
        content[REFERENCE_OUTPUT] = _reference_output(on_cpu.network)
    return content


def load_model(study: StudyFolder, spec: RunSpec) -> dict[str, Any]:
    """Returns the content of a run's model file, with the network's weights from the training checkpoint if need be."""
    content = load_checkpoint(study.model_file(spec))
    if content["method"] is None:
        content["method"] = load_checkpoint(study.checkpoint_file(spec))["method"]
    return content


def _load_and_verify(network: Method, weights: StateDict, reference: torch.Tensor | None) -> bool:
    """Loads weights into a network. Returns whether they fit, and reproduce any stored `reference` output."""
    try:
        if reference is None:
            network.load_state_dict(weights)
            return True
        network.load_state_dict(match_renamed_keys(weights, network))
        return bool(torch.dist(_reference_output(network), reference) <= REFERENCE_TOLERANCE * reference.norm())
    except RuntimeError:
        return False


def restore_model(content: dict[str, Any]) -> tuple[Stager, Montage]:
    """Rebuilds a stored network and its probe on the CPU, and returns them with the channels and rate that they read.

    Raises:
        StudyError: If the network cannot be built, or its code no longer computes what it did.
    """
    montage = Montage(**content["montage"])
    name = content["network"]
    try:
        with torch.random.fork_rng(devices=[]):
            params = migrations.fill_added_params(method_class(name).Params, content["params"])
            signal = SignalSpec(len(montage.channels), montage.rate_hz, kinds=tuple(content.get("kinds", ())))
            network = build_network(name, params, signal)
    except ValueError as error:
        raise StudyError(str(error)) from error
    if content["params"]["probe"] == "finetune":
        network = FineTuned(network, nn.Linear(content["method"]["head.weight"].shape[1], N_STAGES))
    reference = content.get(REFERENCE_OUTPUT)
    if not _load_and_verify(network.eval(), content["method"], reference):
        names = " or ".join(user_defined_names(name, params)) or name
        if reference is None:
            raise StudyError(
                f"the stored weights do not fit a new {names}. Its code has been edited, or it adds or resizes "
                "tensors as it trains."
            )
        raise StudyError(
            f"the code of {names} no longer computes what it did when this model was made. "
            "Put that code back, or run the study again under another --name."
        )
    return Stager(network, content["params"], content["probe"], content.get("trim_wake_minutes")), montage


def select_run(study: StudyFolder, run_id: str | None = None, method: str | None = None) -> Run:
    """Returns the finished run with this id, or else the best on validation: of this method, or of the whole study.

    Raises:
        StudyError: If there is no such run.
    """
    if run_id and method:
        raise StudyError("give --method or --run-id, not both.")
    results = study.read_results()
    finished = [run for run in results.runs if run.status == "finished"]
    run = results.best_run_of_method(method) if method else results.best_run
    if run_id:
        run = next((run for run in finished if run_id in (run.run_id, run.key)), None)
    if run is None and method:
        methods = ", ".join(dict.fromkeys(run.method for run in finished)) or "none"
        raise StudyError(f"{study.root} has no finished run of {method} to choose on validation. It has {methods}.")
    if run is None:
        raise StudyError(
            f"{study.root} has no finished run {run_id or 'to choose on validation'}; see its results.csv."
        )
    return run


def describe_run(run: Run, study: StudyFolder) -> str:
    """Returns the words by which commands say which network they took."""
    return f"{run.label}, seed {run.seed}, of {study.root.name}"


def check_can_stage(study: StudyFolder) -> None:
    """Raises StudyError if a study had no hypnograms, so that its models have no probe of sleep stages."""
    if not study.read_metadata().has_stages:
        raise StudyError(f"{study.root} had no hypnograms, so its models cannot stage a night. `embed` can use them.")


class Embedder(nn.Module):
    """A module whose forward pass is a method's embedding, and not its loss."""

    def __init__(self, network: Method, description: str = "") -> None:
        super().__init__()
        self.description = description
        self.network = network

    def forward(self, signal: torch.Tensor) -> torch.Tensor:
        """Maps epochs in µV, of shape (epochs, channels, samples), to embeddings of shape (epochs, dimensions)."""
        return self.network.embed(signal)


def load_encoder(study: str | os.PathLike[str], run_id: str | None = None, *, method: str | None = None) -> nn.Module:
    """Returns a study's best network on validation, as a torch module in evaluation mode on the CPU.

    Args:
        study: The study's folder.
        run_id: Another run of `results.csv` to load.
        method: The method, or the control, whose best run on validation to load. Which that is, is printed.

    Returns:
        A module that maps epochs in µV, of shape (epochs, channels, samples), to embeddings of shape
        (epochs, dimensions). Its `description` says which run it is.

    Raises:
        StudyError: If there is no such run, or its code no longer computes what it did.
    """
    folder = StudyFolder.open(Location.of(study))
    run = select_run(folder, run_id, method)
    stager, _ = restore_model(load_model(folder, run))
    if method:
        print_line(f"Took {describe_run(run, folder)}.")
    return Embedder(stager.network, describe_run(run, folder)).eval()
