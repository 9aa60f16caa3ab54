"""Waiting for nodes: it says what for and why, and it ends."""

import re
import time

from reports.units import duration
from study.cluster.resources import Cluster, NoRoom, Request, Resources, allot, cluster_nodes
from study.common.errors import StudyError
from study.common.terminal import say

DEFAULT_MINUTES = 30
#: Starting a worker takes a while anywhere, so a shorter wait goes unmentioned.
QUIET_S = 45
#: How long a study holds off from CPUs for listed hosts that may bring GPUs.
GRACE_S = 120


def autoscaler_report() -> str:
    """What `ray status` would say of pending nodes, failures and demands."""
    import ray
    from ray._private import ray_constants
    from ray.autoscaler._private.commands import debug_status
    from ray.experimental.internal_kv import _internal_kv_get

    try:
        keys = (ray_constants.DEBUG_AUTOSCALING_STATUS, ray_constants.DEBUG_AUTOSCALING_ERROR)
        status, fault = (_internal_kv_get(key) for key in keys)
        text = debug_status(status, fault, address=ray.get_runtime_context().gcs_address)
    except Exception as error:  # these are Ray's private calls, and the wait must be explained without them too
        text = f"nothing ({type(error).__name__}); try `ray status`"
    lines = [line.strip() for line in text.splitlines() if re.search(r"\w", line) and not line.startswith("====")]
    return " ".join(line for line in lines if not re.search("memory|^Node status|^Resources", line))[:1200]


class Wait:
    """Measures a time in which nothing runs."""

    def __init__(self, minutes: float | None) -> None:
        self.asked = minutes is not None
        self.limit_s = 60 * (DEFAULT_MINUTES if minutes is None else minutes)
        self.reset()

    def reset(self) -> None:
        self.since, self.speak_at_s = time.monotonic(), float(QUIET_S)

    @property
    def seconds(self) -> float:
        return time.monotonic() - self.since

    def goes_on(self, awaited: str, has_advanced: bool = False) -> None:
        """Raises StudyError once it has gone on for too long.

        A study that `has_advanced` has had its nodes before, and spot nodes come back. It waits on, unless the user
        set a limit.
        """
        endless = has_advanced and not self.asked
        if self.seconds > self.limit_s and not endless:
            raise StudyError(
                f"gave up after {duration(self.seconds)} of waiting for {awaited}. The autoscaler reports: "
                f"{autoscaler_report()}. Mend that, or give a longer --wait, and run the same command to go on."
            )
        if self.seconds > self.speak_at_s:
            self.speak_at_s = min(3 * self.speak_at_s, self.speak_at_s + 60 * DEFAULT_MINUTES)
            if endless:
                how_long = f"as it has for {duration(self.seconds)}, and will until it comes (--wait sets a limit)"
            else:
                how_long = f"for {duration(self.limit_s - self.seconds)} more"
            say(f"Waiting for {awaited}, {how_long}. The autoscaler reports: {autoscaler_report()}", "yellow")


def _may_bring_gpus(asked: Request, cluster: Cluster, found: Resources) -> bool:
    return asked.gpus_per_worker is None and not found.gpus and cluster.joining > 0 and len(cluster.running) == 1


def await_room(asked: Request, networks: int, minutes: float | None) -> Resources:
    """A trial that does not fit is refused, unless hosts are on their way or the user said to wait."""
    wait = Wait(minutes)
    while True:
        cluster = cluster_nodes()
        try:
            found = allot(asked, cluster, networks)
            if not _may_bring_gpus(asked, cluster, found) or wait.seconds > min(GRACE_S, wait.limit_s - 2):
                return found
            wait.goes_on(f"one of {cluster.joining} listed hosts to join, in case it has a GPU")
        except NoRoom as error:
            if not (cluster.joining or minutes or not any(nodes.cpus for nodes in cluster.running + cluster.possible)):
                raise
            wait.goes_on(f"nodes to join, as {str(error).partition('. Lower')[0]}")
        time.sleep(1)
