"""Shows what a study would run, and on what, without training anything."""

from collections import Counter
from contextlib import nullcontext

import torch

from reports.formatting import format_flops
from reports.metadata import CodeFingerprint
from reports.runs import RunSpec
from reports.statistics.data_drawn import DATA_AXES
from study.cluster.machine import cluster_address
from study.cluster.resources import Allocation, has_free_room
from study.cluster.session import ray_session
from study.common.locations import digest
from study.common.terminal import print_line
from study.engine.display import print_planned_runs
from study.engine.duration import DurationEstimate, round_duration, settings_to_time
from study.engine.measurement import Measurement
from study.engine.packing import gpu_shares, measure_here, measure_on_a_worker
from study.engine.placement import allocate_now, could_share_gpus
from study.engine.run_queue import load_runs_for_resume
from study.engine.source_networks import SourceNetworks
from study.identity.code_fingerprint import fingerprint_code
from study.identity.network_cache import NetworkCache, cache_index_folder
from study.plans.batch_order import DEFAULT_WINDOW_MIB
from study.plans.plan import Plan, steps_to_train
from study.record.folder import StudyFolder
from study.stages.cost import flops_per_step
from study.training.worker_group import Hardware, WorkerGroup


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
    code_by_setting: dict[str, CodeFingerprint] = {}
    for spec in {spec.network_key: spec for spec in plan.known_runs({}) if spec.budget}.values():
        setting = digest(spec.network_method, spec.params | dict.fromkeys([*DATA_AXES, "steps"]))
        if setting not in code_by_setting:
            code_by_setting[setting] = fingerprint_code(spec.network_method, spec.network_params, plan.data.signal)
        world_size = 1 if spec.role == "control" else config.workers
        for precision in _possible_precisions(config.precision, allocation):
            syncs = config.sync_batch_norm and world_size > 1 and allocation.gpus > 0
            window_mib = config.window_mib or DEFAULT_WINDOW_MIB
            device_type = "cuda" if allocation.gpus else "cpu"
            hardware = Hardware(precision, device_type, world_size, syncs, window_mib, config.compile)
            match = next(
                NetworkCache(study, spec, plan.data.as_seen_by(spec), hardware, code_by_setting[setting]).find(), None
            )
            if match:
                holders[spec.network_key] = match[0]
    return holders


def _print_cost(plan: Plan) -> None:
    """Prints the floating-point operations that a plan's trainings take, in all and for the costliest one."""
    steps = steps_to_train(plan.initial_runs)
    by_training: Counter[str] = Counter()
    for spec in {spec.network_key: spec for spec in plan.initial_runs if spec.budget}.values():
        of_step = spec.accumulate * flops_per_step(spec.network_method, spec.params, plan.data.signal)
        by_training[spec.trajectory_key or spec.network_key] += round(steps[spec.network_key] * of_step)
    flops = list(by_training.values())
    if any(flops):
        print_line(
            f"The {len(flops)} trainings take {format_flops(sum(flops))} (floating-point operations), "
            f"if none is reused. The costliest takes {max(flops) / sum(flops):.0%} of that. For a smaller study, give "
            "--vary fewer or smaller values of pretext_subjects (people), pretext_hours (from each), width or steps."
        )


def _print_resources_and_duration(plan: Plan, allocation: Allocation, waiting: list[RunSpec], reused: set[str]) -> None:
    """Prints what each trial would get, and about how long the waiting runs would take.

    On a cluster that has no room now, it starts no node just to time a few steps.
    """
    could_share = could_share_gpus(plan, allocation)
    if cluster_address() and not has_free_room(allocation):
        print_line(str(allocation) + (" Trials that need little memory will share GPUs." if could_share else ""))
        print_line("How long it will take is not known, since no worker is free now to time a few steps.")
        return
    by_kind = settings_to_time(plan.initial_runs + waiting)
    settings = list(by_kind.values())
    measurements = (measure_on_a_worker if cluster_address() else measure_here)(settings, plan, allocation)
    if could_share:
        allocation = allocate_now(plan, gpu_shares(settings, measurements))
    print_line(str(allocation))
    errors = {name: one for (name, _), one in zip(settings, measurements, strict=True) if isinstance(one, str)}
    for name, error in errors.items():
        print_line(f"A step of {name} failed, as its runs are likely to: {error}", "yellow")
    if not errors:
        measured = {kind: one for kind, one in zip(by_kind, measurements, strict=True) if isinstance(one, Measurement)}
        estimate = DurationEstimate(plan, allocation, measured)
        seconds = estimate.total_s(waiting, reused)
        print_line(f"It will take about {round_duration(seconds)} here, going by a few timed steps.")
        for probe in sorted(estimate.unpriced):
            print_line(f"That leaves out the probe {probe}, which does not say what it costs.", "yellow")


def print_dry_run(plan: Plan, study: StudyFolder, networks: SourceNetworks) -> None:
    """Prints a plan's runs, which of their networks would be reused, their resources and how long they would take."""
    with ray_session() if cluster_address() else nullcontext():
        allocation = allocate_now(plan)
        holders = _reusable_networks(plan, study, allocation)
        if networks.source:
            holders |= dict.fromkeys(networks.found, networks.source.root.name)
        print_planned_runs(plan, holders)
        if plan.varies_sizes:
            _print_cost(plan)
        stored = load_runs_for_resume(study)
        waiting = [spec for spec in plan.known_runs(stored) if not (spec.key in stored and stored[spec.key].ended)]
        if waiting or plan.future_budgets():
            _print_resources_and_duration(plan, allocation, waiting, set(holders))
        else:
            print_line("All of these runs have ended already.")
    if (plan.config.until_decided or 0) > plan.config.seeds:
        print_line(f"Undecided questions then get as many as {plan.config.until_decided} seeds, which takes longer.")
