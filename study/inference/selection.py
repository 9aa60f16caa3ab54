"""Chooses the run of a study whose model a command uses, and loads its encoder."""

import os

import torch
from torch import nn

from methods.base import Method
from reports.runs import Run
from study.common.errors import StudyError
from study.common.locations import Location
from study.common.terminal import print_line
from study.evaluation.model import load_model, restore_network
from study.record.folder import StudyFolder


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
    network = restore_network(load_model(folder, run))
    if method:
        print_line(f"Took {describe_run(run, folder)}.")
    return Embedder(network, describe_run(run, folder)).eval()
