"""Stores a run's network and probe as a model, and restores them, if their code still computes what it did."""

from contextlib import suppress
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from methods.base import Method
from methods.registry import method_class
from methods.signal import EPOCH_S, SignalSpec
from reports.runs import RunSpec
from study.common.errors import StudyError, describe_exception
from study.evaluation.embedding import embed_night
from study.ingest.epochs import Montage
from study.plans import migrations
from study.plans.data import StudyData
from study.probes.base import Probe
from study.probes.head import Head
from study.probes.registry import make_probe, probe_class
from study.record.checkpoints import load_checkpoint, match_renamed_keys
from study.record.code_version import user_defined_names
from study.record.folder import StudyFolder
from study.shards.codec import QuantizedEpochs
from study.training.network import StateDict, build_network, load_state

#: Ten minutes without wake are sleep, and not a stray prediction.
SUSTAINED_SLEEP_EPOCHS = 20
#: The keys under which a model has a reference output of its network, and a user's probe's input and output.
REFERENCE_OUTPUT = "witness"
PROBE_REFERENCE = "probe_witness"
#: By how much of its size a reference output may move. Another instruction set moves it far less.
REFERENCE_TOLERANCE = 1e-3


class Stager(nn.Module):
    """A network and its probe, which together give each epoch a sleep stage.

    `trim_wake_minutes` is the wake that the training nights kept around sleep, if they were trimmed.
    """

    def __init__(self, network: Method, probe: Probe, trim_wake_minutes: float | None) -> None:
        super().__init__()
        self.network = network
        self.probe = probe
        self.trim_wake_minutes = trim_wake_minutes

    def forward(self, signal: Tensor) -> Tensor:
        """Maps a night's consecutive epochs in µV, (epochs, channels, samples), to stage probabilities, (epochs, 5)."""
        epoch_numbers = torch.arange(signal.shape[0])
        context_rows = (epoch_numbers[:, None] + torch.arange(1 - self.network.context, 1)).clamp_min(0)
        features = self.network.summarise(self.network.embed(signal)[context_rows])
        return self.probe(self.probe.scaled(features), epoch_numbers)

    def stage_night(
        self, signal_uv: np.ndarray, epoch_numbers: np.ndarray, step_uv: np.ndarray | None = None
    ) -> tuple[np.ndarray, np.ndarray]:
        """Returns the stage probabilities and the features of a night's epochs, after quantising them to 16 bits.

        With the recorder's `step_uv`, the samples are those that a shard would hold. That matters, as the logarithm of
        a spectrum magnifies the least rounding where a frequency has next to no power.

        If the training nights were standardised after their daytime wake was trimmed, so is this one. Its sleep period
        is found from the predicted stages, in two rounds.
        """
        features = embed_night(self.network, QuantizedEpochs.of(signal_uv, step_uv), epoch_numbers, torch.device("cpu"))
        probabilities = self.probe.probabilities(features, epoch_numbers)
        if not self.probe.scales_by_night or self.trim_wake_minutes is None:
            return probabilities, features
        margin = round(self.trim_wake_minutes * 60 / EPOCH_S)
        for _ in range(2):
            sleep_epochs = np.convolve(probabilities.argmax(1) > 0, np.ones(SUSTAINED_SLEEP_EPOCHS), "valid")
            starts = np.flatnonzero(sleep_epochs == SUSTAINED_SLEEP_EPOCHS)
            if len(starts):
                night = slice(max(0, starts[0] - margin), starts[-1] + SUSTAINED_SLEEP_EPOCHS + margin)
                probabilities = self.probe.probabilities(features, epoch_numbers, night)
        return probabilities, features


@torch.no_grad()
def _reference_output(network: Method) -> Tensor:
    """Returns a network's embedding of fixed noise, by which a later change to its code is noticed."""
    signal = network.signal
    noise = torch.randn(4, signal.channels, signal.samples, generator=torch.Generator().manual_seed(0))
    amplitudes_uv = torch.tensor([3.0, 10, 30, 100])[:, None, None]
    return network.embed(amplitudes_uv * noise + noise.cumsum(-1)).nan_to_num()


def _is_close(output: Tensor, reference: Tensor) -> bool:
    """Returns whether an output differs from its stored reference by no more than rounding."""
    return bool(torch.dist(output, reference) <= REFERENCE_TOLERANCE * reference.norm())


