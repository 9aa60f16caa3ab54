"""Keeps a small file in a running study's folder, from which `status` reads how far it is."""

import json
import time
from contextlib import suppress
from typing import NamedTuple, Self

from study.common.errors import StudyError
from study.common.locations import Location
from study.common.terminal import Countdown

FILE = ".progress"
LOCAL_INTERVAL_S = 2
REMOTE_INTERVAL_S = 15
#: A file older than this is from a driver that was killed or hangs.
STALE_S = 120


class Progress(NamedTuple):
    """The share of a study's work that is done, and the seconds left if they are known."""

    share: float
    left_s: float | None


class Heartbeat:
    """Writes a study's progress now and then. It is a context manager, which deletes the file on exit."""

    def __init__(self, root: Location) -> None:
        self._file = root / FILE
        self._interval_s = REMOTE_INTERVAL_S if root.remote else LOCAL_INTERVAL_S
        self._countdown = Countdown()
        self._next_at = 0.0

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *error: object) -> None:
        with suppress(OSError):
            self._file.delete()

    def beat(self, done: float, total: float) -> None:
        """Takes the work that is done and the total, and writes them if it is time to."""
        now = time.monotonic()
        left_s = self._countdown.left_s(done, total, now)
        if now >= self._next_at:
            self._next_at = now + self._interval_s
            with suppress(OSError):  # the study does not depend on it
                self._file.write(json.dumps({"time": time.time(), "share": done / max(total, 1), "left_s": left_s}))


def read_progress(root: Location) -> Progress | None:
    """Returns the progress that a study's driver wrote lately, or None if it has written none."""
    with suppress(OSError, StudyError, KeyError):
        content = (root / FILE).read_json()
        if time.time() < content["time"] + STALE_S:
            return Progress(content["share"], content["left_s"])
    return None
