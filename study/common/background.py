"""Runs an iterator in a background thread, ahead of its consumer."""

from collections import deque
from collections.abc import Generator
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing
from typing import TypeVar

T = TypeVar("T")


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
