"""What commands print. Nothing is read as markup, so users' names stay text."""

import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, nullcontext

from rich.console import Console
from rich.progress import BarColumn, Progress, TaskProgressColumn, TextColumn
from rich.table import Table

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


def duration(seconds: float) -> str:
    if seconds < 90:
        return f"{seconds:.0f} s"
    return f"{seconds / 60:.0f} min" if seconds < 5400 else f"{seconds / 3600:.1f} h"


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
    first: tuple[float, float] | None = None

    def show(done: float, new_total: float | None = None, detail: str = "") -> None:
        nonlocal total, logged, first
        total, now = new_total or total, time.monotonic()
        if first is None and done:
            first = (now, done)  # start-up, and work done before a resume, say nothing of the pace
        if first and first[1] < done < total and now > first[0] + 2:
            left = f"about {duration((total - done) * (now - first[0]) / (done - first[1]))} left"
            detail = f"{detail}, {left}" if detail else left
        bar.update(task, completed=done, total=total, description=detail)
        if not console.is_terminal and now > logged + LOG_INTERVAL_S:
            logged = now
            say(f"{title}: {done / total:.0%} {detail}")

    with bar if console.is_terminal else nullcontext():
        yield show
