"""Where jobs run: one in Tune's own reused actor, or one after another on the workers of a Ray Train run."""

import logging
import os
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any

from ray import tune
from ray.tune.trainable.function_trainable import wrap_function

from reports.runs import Code, Run
from study.cluster.resources import Resources
from study.cluster.teams import Channel, WarmTeam
from study.common.errors import StudyError
from study.engine.job import Job
from study.engine.preflight import Expected
from study.plans.data import StudyData
from study.record.folder import StudyFolder
from study.scoring.edits import check_worker_code
from study.training.device import UnusableNode, claim_device, spoils_process, tune_process
from study.training.reader import Reader
from study.training.team import Team

#: The keys of what a trial reports to Tune: a run or an error, and the placement group of its Ray Train workers.
MESSAGE, PLACEMENT_GROUP = "message", "placement_group"
#: A trial that only steers Ray Train takes no CPU from its workers, and stays off spot nodes.
STEERING = {"node:__internal_head__": 0.001}


@dataclass
class Shared:
    """What every job of a study needs."""

    data: StudyData
    study: StudyFolder
    reader: Reader
    expected: Expected
    precision: str
    reuse: bool
    #: The code that the study was begun with.
    code: list[Code]


@dataclass
class Order:
    """One of Tune's trials."""

    runs: list[Run]
    resources: Resources
    in_team: bool

    def __repr__(self) -> str:
        return self.runs[0].key


def summary(error: BaseException) -> str:
    lines = [line.strip() for line in str(error).splitlines() if line.strip()] or [""]
    nested = type(error).__module__.startswith("ray")
    return (lines[-1] if nested else f"{type(error).__name__}: {lines[0]}")[:300]


def _work(runs: list[Run], shared: Shared, team: Team, report: Callable[[Run], bool]) -> None:
    ended = set()

    def post(run: Run) -> bool:
        if run.ended:
            ended.add(run.key)
        return report(run)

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


def _serve(runs: list[Run], shared: Shared, resources: Resources, channel: Channel | None = None) -> None:
    """Makes these runs. A Ray Train worker has a `channel` to its Tune trial, and goes on to the jobs that it sends."""
    tune_process(resources.cpus)
    try:
        shared.expected.insist()
        device = claim_device(resources.gpus, in_team=channel is not None)
        if channel is None:
            _work(runs, shared, Team(device, precision=shared.precision), _report)
            return
        team = Team.of_process_group(device, shared.precision)
        while runs:
            _work(runs, shared, team, lambda run: channel.send(run, wait=run.at_rung))
            runs = team.announce(channel.next_job() if team.leads else None)
    except (OSError, StudyError) as error:  # a full disk or a lost shard would fail every other run too
        plain = error if isinstance(error, StudyError) else OSError(str(error))
        (channel.send if channel else _report)(plain)
        if isinstance(error, UnusableNode):
            raise


def _report(message: Run | Exception, placement_group: Any = None) -> bool:
    """Reports to Tune. If Tune stops the trial, this raises SystemExit and does not return."""
    metrics = (
        {"step": message.steps, "validation_score": message.validation_score()} if isinstance(message, Run) else {}
    )
    tune.report({MESSAGE: message, PLACEMENT_GROUP: placement_group, **metrics})
    return False


def _run_order(config: dict[str, Any], shared: Shared) -> None:
    order = config["order"]
    # A pruned trial may be reading ahead. Tune would give it two seconds to end, and then fail the next trial.
    os.environ.setdefault("TUNE_FUNCTION_THREAD_TIMEOUT_S", "300")
    if order.in_team:
        WarmTeam.run(order.runs, order.resources, partial(_serve, shared=shared, resources=order.resources), _report)
    else:
        _serve(order.runs, shared, order.resources)


def trainable(shared: Shared) -> type:
    """Returns what Tune runs for each of its trials."""

    class Trial(wrap_function(tune.with_parameters(_run_order, shared=shared))):  # type: ignore[misc]
        @classmethod
        def default_resource_request(cls, config: dict[str, Any]) -> tune.PlacementGroupFactory:
            order = config["order"]
            if order.in_team:
                return tune.PlacementGroupFactory([STEERING])
            bundle, selector = order.resources.per_worker, order.resources.label_selector
            return tune.PlacementGroupFactory([bundle], bundle_label_selector=[selector] if selector else None)

        def cleanup(self) -> None:
            WarmTeam.dismiss()
            super().cleanup()

    return Trial
