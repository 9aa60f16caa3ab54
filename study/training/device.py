"""The device that a worker trains on."""

import ctypes
import os
import platform
import socket
import subprocess
from contextlib import suppress

import torch
from threadpoolctl import threadpool_limits

from study.cluster.session import this_node
from study.common.errors import StudyError

#: The oldest driver for each major version of CUDA.
DRIVERS = {"12": 525, "13": 580}


class UnusableNode(StudyError):
    """A node was given a GPU and cannot use it. Other nodes may."""

    node_id = ""


def tune_process(threads: int) -> None:
    """Sets this process's threads and allocator for training."""
    torch.set_num_threads(threads)
    threadpool_limits(threads)
    torch.backends.cudnn.benchmark = True
    if platform.libc_ver()[0] == "glibc":
        # Otherwise each step's large tensors go back to the kernel, and are faulted in again by the next.
        trim_threshold, mmap_max = -1, -4
        ctypes.CDLL(None).mallopt(trim_threshold, 2**30)
        ctypes.CDLL(None).mallopt(mmap_max, 0)


def _driver() -> str:
    with suppress(OSError, subprocess.SubprocessError, IndexError):
        query = ["nvidia-smi", "--query-gpu=driver_version", "--format=csv,noheader"]
        return f"NVIDIA's driver {subprocess.check_output(query, text=True, timeout=20).split()[0]}"
    return "no NVIDIA driver that answers"


def _unusable(cause: str) -> UnusableNode:
    built = torch.version.cuda
    needs = f"is built for CUDA {built} and needs driver {DRIVERS.get(str(built)[:2], 'a newer one')} or later"
    node_id = this_node()
    name = f"{socket.gethostname()} (Ray's {node_id[:8]})" if node_id else socket.gethostname()
    error = UnusableNode(
        f"the node {name} was given a GPU and cannot use it ({cause}). It has {_driver()}, and torch "
        f"{torch.__version__} {needs if built else 'is built without CUDA'}. Upgrade the driver, install a torch that "
        "suits it, or give --gpus-per-worker 0."
    )
    error.node_id = node_id
    return error


def claim_device(gpus: float, in_team: bool = False) -> torch.device:
    """A GPU that was asked for is never swapped for a CPU, but in a rehearsal with `STUDY_LOGICAL_GPUS=1`."""
    if not gpus or os.environ.get("STUDY_LOGICAL_GPUS") == "1":
        return torch.device("cpu")
    try:
        if in_team:  # a team's workers on one node all see its GPUs; Ray points any other process at its own
            import ray.train.torch

            torch.cuda.init()
            torch.cuda.set_device(ray.train.torch.get_device())
        device = torch.device("cuda", torch.cuda.current_device())
        torch.ones(1, device=device).add_(1).item()
    except (RuntimeError, AssertionError) as error:
        raise _unusable(str(error).splitlines()[0][:200]) from error
    return device


def spoils_process(error: BaseException) -> bool:
    """After a CUDA error, every later call in that process fails too. Running out of memory is not one."""
    marked = any(
        word in str(error) for word in ("CUDA error", "CUDNN_STATUS", "CUBLAS_STATUS", "CUFFT_", "device-side")
    )
    return not isinstance(error, torch.OutOfMemoryError) and (marked or isinstance(error, torch.AcceleratorError))
