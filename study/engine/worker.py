"""Where jobs run: one in Tune's own reused actor, or one after another on the workers of a Ray Train run."""

import ctypes
import logging
import platform
from dataclasses import dataclass
from typing import Any

import ray
import torch
from threadpoolctl import threadpool_limits

from reports.runs import Code, Run
from study.cluster.resources import Resources
from study.common.errors import StudyError
from study.engine.edits import check_worker_code
from study.engine.job import Job
from study.engine.preflight import Expected
from study.plans.data import StudyData
from study.record.folder import StudyFolder
from study.training.device import claim_device, spoils_process
from study.training.reader import Reader
from study.training.team import Team


@dataclass
class Shared:
    """What every job of a study needs."""

    data: StudyData
    study: StudyFolder
    reader: Reader
    expected: Expected
    precision: str
    mailbox: Any
    reuse: bool
    #: The code that the study was begun with.
    code: list[Code]


@dataclass
class Order:
    """One of Tune's trials."""

    runs: list[Run]
    resources: Resources
    trial_id: str
    in_team: bool

    def __repr__(self) -> str:
        return self.runs[0].key


def tune_process(threads: int) -> None:
    torch.set_num_threads(threads)
    threadpool_limits(threads)
    torch.backends.cudnn.benchmark = True
    if platform.libc_ver()[0] == "glibc":
        # Otherwise each step's large tensors go back to the kernel, and are faulted in again by the next.
        trim_threshold, mmap_max = -1, -4
        ctypes.CDLL(None).mallopt(trim_threshold, 2**30)
        ctypes.CDLL(None).mallopt(mmap_max, 0)


def summary(error: BaseException) -> str:
    lines = [line.strip() for line in str(error).splitlines() if line.strip()] or [""]
    nested = type(error).__module__.startswith("ray")
    return (lines[-1] if nested else f"{type(error).__name__}: {lines[0]}")[:300]


def _work(runs: list[Run], shared: Shared, team: Team) -> None:
    ended = set()

    def post(run: Run) -> None:
        if run.ended:
            ended.add(run.key)
        ray.get(shared.mailbox.post.remote(run))

    try:
        check_worker_code(shared.code, runs[0], shared.data.signal)
        Job(runs, shared.data, shared.study, shared.reader, team, post, shared.reuse).execute()
    except (OSError, StudyError):
        raise
    except Exception as error:
        logging.getLogger(__name__).exception("run %s failed", runs[0].key)
        # Lost data or a lost team-mate: the job is started again, from its checkpoint.
        if team.size > 1 or type(error).__module__.startswith("ray"):
            raise
        for run in runs:
            if run.key not in ended:
                post(run.model_copy(update={"status": "failed", "retry": True, "message": summary(error)}))
        if spoils_process(error):  # Tune does not reuse the actor of a trial that raised
            raise


def _serve(order: Order, shared: Shared, rank: int = 0, size: int = 1) -> None:
    tune_process(order.resources.cpus)
    try:
        shared.expected.insist()
        team, runs = Team(claim_device(order.resources.gpus, order.in_team), rank, size, shared.precision), order.runs
        while runs:
            _work(runs, shared, team)
            asks = order.in_team and team.leads
            runs = team.announce(ray.get(shared.mailbox.next_job.remote(order.trial_id)) if asks else [])
    except (OSError, StudyError) as error:  # a full disk or a lost shard would fail every other run too
        ray.get(shared.mailbox.post.remote((StudyError if isinstance(error, StudyError) else OSError)(str(error))))


def _on_train_worker(config: dict[str, Any]) -> None:
    import ray.train

    context = ray.train.get_context()
    _serve(config["order"], ray.get(config["shared"]), context.get_world_rank(), context.get_world_size())


def run_order(config: dict[str, Any], shared: Shared) -> None:
    """The function that Tune runs for each of its trials."""
    order = config["order"]
    if order.in_team:
        from study.cluster.teams import run_team

        run_team(_on_train_worker, {"order": order, "shared": ray.put(shared)}, order.resources)
    else:
        _serve(order, shared)
