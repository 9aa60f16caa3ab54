"""Where a job runs: in Tune's own reused actor, or on the workers of a Ray Train run."""

import ctypes
import logging
import os
import platform
from dataclasses import dataclass
from typing import Any

import torch
from threadpoolctl import threadpool_limits

from reports.runs import Run
from study.cluster.resources import Resources
from study.common.errors import StudyError
from study.engine.job import Job
from study.engine.preflight import unreachable
from study.plans.data import StudyData
from study.record.folder import StudyFolder
from study.training.reader import Reader
from study.training.team import Team


@dataclass
class Shared:
    """What every job of a study needs. Jobs answer through `mailbox`, with a run or an error that ends all."""

    data: StudyData
    study: StudyFolder
    reader: Reader
    resources: Resources
    precision: str
    mailbox: Any


def tune_process(threads: int) -> None:
    torch.set_num_threads(threads)
    threadpool_limits(threads)
    torch.backends.cudnn.benchmark = True
    if platform.libc_ver()[0] == "glibc":
        # Otherwise each step's large tensors go back to the kernel, and are faulted in again by the next.
        trim_threshold, mmap_max = -1, -4
        ctypes.CDLL(None).mallopt(trim_threshold, 2**30)
        ctypes.CDLL(None).mallopt(mmap_max, 0)


def _work(runs: list[Run], shared: Shared, team: Team) -> None:
    tune_process(shared.resources.cpus)
    ended = set()

    def post(run: Run) -> None:
        if run.ended:
            ended.add(run.key)
        shared.mailbox.put(run)

    try:
        if fault := unreachable([shared.study.config_file, *shared.data.manifests]):
            raise StudyError(fault)
        Job(runs, shared.data, shared.study, shared.reader, team, post).execute()
    except (OSError, StudyError) as error:  # a full disk or a lost shard would fail every other run too
        shared.mailbox.put(StudyError(str(error)) if isinstance(error, StudyError) else OSError(str(error)))
    except Exception as error:
        logging.getLogger(__name__).exception("run %s failed", runs[0].key)
        # Lost data or a lost team-mate: Tune starts the job again, from its checkpoint.
        if team.size > 1 or type(error).__module__.startswith("ray"):
            raise
        for run in runs:
            if run.key not in ended:
                post(run.model_copy(update={"status": "failed", "retry": True, "message": summary(error)}))


def summary(error: BaseException) -> str:
    lines = [line.strip() for line in str(error).splitlines() if line.strip()] or [""]
    nested = type(error).__module__.startswith("ray")
    return (lines[-1] if nested else f"{type(error).__name__}: {lines[0]}")[:300]


def _device(resources: Resources) -> torch.device:
    """Ray has already pointed this process at its GPU."""
    usable = resources.gpus and torch.cuda.is_available()
    return torch.device("cuda", torch.cuda.current_device()) if usable else torch.device("cpu")


def _on_train_worker(config: dict[str, Any]) -> None:
    import ray
    import ray.train.torch

    shared, context = ray.get(config["shared"]), ray.train.get_context()
    if shared.resources.gpus and torch.cuda.is_available():
        torch.cuda.set_device(ray.train.torch.get_device())
    team = Team(_device(shared.resources), context.get_world_rank(), context.get_world_size(), shared.precision)
    _work(config["runs"], shared, team)


def _through_ray_train(runs: list[Run], shared: Shared) -> None:
    import ray
    from ray.train import RunConfig, ScalingConfig
    from ray.train.torch import TorchConfig, TorchTrainer

    resources, scratch = shared.resources, shared.study.scratch
    TorchTrainer(
        _on_train_worker,
        train_loop_config={"runs": runs, "shared": ray.put(shared)},
        torch_config=TorchConfig(
            backend="nccl" if resources.gpus and torch.distributed.is_nccl_available() else "gloo"
        ),
        scaling_config=ScalingConfig(
            num_workers=resources.workers, use_gpu=bool(resources.gpus), resources_per_worker=resources.per_worker
        ),
        run_config=RunConfig(
            name=f"train-{runs[0].key}-{os.urandom(4).hex()}",
            storage_path=scratch.path,
            storage_filesystem=scratch.filesystem,
        ),
    ).fit()


def run_job(config: dict[str, str], shared: Shared) -> None:
    """The function that Tune runs for each of its trials."""
    runs = [Run.model_validate_json(line) for line in config["runs"].split("\n")]
    if shared.resources.ray_train:
        _through_ray_train(runs, shared)
    else:
        _work(runs, shared, Team(_device(shared.resources), precision=shared.precision))
