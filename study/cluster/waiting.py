"""Waits for nodes, says what it is waiting for, and gives up in the end."""

import re
import shutil
import subprocess
import sys
import time
from pathlib import Path

from reports.formatting import format_duration
from study.cluster.resources import Allocation, Cluster, NoRoomError, ResourceRequest, allocate, cluster_nodes
from study.common.errors import StudyError
from study.common.terminal import print_line

DEFAULT_MINUTES = 30
#: Starting a worker takes a while anywhere, so a shorter wait goes unmentioned.
FIRST_NOTICE_S = 45
#: How long a study waits for listed hosts that may bring GPUs, before it settles for CPUs.
GPU_HOST_WAIT_S = 120
STATUS_TIMEOUT_S = 30


def autoscaler_status() -> str:
    """Returns, on one line, what `ray status` says of pending nodes, failures and demands."""
    import ray

    program = shutil.which("ray", path=Path(sys.executable).parent) or "ray"
    try:
        command = [program, "status", "--address", ray.get_runtime_context().gcs_address]
        text = subprocess.check_output(command, text=True, stderr=subprocess.DEVNULL, timeout=STATUS_TIMEOUT_S)
    except (OSError, subprocess.SubprocessError):
        return "nothing; try `ray status`"
    lines = [line.strip() for line in text.splitlines() if re.search(r"\w", line) and not line.startswith("====")]
    return " ".join(line for line in lines if not re.search(r"memory|^Node status|^Resources", line))[:1200]


class WaitTimer:
    """Times a wait for nodes, with a limit of so many `minutes`, or by default 30."""

    def __init__(self, minutes: float | None) -> None:
        self.user_set_limit = minutes is not None
        self.limit_s = 60 * (DEFAULT_MINUTES if minutes is None else minutes)
        self.reset()

    def reset(self) -> None:
        """Starts the wait again from zero."""
        self._started_at = time.monotonic()
        self._next_notice_s = float(FIRST_NOTICE_S)

    @property
    def elapsed_s(self) -> float:
        """How long the wait has lasted."""
        return time.monotonic() - self._started_at

    def check(self, awaited: str, has_progressed: bool = False) -> None:
        """Prints a notice of the wait now and then, and raises StudyError once it is over the limit.

        Args:
            awaited: What is being waited for, in words.
            has_progressed: Whether the study has had nodes before. Spot nodes come back, so it then waits without
                end, unless the user set a limit.
        """
        endless = has_progressed and not self.user_set_limit
        if self.elapsed_s > self.limit_s and not endless:
            raise StudyError(
                f"gave up after {format_duration(self.elapsed_s)} of waiting for {awaited}. The autoscaler reports: "
                f"{autoscaler_status()}. Mend that, or give a longer --wait, and run the same command to go on."
            )
        if self.elapsed_s > self._next_notice_s:
            self._next_notice_s = min(3 * self._next_notice_s, self._next_notice_s + 60 * DEFAULT_MINUTES)
            if endless:
                how_long = (
                    f"as it has for {format_duration(self.elapsed_s)}, and will until it comes (--wait sets a limit)"
                )
            else:
                how_long = f"for {format_duration(self.limit_s - self.elapsed_s)} more"
            print_line(f"Waiting for {awaited}, {how_long}. The autoscaler reports: {autoscaler_status()}", "yellow")


def _gpus_may_still_join(request: ResourceRequest, cluster: Cluster, allocation: Allocation) -> bool:
    """Returns whether CPUs were chosen by default, while only the head has joined of a cluster's listed hosts."""
    chose_cpus = request.gpus_per_worker is None and not allocation.gpus
    return chose_cpus and cluster.joining > 0 and len(cluster.running) == 1


def wait_for_allocation(request: ResourceRequest, network_count: int, minutes: float | None) -> Allocation:
    """Returns the trials' resources, once the cluster has room for one trial.

    It waits only if hosts are on their way, if the cluster has no CPUs yet, or if the user gave `minutes` to wait.

    Raises:
        StudyError: If a trial does not fit and there is no reason to wait, or if the wait is over its limit.
    """
    timer = WaitTimer(minutes)
    while True:
        cluster = cluster_nodes()
        try:
            allocation = allocate(request, cluster, network_count)
        except NoRoomError as error:
            has_cpus = any(node_type.cpus for node_type in cluster.running + cluster.possible)
            if has_cpus and not cluster.joining and not minutes:
                raise
            timer.check(f"nodes to join, as {str(error).partition('. Lower')[0]}")
        else:
            waited_enough = timer.elapsed_s > min(GPU_HOST_WAIT_S, timer.limit_s - 2)
            if waited_enough or not _gpus_may_still_join(request, cluster, allocation):
                return allocation
            timer.check(f"one of {cluster.joining} listed hosts to join, in case it has a GPU")
        time.sleep(1)


def wait_for_worker_node(
    allocation: Allocation, timer: WaitTimer, trials: int = 1, has_progressed: bool = False
) -> str:
    """Returns the id of a node that has room for one worker, once the autoscaler has started one if need be.

    Meanwhile it asks for room for so many `trials`, so that their nodes start together. It asks with placement groups.
    Tasks would have to be cancelled, and Ray aborts the driver if a task is cancelled just as it ends.
    """
    from ray.util import placement_group, placement_group_table, remove_placement_group

    groups = [placement_group([allocation.per_worker]) for _ in range(trials * allocation.workers)]
    try:
        while True:
            for table in map(placement_group_table, groups):
                if table["state"] == "CREATED":
                    return table["bundles_to_node_id"][0]
            timer.check(f"room for a trial of {allocation.per_trial_text}", has_progressed)
            time.sleep(0.2)
    finally:
        for group in groups:
            remove_placement_group(group)
