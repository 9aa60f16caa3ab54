"""Shows what a study would run, and on what, without training anything."""

from contextlib import nullcontext

import torch

from reports.formatting import format_flops
from reports.metadata import CodeFingerprint
from study.cluster.machine import cluster_address
from study.cluster.resources import Allocation
from study.cluster.session import ray_session
from study.common.terminal import print_line
from study.engine.display import print_planned_runs
from study.engine.driver import allocate_now
from study.engine.run_queue import is_training_job
from study.plans.plan import Plan, longest_trainings
from study.record.folder import StudyFolder
from study.record.network_cache import Hardware, NetworkCache, cache_index_folder
from study.scoring.code_fingerprint import fingerprint_code
from study.scoring.cost import flops_per_step
from study.training.worker_group import WorkerGroup


def _possible_precisions(precision: str, allocation: Allocation) -> list[str]:
    """Returns the precisions that training may use. What `auto` means on a GPU or a cluster is not known here."""
    if precision != "auto":
        return [precision]
    if allocation.gpus or cluster_address():
        return ["bfloat16", "float16", "float32"]
    return [WorkerGroup(torch.device("cpu"), precision="auto").hardware.precision]


def _reusable_networks(plan: Plan, study: StudyFolder, allocation: Allocation) -> dict[str, str]:
    """Returns, for each of a plan's networks that its workspace has already trained, the study that holds it."""
    config = plan.config
    if not config.reuse or not cache_index_folder(study).children():
        return {}
    holders = {}
    code_by_arm: dict[str, CodeFingerprint] = {}
    for spec in {spec.network_key: spec for spec in plan.known_runs({}) if spec.budget}.values():
        if spec.arm not in code_by_arm:
            code_by_arm[spec.arm] = fingerprint_code(spec.network_method, spec.params, plan.data.signal)
        world_size = config.workers if is_training_job([spec]) else 1
        for precision in _possible_precisions(config.precision, allocation):
            hardware = Hardware(precision, "cuda" if allocation.gpus else "cpu", world_size)
            match = next(NetworkCache(study, spec, plan.data, hardware, code_by_arm[spec.arm]).find(), None)
            if match:
                holders[spec.network_key] = match[0]
    return holders


def _print_cost(plan: Plan) -> None:
    """Prints the floating-point operations that a plan's trainings take, in all and for the costliest one."""
    trainings = longest_trainings(plan.initial_runs)
    flops = [spec.budget * flops_per_step(spec.network_method, spec.params, plan.data.signal) for spec in trainings]
    if any(flops):
        print_line(
            f"Training takes {format_flops(sum(flops))} (floating-point operations) for {len(trainings)} networks. "
            f"The costliest takes {max(flops) / sum(flops):.0%} of that."
        )


def print_dry_run(plan: Plan, study: StudyFolder) -> None:
    """Prints a plan's runs, which of their networks would be reused, and the resources that they would get."""
    with ray_session() if cluster_address() else nullcontext():
        allocation = allocate_now(plan)
    print_planned_runs(plan, _reusable_networks(plan, study, allocation))
    if plan.config.plan == "scaling-law":
        _print_cost(plan)
    print_line(str(allocation))
