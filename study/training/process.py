"""Sets the threads and the allocator of a process that trains."""

import ctypes
import platform
from collections.abc import Iterator
from contextlib import contextmanager

import torch
from threadpoolctl import threadpool_limits

from study.cluster.internals import keep_cpu_optimizers_off_gpus


def configure_process(threads: int) -> None:
    """Sets this process's threads and allocator for training."""
    torch.set_num_threads(threads)
    threadpool_limits(threads)
    keep_cpu_optimizers_off_gpus()
    if platform.libc_ver()[0] == "glibc":
        # Otherwise each step's large tensors go back to the kernel, and are faulted in again by the next.
        trim_threshold = -1  # the codes of these two options in malloc.h
        mmap_max = -4
        ctypes.CDLL(None).mallopt(trim_threshold, 2**30)
        ctypes.CDLL(None).mallopt(mmap_max, 0)


@contextmanager
def using_threads(threads: int) -> Iterator[None]:
    """Has this process compute with so many threads for a while. Their number changes how sums are rounded."""
    before = torch.get_num_threads()
    torch.set_num_threads(threads)
    try:
        with threadpool_limits(threads):
            yield
    finally:
        torch.set_num_threads(before)
