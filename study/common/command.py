"""What all commands share: bad input gets one message, exit status 2 and no traceback."""

import argparse
import io
import signal
import sys
from collections.abc import Callable
from types import FrameType
from typing import NoReturn


class Parser(argparse.ArgumentParser):
    def __init__(self, name: str, description: str | None, epilog: str | None = None) -> None:
        if isinstance(sys.stdout, io.TextIOWrapper):
            sys.stdout.reconfigure(errors="replace")  # not every terminal has µ and ×
        super().__init__(f"sleepsweep {name}", description=description, epilog=epilog, allow_abbrev=False)

    def error(self, message: str) -> NoReturn:
        self.exit(2, f"error: {message}. See `{self.prog} --help`.\n")


class Terminated(KeyboardInterrupt):
    """SIGTERM, which gets the same orderly end as Ctrl-C."""


def _terminate(number: int, frame: FrameType | None) -> NoReturn:
    raise Terminated


def run(action: Callable[[], object]) -> int:
    """The exit status of a command's work."""
    from study.common.errors import StudyError

    signal.signal(signal.SIGTERM, _terminate)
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
        return 143 if isinstance(interruption, Terminated) else 130
    return 0
