"""Decides what share of a GPU each job needs, from the memory that its method takes on one of the cluster's GPUs."""

import logging
from dataclasses import dataclass, field
from typing import Any

from methods.signal import SignalSpec
from reports.runs import RunSpec
from study.cluster.resources import MAX_TRIALS_PER_GPU, Allocation
from study.common.errors import describe_exception
from study.engine.given_classes import InteractiveMethods
from study.engine.measurement import Measurement, measure_method
from study.plans.plan import Plan
from study.record.code_version import user_defined_names, user_modules
from study.training.device import get_device
from study.training.process import configure_process, using_threads
from study.training.worker_group import WorkerGroup

#: A job gets at least this many times the memory that was measured.
HEADROOM = 1.5
TIMEOUT_S = 300
#: A method's name and its parameters.
Setting = tuple[str, dict[str, Any]]


def share_for(memory_share: float) -> float:
    """Returns the smallest of 1, ½, ¼ and ⅛ of a GPU that has room for this share of its memory, with headroom."""
    share = 1.0
    while share > 1 / MAX_TRIALS_PER_GPU and share / 2 >= HEADROOM * memory_share:
        share /= 2
    return share


@dataclass
class GpuShares:
    """The least share of a GPU that each job of a study needs."""

    #: A method that is not here, such as a control without a network, needs no more than the smallest.
    by_method: dict[str, float]
    #: The most host memory that one trial's process took.
    process_bytes: int
    #: For jobs that have run out of memory, by network key.
    _by_network: dict[str, float] = field(default_factory=dict)

    @property
    def trials_per_gpu(self) -> int:
        """How many trials of the smallest method fit on one GPU."""
        return round(1 / min(self.by_method.values()))

    def of(self, spec: RunSpec) -> float:
        """Returns the least share that a run's job needs."""
        return self._by_network.get(spec.network_key) or self.by_method.get(spec.network_method, 0.0)

    def double(self, spec: RunSpec, too_small: float) -> None:
        """Gives a run's job twice the share in which it ran out of memory."""
        self._by_network[spec.network_key] = min(1.0, 2 * too_small)


def _measure_each(
    settings: list[Setting], signal: SignalSpec, allocation: Allocation, precision: str
) -> list[Measurement | str]:
    """Measures these settings in this process, on its device. One that fails gives its error in place of that."""
    workers = WorkerGroup(get_device(allocation.gpus), precision=precision)
    measurements: list[Measurement | str] = []
    for name, params in settings:
        try:
            measurements.append(measure_method(name, params, signal, workers))
        except Exception as error:  # a user's method can fail in any way
            measurements.append(describe_exception(error, user_modules(user_defined_names(name, params))))
    return measurements


def measure_here(settings: list[Setting], plan: Plan, allocation: Allocation) -> list[Measurement | str]:
    """Measures these settings in this process, with the threads and the device that a trial would have."""
    with using_threads(allocation.threads):
        return _measure_each(settings, plan.data.signal, allocation, plan.config.precision)


def measure_on_a_worker(settings: list[Setting], plan: Plan, allocation: Allocation) -> list[Measurement | str]:
    """Measures these settings in a Ray task with one worker's resources. It gives up after five minutes."""
    import ray

    signal = plan.data.signal
    precision = plan.config.precision

    def measure(_: InteractiveMethods) -> list[Measurement | str]:
        configure_process(allocation.threads)
        return _measure_each(settings, signal, allocation, precision)

    task = ray.remote(num_cpus=allocation.cpus, num_gpus=allocation.gpus, max_calls=1)(measure).remote(
        InteractiveMethods(plan.config.methods)
    )
    try:
        return ray.get(task, timeout=TIMEOUT_S)
    except ray.exceptions.RayError as error:
        logging.getLogger(__name__).warning("no method could be measured", exc_info=True)
        if isinstance(error, ray.exceptions.GetTimeoutError):  # cancelling a task that has just ended can abort Ray
            ray.cancel(task, force=True)
        return [type(error).__name__] * len(settings)


def gpu_shares(settings: list[Setting], measurements: list[Measurement | str]) -> GpuShares | None:
    """Returns the share that each measured method needs, or None if none is small enough to share a GPU."""
    by_method: dict[str, float] = {}
    for (name, _), measurement in zip(settings, measurements, strict=True):
        by_method.setdefault(name, 1.0 if isinstance(measurement, str) else share_for(measurement.gpu_memory_share))
    if min(by_method.values()) == 1:
        return None
    return GpuShares(by_method, max(one.process_bytes for one in measurements if isinstance(one, Measurement)))


def measure_gpu_shares(plan: Plan, allocation: Allocation) -> GpuShares | None:
    """Measures each method's base setting on a whole GPU, and returns the shares that they need."""
    settings = [(space.name, space.network_params(space.base)) for space in plan.spaces]
    return gpu_shares(settings, measure_on_a_worker(settings, plan, allocation))
