"""Prints lines, tables and progress. Nothing is read as markup, so users' names stay text."""

import math
import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, nullcontext

from rich.console import Console
from rich.progress import BarColumn, Progress, TaskProgressColumn, TextColumn
from rich.table import Table

from reports.formatting import format_duration

console = Console(markup=False, highlight=False, emoji=False)
if not console.is_terminal:
    console.width = 160  # a log file has no edge to wrap at
LOG_INTERVAL_S = 20


def print_line(text: str, style: str | None = None) -> None:
    """Prints text to the terminal, in a style of rich's such as `bold` or `yellow`."""
    console.print(text, style=style, soft_wrap=True)


def print_table(header: Sequence[str], rows: Sequence[Sequence[str]]) -> None:
    """Prints rows of text in aligned columns."""
    table = Table(box=None, pad_edge=False)
    for name in header:
        table.add_column(name, overflow="fold")
    for row in rows:
        table.add_row(*row)
    console.print(table)


class Countdown:
    """Estimates the time that some work has left.

    Progress is reported in jumps. So the time shown falls with the clock, and follows the raw estimate only slowly.
    """

    def __init__(self) -> None:
        #: The time and the amount done when progress was first seen.
        self._start: tuple[float, float] | None = None
        self._done = 0.0
        self._last_jump_s = 0.0
        self._jump_interval_s = 0.0
        self._smoothed_end_s: float | None = None
        self._smoothed_at_s = 0.0
        self._shown_s = math.inf

    def left_s(self, done: float, total: float, now_s: float) -> float | None:
        """Returns the seconds left, or None until a twentieth of the work, or two minutes, have shown the pace."""
        if self._start is None and done:
            self._start = (now_s, done)  # start-up, and work done before a resume, say nothing of the pace
        if self._start is None or not self._start[1] < done < total:
            return None
        start_s, done_at_start = self._start
        if done > self._done:
            self._jump_interval_s = max(0.9 * self._jump_interval_s, now_s - (self._last_jump_s or start_s))
            self._last_jump_s = now_s
            self._done = done
        unreported_s = min(now_s - self._last_jump_s, self._jump_interval_s)  # work goes on between the jumps
        spent_s = now_s - unreported_s - start_s
        progress = done - done_at_start
        if spent_s < 5 or (progress < total / 20 and spent_s < 120):
            return None
        return self._smooth((total - done) * spent_s / progress - unreported_s, spent_s, now_s)

    def _smooth(self, raw_left_s: float, spent_s: float, now_s: float) -> float:
        """Returns the seconds left by a moving average of the estimated end. They rise only if they must by half."""
        if self._smoothed_end_s is None:
            self._smoothed_end_s = now_s + raw_left_s
        else:
            time_constant_s = max(3, min(raw_left_s, spent_s) / 4)
            weight = 1 - math.exp((self._smoothed_at_s - now_s) / time_constant_s)
            self._smoothed_end_s += weight * (now_s + raw_left_s - self._smoothed_end_s)
        self._smoothed_at_s = now_s
        left_s = max(self._smoothed_end_s - now_s, 5)
        if not self._shown_s < left_s < 1.5 * self._shown_s + 10:
            self._shown_s = left_s
        return self._shown_s


@contextmanager
def progress_bar(title: str, total: float, redrawn: bool = True) -> Iterator[Callable[..., None]]:
    """Shows a progress bar, and yields the function `update(done, total=None, detail="")` that moves it.

    Where the output is not a terminal, or must not be `redrawn`, as under a debugger, it prints a line now and then.
    """
    redrawn = redrawn and console.is_terminal
    bar = Progress(
        TextColumn(title, markup=False),
        BarColumn(),
        TaskProgressColumn(),
        TextColumn("{task.description}", markup=False),
        console=console,
        transient=True,
        redirect_stdout=False,
        redirect_stderr=False,
    )
    task = bar.add_task("", total=total)
    printed_at = time.monotonic()
    countdown = Countdown()

    def update(done: float, new_total: float | None = None, detail: str = "") -> None:
        nonlocal total, printed_at
        total = new_total or total
        now = time.monotonic()
        left_s = countdown.left_s(done, total, now)
        if left_s:
            rounded_s = left_s if left_s >= 90 else 5 * math.ceil(left_s / 5)
            time_left = f"about {format_duration(rounded_s)} left"
            detail = f"{detail}, {time_left}" if detail else time_left
        bar.update(task, completed=done, total=total, description=detail)
        if not redrawn and now > printed_at + LOG_INTERVAL_S:
            printed_at = now
            print_line(f"{title}: {done / total:.0%} {detail}")

    with bar if redrawn else nullcontext():
        yield update
