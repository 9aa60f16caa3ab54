"""Tries each method and probe before a study starts, so that a slip in its code shows in seconds."""

import re
import traceback

import torch

from reports.runs import RunSpec
from study.common.errors import StudyError, describe_exception
from study.common.terminal import print_line
from study.identity.feature_key import features_of_noise
from study.identity.fixed_outputs import fit_fixed_night
from study.plans.plan import Plan
from study.record.code_version import user_modules_of
from study.record.folder import StudyFolder
from study.training.network import build_network, seeded
from study.training.noise import EXAMPLES, noise_batch

#: Code that needs a GPU, Ray or other workers may well run where it is meant to.
_NEEDS_A_WORKER = re.compile(r"cuda|gpu|process group|\bray\b", re.IGNORECASE)


def _try_batch(spec: RunSpec, plan: Plan, size: int) -> Exception | None:
    """Returns the error, if any, in a network's loss and gradient on so many examples of noise, or in its embedding."""
    cpu = torch.device("cpu")
    try:
        with seeded():
            method = build_network(spec.network_method, spec.network_params, plan.data.signal).train()
            if spec.budget:
                method(noise_batch(method, size, cpu)).backward()
            if not method.fit_epochs:
                features_of_noise(method, cpu)
    except Exception as error:  # a user's method can fail in any way
        return None if _NEEDS_A_WORKER.search(str(error)) else error
    return None


def check_first_batches(plan: Plan, study: StudyFolder) -> None:
    """Raises StudyError if a method fails on a batch, at its first setting and at its last.

    A few examples are tried first, and a whole batch only if they fail, since some code needs its `batch_size`.
    """
    by_method: dict[str, list[RunSpec]] = {}
    for spec in plan.initial_runs:
        if spec.role != "control":
            by_method.setdefault(spec.method, []).append(spec)
    for method, (first, *others) in by_method.items():
        size = first.params.get("batch_size", EXAMPLES)
        error = _try_batch(first, plan, EXAMPLES) and _try_batch(first, plan, size)
        if error and all(_try_batch(last, plan, last.params.get("batch_size", size)) for last in others[-1:]):
            traceback.print_exception(error)  # to the log
            modules = user_modules_of(first) or ["methods"]
            raise StudyError(
                f"{method} failed on its first batch: {describe_exception(error, modules)}. The "
                f"traceback is in {study.log_file}. To debug it, add --in-process."
            ) from error


def warn_of_failing_probes(plan: Plan) -> None:
    """Warns of each probe of the user's that fails on a made-up night. It may yet work on the study's own."""
    for name, spec in {spec.params["probe"]: spec for spec in plan.initial_runs if ":" in spec.params["probe"]}.items():
        try:
            fit_fixed_night(spec.params)
        except Exception as error:  # a user's probe can fail in any way
            print_line(
                f"The probe {name} failed on a made-up night of 100 epochs and 5 features, and may fail on yours: "
                f"{describe_exception(error, user_modules_of(spec))}.",
                "yellow",
            )
