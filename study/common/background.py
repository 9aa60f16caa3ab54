"""Runs an iterator, or a function of its items, in background threads, ahead of the consumer."""

from collections import deque
from collections.abc import Callable, Generator, Iterable
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import closing
from typing import TypeVar

T = TypeVar("T")
R = TypeVar("R")


def prefetch(items: Generator[T], depth: int) -> Generator[T]:
    """Yields the items of a generator, while a thread makes up to `depth` further ones. No item may be None.

    An error is raised where its item would have come. Closing this generator closes `items`.
    """
    with closing(items):
        thread = ThreadPoolExecutor(1, thread_name_prefix="prefetch")
        try:
            pending = deque(thread.submit(next, items, None) for _ in range(depth))
            while (item := pending.popleft().result()) is not None:
                pending.append(thread.submit(next, items, None))
                yield item
        finally:
            thread.shutdown(cancel_futures=True)


def map_in_threads(function: Callable[[T], R], items: Iterable[T], threads: int) -> Generator[R]:
    """Yields `function` of each item in order, with so many under way at a time. One thread is the caller's own."""
    if threads == 1:
        yield from map(function, items)
        return
    with ThreadPoolExecutor(threads) as pool:
        under_way: deque[Future[R]] = deque()
        for item in items:
            under_way.append(pool.submit(function, item))
            if len(under_way) > threads:
                yield under_way.popleft().result()
        yield from (future.result() for future in under_way)
