"""Runs a command so that bad input gets one message, exit status 2 and no traceback."""

import argparse
import atexit
import gc
import io
import os
import signal
import sys
import textwrap
import threading
from collections.abc import Callable
from types import FrameType
from typing import NoReturn

#: At Python's default, the garbage collector takes a quarter of the time that importing torch, Ray and MLflow does.
GC_THRESHOLD = 100_000


class Parser(argparse.ArgumentParser):
    """An argument parser whose help opens with an example, and which reports a bad flag in one line."""

    def __init__(self, name: str, description: str | None, example: str, usage: str, epilog: str = "") -> None:
        if isinstance(sys.stdout, io.TextIOWrapper):
            sys.stdout.reconfigure(errors="replace")  # not every terminal has µ and ×
        self.about = (description or "").strip()
        self.example = f"sleepsweep {name} {example}".strip()
        super().__init__(
            f"sleepsweep {name}",
            usage=f"%(prog)s {usage}",
            description=f"{self.about}\n\nexample:\n  {self.example}",
            epilog=textwrap.fill(epilog, 100, break_on_hyphens=False),
            formatter_class=argparse.RawDescriptionHelpFormatter,
            allow_abbrev=False,
        )

    def error(self, message: str) -> NoReturn:
        """Prints the message without the usage, and exits with status 2."""
        self.exit(2, f"error: {message}. See `{self.prog} --help`.\n")


class TerminationSignal(KeyboardInterrupt):
    """Raised on SIGTERM, so that it gets the same orderly end as Ctrl-C."""


def _terminate(number: int, frame: FrameType | None) -> NoReturn:
    """Handles SIGTERM by raising an exception in the main thread."""
    raise TerminationSignal


def _signal_again(unraisable: "sys.UnraisableHookArgs") -> None:
    """Repeats a signal that came during a destructor or a weak reference's callback, where Python drops exceptions."""
    if isinstance(unraisable.exc_value, KeyboardInterrupt):
        number = signal.SIGTERM if isinstance(unraisable.exc_value, TerminationSignal) else signal.SIGINT
        threading.Timer(0.1, os.kill, (os.getpid(), number)).start()
    else:
        sys.__unraisablehook__(unraisable)


def run_command(action: Callable[[], object]) -> int:
    """Calls a command's `action`, prints any error that is meant for users, and returns the exit status."""
    from study.common.errors import StudyError

    signal.signal(signal.SIGTERM, _terminate)
    sys.unraisablehook = _signal_again
    gc.set_threshold(GC_THRESHOLD)
    atexit.register(gc.freeze)  # so that Python does not search all its objects for cycles as it ends
    try:
        action()
    except StudyError as error:
        print(f"error: {error}", file=sys.stderr)
        return 2
    except OSError as error:
        print(f"error: {error}. Put that right, and run the same command to go on.", file=sys.stderr)
        return 2
    except KeyboardInterrupt as interruption:
        print("Stopped. Run the same command to go on.", file=sys.stderr)
        return 143 if isinstance(interruption, TerminationSignal) else 130
    return 0
