"""`check`: whether a study will run here, tried on each kind of node."""

import os
import socket
import threading
import uuid
from collections.abc import Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import suppress
from dataclasses import replace
from typing import Any

from study.cluster.machine import default_workspace
from study.cluster.resources import Request, Resources
from study.cluster.session import chatter_to, on_node, ray_session
from study.cluster.waiting import Wait, await_room
from study.common.errors import StudyError, some
from study.common.locations import Location, cache_folder
from study.common.terminal import say
from study.engine import self_test
from study.engine.preflight import MAX_NODES, TIMEOUT_S, Expected, cannot_run, versions
from study.plans.config import make_config
from study.plans.data import data_source, open_cohort
from study.shards.codec import read_entry
from study.shards.manifest import Cohort
from study.tracking.server import Tracking

#: What was tried, and what is wrong with it, if anything.
Line = tuple[str, str | None]


def _every_shard(cohort: Cohort) -> Line:
    entries = cohort.manifest.recordings
    with ThreadPoolExecutor(16) as pool:
        footers = pool.map(read_entry, map(cohort.shard, entries))
    bad = [
        one.shard for one, footer in zip(entries, footers, strict=True) if not footer or footer.content != one.content
    ]
    fault = f"{some(bad, 3)}: missing, cut short or not the manifest's. Copy them again, or run `prepare` again."
    return f"the driver: opening all {len(entries)} shards", fault if bad else None


def _on_a_node(expected: Expected, gpus: float | None) -> list[Line]:
    """With `gpus`, it also trains a step."""
    lines = list(expected.faults().items())
    if gpus is not None:
        lines += self_test.step_in_each_precision(expected.shards[0] if not expected.data() else None, gpus)
    return [(f"{socket.gethostname()}: {what}", fault) for what, fault in lines]


def _outcome(ray: Any, task: Any, name: str) -> list[Line]:
    try:
        return ray.get(task, timeout=TIMEOUT_S)
    except ray.exceptions.GetTimeoutError:
        ray.cancel(task, force=True)
        return [(f"{name}: a task", f"did not end within {TIMEOUT_S} s. Is the node busy with another study?")]
    except ray.exceptions.RayError as error:
        return [(f"{name}: code and versions", cannot_run(error))]


def _nodes(ray: Any, expected: Expected, resources: Resources, wait: Wait) -> Iterator[Line]:
    """First a worker as a trial would get it, which the autoscaler may have to start; then the nodes that there are."""
    remote = ray.remote(_on_a_node)
    placed = (
        ray.remote(lambda: ray.get_runtime_context().get_node_id())
        .options(num_cpus=1, num_gpus=resources.gpus)
        .remote()
    )
    while not ray.wait([placed], timeout=1)[0]:
        wait.goes_on(f"room for a trial of {resources.each}")
    nodes = sorted((node for node in ray.nodes() if node["Alive"]), key=lambda node: node["NodeID"] != ray.get(placed))
    kinds, tasks = set(), {}
    for node in nodes[:MAX_NODES]:
        own, place = node["Resources"], on_node(node["NodeID"])
        kind = (own.get("CPU"), own.get("GPU"), *sorted(name for name in own if name.startswith("accelerator_type")))
        trains = own.get("CPU", 0) >= 1 and own.get("GPU", 0) >= resources.gpus and kind not in kinds
        kinds.add(kind)
        task = remote.options(**place | ({"num_cpus": 1, "num_gpus": resources.gpus} if trains else {}))
        tasks[task.remote(expected, resources.gpus if trains else None)] = node["NodeManagerHostname"]
    for task, name in tasks.items():
        yield from _outcome(ray, task, name)


def _all_reduce(resources: Resources, wait: Wait) -> Iterator[Line]:
    from study.cluster.teams import run_team
    from study.engine.worker import summary

    if resources.parallel * resources.workers < 2:
        yield "an all-reduce is not needed, as there is room for one worker only", None
        return
    team = replace(resources, workers=max(2, resources.workers), cpus=1, ray_train=True)
    if 0 < team.gpus < 1:
        yield "an all-reduce is not needed, as workers that share a GPU never form a team", None
        return
    done: Future[str | None] = Future()

    def attempt() -> None:
        try:
            run_team(self_test.all_reduce, {"gpus": team.gpus}, team)
            done.set_result(None)
        except Exception as error:  # Ray Train wraps whatever went wrong on a worker
            done.set_result(f"{summary(error)} Open the nodes' ports to each other, or set NCCL_SOCKET_IFNAME.")

    threading.Thread(target=attempt, daemon=True).start()
    wait.reset()
    while True:
        with suppress(TimeoutError):
            yield f"an all-reduce between {team.workers} workers", done.result(1)
            return
        wait.goes_on(f"an all-reduce on {team.each}")


def _lines(
    workspace: Location, witness: Location, data: str | None, asked: Request, minutes: float | None
) -> Iterator[Line]:
    try:
        tracking = Tracking.of(workspace)
        tracking.check("sleepsweep-check", artifact=True)
        yield f"the driver: writing to MLflow at {tracking}", None
    except StudyError as error:
        yield "the driver: writing to MLflow", str(error)
    doing = "the driver: writing the workspace"
    try:
        witness.write("")
        doing = "the driver: reading the data"
        cohort = open_cohort(data_source(data), workspace, make_config(None, {"methods": "psd"}), None, download=False)
        yield _every_shard(cohort)
        expected = Expected(versions(), [], [cohort.shard(cohort.manifest.recordings[0])], witness)
        doing = "room for a trial"
        with ray_session() as ray:
            resources = await_room(asked, 0, minutes)
            yield f"room for a trial. {resources}", None
            yield from _nodes(ray, expected, resources, Wait(minutes))
            doing = "an all-reduce"
            yield from _all_reduce(resources, Wait(minutes and minutes + TIMEOUT_S / 60))
    except StudyError as error:
        yield doing, f"{error} What depends on this was not tried."
    except OSError as error:
        yield doing, f"{error}. Give a place that this user may use. What depends on this was not tried."


def check_setup(
    *,
    workspace: str | os.PathLike[str] | None = None,
    data: str | None = None,
    workers: int | None = None,
    gpus_per_worker: float | None = None,
    wait: float | None = None,
) -> None:
    """Prints a line for each check. Raises StudyError unless all hold."""
    config = make_config(None, {"methods": "psd", "workers": workers, "gpus_per_worker": gpus_per_worker, "wait": wait})
    root, failed = Location.of(default_workspace(workspace)), 0
    witness, log = root / f".check-{uuid.uuid4().hex}", Location.of(cache_folder() / "check.log")
    log.delete()
    try:
        with chatter_to(log):
            for what, fault in _lines(
                root, witness, data, Request(config.workers, config.gpus_per_worker), config.wait
            ):
                say(f"FAILED  {what}: {fault}" if fault else f"ok      {what}", "red" if fault else None)
                failed += bool(fault)
    finally:
        with suppress(OSError):
            witness.delete()
    if failed:
        where = f" What libraries printed is in {log}." * log.exists()
        raise StudyError(f"{failed} of the checks failed, so a study would not run here.{where}")
    say("A study will run here.", "bold")
