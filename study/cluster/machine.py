"""Finds out what can be known of the machine and the cluster without starting Ray."""

import math
import os
import sys
from contextlib import suppress
from pathlib import Path


def usable_cores() -> int:
    """Returns the number of CPU cores that this process may use, within a container's quota."""
    count = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
    with suppress(OSError, ValueError):
        quota, period = Path("/sys/fs/cgroup/cpu.max").read_text().split()
        count = min(count, math.ceil(int(quota) / int(period)))
    return count


def cluster_address() -> str | None:
    """Returns the address of the Ray cluster that this process was submitted to or pointed at, if any."""
    address = os.environ.get("RAY_ADDRESS", "")
    return address if address not in ("", "local") else None


def persistent_path(place: str) -> str:
    """Returns a path for output that will outlast this process.

    A job from `ray job submit` runs in a temporary copy of its folder, so there a relative path is put under
    `~/sleepsweep`. Any other path is returned as it is.
    """
    if "://" in place or Path(place).expanduser().is_absolute() or "runtime_resources" not in Path.cwd().parts:
        return place
    return str(Path.home() / "sleepsweep" / place)


def default_workspace(given: str | os.PathLike[str] | None) -> str:
    """Returns the folder that holds the studies: the one given, else `$STUDY_WORKSPACE`, else `runs`."""
    return persistent_path(os.fspath(given or os.environ.get("STUDY_WORKSPACE") or "runs"))


def ray_is_running() -> bool:
    """Returns whether this process is connected to Ray, without importing Ray."""
    return "ray" in sys.modules and sys.modules["ray"].is_initialized()


def current_node_id() -> str:
    """Returns the id of the Ray node that this process is on, or nothing outside Ray."""
    return sys.modules["ray"].get_runtime_context().get_node_id() if ray_is_running() else ""
