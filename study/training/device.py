"""Sets up the process and the device that a worker trains on."""

import ctypes
import os
import platform
import socket
import subprocess
from collections.abc import Iterator
from contextlib import contextmanager, suppress

import torch
from threadpoolctl import threadpool_limits

from study.cluster.session import current_node_id
from study.common.errors import StudyError

#: The oldest driver for each major version of CUDA.
MIN_DRIVER_VERSIONS = {"12": 525, "13": 580}
#: What CUDA and its libraries take of a GPU's memory in each process, besides torch's tensors.
CUDA_CONTEXT_BYTES = 600 * 2**20


class UnusableNodeError(StudyError):
    """Raised when a node was given a GPU and cannot use it. Other nodes may still work."""

    node_id = ""


def configure_process(threads: int) -> None:
    """Sets this process's threads and allocator for training."""
    torch.set_num_threads(threads)
    threadpool_limits(threads)
    torch.backends.cudnn.benchmark = True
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


def _describe_driver() -> str:
    """Returns the version of this node's NVIDIA driver in words, or that none answers."""
    with suppress(OSError, subprocess.SubprocessError, IndexError):
        query = ["nvidia-smi", "--query-gpu=driver_version", "--format=csv,noheader"]
        return f"NVIDIA's driver {subprocess.check_output(query, text=True, timeout=20).split()[0]}"
    return "no NVIDIA driver that answers"


def _unusable_node_error(cause: str) -> UnusableNodeError:
    """Returns the error for a GPU that cannot be used. It names this node, its driver, and what torch needs."""
    cuda = torch.version.cuda
    build = "is built without CUDA"
    if cuda:
        build = f"is built for CUDA {cuda} and needs driver {MIN_DRIVER_VERSIONS.get(cuda[:2], 'a newer one')} or later"
    node_id = current_node_id()
    name = f"{socket.gethostname()} (Ray's {node_id[:8]})" if node_id else socket.gethostname()
    error = UnusableNodeError(
        f"the node {name} was given a GPU and cannot use it ({cause}). It has {_describe_driver()}, and torch "
        f"{torch.__version__} {build}. Upgrade the driver, install a torch that suits it, or give --gpus-per-worker 0."
    )
    error.node_id = node_id
    return error


def get_device(gpus: float, in_ray_train: bool = False) -> torch.device:
    """Returns the device that this worker trains on, after checking that a GPU works.

    A GPU that was asked for is never replaced by the CPU, except in a rehearsal with `STUDY_LOGICAL_GPUS=1`.

    Raises:
        UnusableNodeError: If the worker was given a GPU and cannot use it.
    """
    if not gpus or os.environ.get("STUDY_LOGICAL_GPUS") == "1":
        return torch.device("cpu")
    try:
        if in_ray_train:  # its workers on one node all see its GPUs; Ray shows any other process only its own
            import ray.train.torch

            torch.cuda.init()
            torch.cuda.set_device(ray.train.torch.get_device())
        device = torch.device("cuda", torch.cuda.current_device())
        torch.ones(1, device=device).add_(1).item()
    except (RuntimeError, AssertionError) as error:
        raise _unusable_node_error(str(error).splitlines()[0][:200]) from error
    return device


def limit_gpu_memory(device: torch.device, share: float) -> None:
    """Keeps this process to a share of its GPU's memory, so that no trial can starve its neighbours."""
    if device.type == "cuda":
        torch.cuda.empty_cache()
        context_share = CUDA_CONTEXT_BYTES / torch.cuda.get_device_properties(device).total_memory
        torch.cuda.set_per_process_memory_fraction(1.0 if share == 1 else max(0.0, share - context_share), device)


def is_out_of_gpu_memory(error: BaseException) -> bool:
    """Returns whether an error comes of too little GPU memory, in torch's allocator or in one of CUDA's libraries."""
    markers = ("CUDA error: out of memory", "_ALLOC_FAILED", "unable to find an engine")
    return isinstance(error, torch.OutOfMemoryError) or any(marker in str(error) for marker in markers)


def is_fatal_cuda_error(error: BaseException) -> bool:
    """Returns whether this is a CUDA error after which every GPU call in the process fails. Out of memory is not."""
    if isinstance(error, torch.OutOfMemoryError):
        return False
    markers = ("CUDA error", "CUDNN_STATUS", "CUBLAS_STATUS", "CUFFT_", "device-side")
    return isinstance(error, torch.AcceleratorError) or any(marker in str(error) for marker in markers)
