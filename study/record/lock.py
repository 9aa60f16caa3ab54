"""One driver to a study."""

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

BEAT_S, STALE_S = 15, 90


def _busy(root: Location, where: str) -> StudyError:
    return StudyError(f"{root} is being run by another driver{where}. Wait for it, stop it, or choose another --name.")


@contextmanager
def _lease(root: Location) -> Iterator[None]:
    """Object stores have no locks, so a driver keeps renewing a note that it is there."""
    lease, host = root / ".lease", socket.gethostname()
    if lease.exists():
        held = lease.read_json()
        if held["host"] != host and time.time() < held["time"] + STALE_S:
            raise _busy(root, f" on {held['host']}, or was until under {STALE_S} s ago")
    released = threading.Event()

    def renew() -> None:
        lease.write(json.dumps({"host": host, "pid": os.getpid(), "time": time.time()}))

    def keep() -> None:
        while not released.wait(BEAT_S):
            with suppress(OSError):
                renew()

    renew()
    keeper = threading.Thread(target=keep, daemon=True)
    keeper.start()
    try:
        yield
    finally:
        released.set()
        keeper.join()
        with suppress(OSError):
            lease.delete()


@contextmanager
def exclusive(root: Location) -> Iterator[None]:
    """The system frees a file lock however its process ends, so a killed driver does not block the next."""
    path = cache_folder() / f"{digest(root.uri)}.lock" if root.remote else Path(root, ".lock")
    path.parent.mkdir(parents=True, exist_ok=True)
    try:
        held = FileLock(path).acquire(timeout=0)
    except Timeout:
        raise _busy(root, "") from None
    with held, _lease(root) if root.remote else nullcontext():
        yield