def _probe_output(probe: Probe, features: Tensor) -> Tensor:
    """Returns a probe's probabilities for some consecutive epochs."""
    return torch.from_numpy(probe.probabilities(features.numpy(), np.arange(len(features))))


def model_content(
    spec: RunSpec, data: StudyData, weights: StateDict, probe: Probe | None, night: np.ndarray
) -> dict[str, Any]:
    """Returns what a run's model file holds. Weights that it shares with other runs stay in the training checkpoint.

    Args:
        spec: The run.
        data: The study's data, with the channels that the run reads.
        weights: Those of the network whose features the probe reads.
        probe: The fitted probe, unless the study has no hypnograms.
        night: The features of any one recording.
    """
    manifest = data.cohort.manifest
    content = {
        "network": spec.network_method,
        "params": spec.network_params,
        "montage": vars(Montage(manifest.channels, manifest.aliases, manifest.rate_hz, manifest.unit)),
        "kinds": list(data.signal.kinds),
        "simulated": data.simulated,
        "trim_wake_minutes": manifest.trim_wake_minutes,
        "dimensions": night.shape[1],
        "probe": dict(probe.state_dict()) if probe else {},
        "method": weights,
    }
    if probe and ":" in spec.params["probe"]:
        features = torch.tensor(night)
        content[PROBE_REFERENCE] = features, _probe_output(probe, features)
    with suppress(StudyError):  # a network that cannot be built again still has its scores
        content[REFERENCE_OUTPUT] = _reference_output(restore_network(content))
    if spec.budget and not probe_class(spec.params["probe"]).trains_network:
        content["method"] = None
    return content


def load_model(study: StudyFolder, spec: RunSpec) -> dict[str, Any]:
    """Returns the content of a run's model file, with the network's weights from the training checkpoint if need be."""
    content = load_checkpoint(study.model_file(spec))
    if content["method"] is None:
        content["method"] = load_checkpoint(study.checkpoint_file(spec))["method"]
    return content


def _load_and_verify(network: Method, weights: StateDict, reference: Tensor | None) -> bool:
    """Loads weights into a network. Returns whether they fit, and reproduce any stored `reference` output."""
    try:
        if reference is None:
            network.load_state_dict(weights)
            return True
        network.load_state_dict(match_renamed_keys(weights, network))
        return _is_close(_reference_output(network), reference)
    except RuntimeError:
        return False


def _restore(content: dict[str, Any]) -> tuple[Method, Probe]:
    """Rebuilds a stored network on the CPU, and its probe as that was before it was fitted."""
    montage = Montage(**content["montage"])
    name = content["network"]
    try:
        with torch.random.fork_rng(devices=[]):
            params = migrations.fill_added_params(method_class(name).Params, content["params"])
            params = migrations.fill_added_params(probe_class(params["probe"]).Params, params)
            signal = SignalSpec(len(montage.channels), montage.rate_hz, kinds=tuple(content.get("kinds", ())))
            network = build_network(name, params, signal)
            probe = make_probe(params, migrations.feature_count(content))
            if isinstance(probe, Head):
                network = probe.attach(network)
    except ValueError as error:
        raise StudyError(str(error)) from error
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
    return network, probe


def restore_network(content: dict[str, Any]) -> Method:
    """Rebuilds a stored network on the CPU. Raises StudyError if that fails, or its code computes something else."""
    return _restore(content)[0]


def restore_stager(content: dict[str, Any]) -> Stager:
    """Rebuilds a stored network and its probe on the CPU. Raises StudyError as `restore_network` does, for either."""
    network, probe = _restore(content)
    name = content["params"]["probe"]
    remedy = "Its code has been edited, or what it learns is not all in buffers and the layers that __init__ makes."
    try:
        load_state(probe, content["probe"])
        features, reference = content.get(PROBE_REFERENCE, (None, None))
        is_same = reference is None or _is_close(_probe_output(probe, features), reference)
    except Exception as error:  # a user's probe can fail in any way
        raise StudyError(f"the probe {name} cannot be restored: {describe_exception(error)}. {remedy}") from error
    if not is_same:
        raise StudyError(f"the probe {name} no longer gives what it did when this model was made. {remedy}")
    return Stager(network, probe, content.get("trim_wake_minutes")).eval()
