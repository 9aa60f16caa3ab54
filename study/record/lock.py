"""Lets only one driver run a study at a time."""

import json
import os
import socket
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager, nullcontext, suppress
from pathlib import Path

from filelock import FileLock, Timeout

from study.common.errors import StudyError
from study.common.locations import Location, cache_folder, digest

RENEW_S = 15
STALE_S = 90
#: `status` holds a free lock for a moment, to see that it is free. A driver waits this long for it.
WAIT_S = 1


def _busy_error(root: Location, where: str) -> StudyError:
    """Returns the error for a study that another driver is running."""
    return StudyError(f"{root} is being run by another driver{where}. Wait for it, stop it, or choose another --name.")


@contextmanager
def _lease(root: Location) -> Iterator[None]:
    """Holds a lease on a study in an object store, which has no locks: a file that a thread rewrites every 15 s.

    Raises StudyError if another host has rewritten it lately.
    """
    lease = root / ".lease"
    host = socket.gethostname()
    if lease.exists():
        held = lease.read_json()
        if held["host"] != host and time.time() < held["time"] + STALE_S:
            raise _busy_error(root, f" on {held['host']}, or was until under {STALE_S} s ago")
    released = threading.Event()

    def renew() -> None:
        """Writes this host, process and time to the lease file."""
        lease.write(json.dumps({"host": host, "pid": os.getpid(), "time": time.time()}))

    def keep_renewing() -> None:
        """Renews the lease at intervals until it is released."""
        while not released.wait(RENEW_S):
            with suppress(OSError):
                renew()

    renew()
    renewer = threading.Thread(target=keep_renewing, daemon=True)
    renewer.start()
    try:
        yield
    finally:
        released.set()
        renewer.join()
        with suppress(OSError):
            lease.delete()


def _lock_file(root: Location) -> Path:
    """Returns the file whose lock a study's driver holds. For a study in an object store, that is on this machine."""
    return cache_folder() / f"{digest(root.uri)}.lock" if root.remote else Path(root, ".lock")


def is_running(root: Location) -> bool:
    """Returns whether a driver has this study. Raises OSError if that cannot be known, as in a read-only folder."""
    if root.remote:
        lease = root / ".lease"
        held = lease.read_json() if lease.exists() else None
        if held and held["host"] != socket.gethostname():
            return time.time() < held["time"] + STALE_S
    if not _lock_file(root).exists():
        return False
    try:
        with FileLock(_lock_file(root), timeout=0):
            return False
    except Timeout:
        return True


@contextmanager
def lock_study(root: Location) -> Iterator[None]:
    """Holds a study's lock, and raises StudyError if another driver has it.

    The system frees a file lock however its process ends, so a killed driver does not block the next.
    """
    path = _lock_file(root)
    path.parent.mkdir(parents=True, exist_ok=True)
    try:
        held = FileLock(path).acquire(timeout=WAIT_S)
    except Timeout:
        raise _busy_error(root, "") from None
    with held, _lease(root) if root.remote else nullcontext():
        yield
