"""What can be known of the surroundings without starting Ray."""

import math
import os
from contextlib import suppress
from pathlib import Path


def cores() -> int:
    """Those that this process may use, within a container's quota."""
    count = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
    with suppress(OSError, ValueError):
        quota, period = Path("/sys/fs/cgroup/cpu.max").read_text().split()
        count = min(count, math.ceil(int(quota) / int(period)))
    return count


def cluster_address() -> str | None:
    """The cluster that this process was submitted to, or pointed at."""
    address = os.environ.get("RAY_ADDRESS", "")
    return address if address not in ("", "local") else None


def lasting_path(place: str) -> str:
    """A submitted job runs in a temporary copy of its folder, so relative outputs go under the home folder."""
    if "://" in place or Path(place).expanduser().is_absolute() or "runtime_resources" not in Path.cwd().parts:
        return place
    return str(Path.home() / "sleepsweep" / place)


def default_workspace(given: str | os.PathLike[str] | None) -> str:
    return lasting_path(os.fspath(given or os.environ.get("STUDY_WORKSPACE") or "runs"))
