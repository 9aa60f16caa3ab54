"""What commands print. Nothing is read as markup, so users' names stay text."""

import math
import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, nullcontext

from rich.console import Console
from rich.progress import BarColumn, Progress, TaskProgressColumn, TextColumn
from rich.table import Table

from reports.units import duration

console = Console(markup=False, highlight=False, emoji=False)
if not console.is_terminal:
    console.width = 160  # a log file has no edge to wrap at
LOG_INTERVAL_S = 20


def say(text: str, style: str | None = None) -> None:
    console.print(text, style=style, soft_wrap=True)


def show_table(header: Sequence[str], rows: Sequence[Sequence[str]]) -> None:
    table = Table(box=None, pad_edge=False)
    for name in header:
        table.add_column(name, overflow="fold")
    for row in rows:
        table.add_row(*row)
    console.print(table)


class Countdown:
    """The time left. Work ends in lumps, so what is shown falls with the clock and follows the estimate slowly."""

    def __init__(self) -> None:
        self.first: tuple[float, float] | None = None
        self.end_s: float | None = None
        self.asked_s, self.shown_s = 0.0, math.inf
        self.done, self.moved_s, self.lump_s = 0.0, 0.0, 0.0

    def left_s(self, done: float, total: float, now_s: float) -> float | None:
        """None until a twentieth of the work, or two minutes of it, have shown the pace."""
        if self.first is None and done:
            self.first = (now_s, done)  # start-up, and work done before a resume, say nothing of the pace
        if not (self.first and self.first[1] < done < total):
            return None
        if done > self.done:
            self.done, self.moved_s, self.lump_s = (
                done,
                now_s,
                max(0.9 * self.lump_s, now_s - (self.moved_s or self.first[0])),
            )
        unseen_s = min(now_s - self.moved_s, self.lump_s)  # work goes on for so long without showing
        spent_s, made = now_s - unseen_s - self.first[0], done - self.first[1]
        if spent_s < 5 or (made < total / 20 and spent_s < 120):
            return None
        left_s = (total - done) * spent_s / made - unseen_s
        pull = 1 - math.exp((self.asked_s - now_s) / max(3, min(left_s, spent_s) / 4))
        self.end_s = now_s + left_s if self.end_s is None else self.end_s + pull * (now_s + left_s - self.end_s)
        self.asked_s, left_s = now_s, max(self.end_s - now_s, 5)
        if not self.shown_s < left_s < 1.5 * self.shown_s + 10:
            self.shown_s = left_s
        return self.shown_s


@contextmanager
def progress_bar(title: str, total: float) -> Iterator[Callable[..., None]]:
    """Yields `show(done, total=None, detail="")`. In a log file it prints a line now and then, not a bar."""
    columns = (TextColumn(title, markup=False), BarColumn(), TaskProgressColumn())
    bar = Progress(
        *columns,
        TextColumn("{task.description}", markup=False),
        console=console,
        transient=True,
        redirect_stdout=False,
        redirect_stderr=False,
    )
    task = bar.add_task("", total=total)
    logged = time.monotonic()
    countdown = Countdown()

    def show(done: float, new_total: float | None = None, detail: str = "") -> None:
        nonlocal total, logged
        total, now = new_total or total, time.monotonic()
        if left_s := countdown.left_s(done, total, now):
            left = f"about {duration(left_s if left_s >= 90 else 5 * math.ceil(left_s / 5))} left"
            detail = f"{detail}, {left}" if detail else left
        bar.update(task, completed=done, total=total, description=detail)
        if not console.is_terminal and now > logged + LOG_INTERVAL_S:
            logged = now
            say(f"{title}: {done / total:.0%} {detail}")

    with bar if console.is_terminal else nullcontext():
        yield show
