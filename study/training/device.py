"""Opens the device that a worker trains on."""

import os
import socket
import subprocess
from contextlib import suppress

import torch

from study.cluster.machine import current_node_id
from study.common.errors import StudyError

#: The oldest driver for each major version of CUDA.
MIN_DRIVER_VERSIONS = {"12": 525, "13": 580}
#: What CUDA and its libraries take of a GPU's memory in each process, besides torch's tensors.
CUDA_CONTEXT_BYTES = 600 * 2**20
#: With less room than this, every trial would fail on a GPU, one after another.
MIN_FREE_BYTES = 2**29


class UnusableNodeError(StudyError):
    """Raised when a node was given a GPU and cannot use it. Other nodes may still work."""

    node_id = ""


class BusyGpuError(StudyError):
    """Raised when another program has filled a GPU, or has it to itself. The node's other GPUs may be free."""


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


def _busy_gpu_error(index: int, cause: str) -> BusyGpuError:
    """Returns the error for a GPU that is taken. It has this index among those that the process sees."""
    visible = os.environ.get("CUDA_VISIBLE_DEVICES", "").split(",")
    name = (visible[index] if index < len(visible) else "") or index
    return BusyGpuError(
        f"GPU {name} of {socket.gethostname()} is taken by another program ({cause}). `nvidia-smi` there shows which."
    )


def turn_off_tf32() -> None:
    """Makes float32 mean float32. By default, cuDNN rounds it to the 10 bits of TF32 on the GPUs that have that."""
    torch.backends.cudnn.allow_tf32 = False
    torch.set_float32_matmul_precision("highest")


def get_device(gpus: float, in_ray_train: bool = False) -> torch.device:
    """Returns the device that this worker trains on, after checking that a GPU works.

    A GPU that was asked for is never replaced by the CPU, except in a rehearsal with `STUDY_LOGICAL_GPUS=1`.

    Raises:
        BusyGpuError: If another program leaves no room on the worker's GPU.
        UnusableNodeError: If the worker was given a GPU and cannot use it.
    """
    if not gpus or os.environ.get("STUDY_LOGICAL_GPUS") == "1":
        return torch.device("cpu")
    device = torch.device("cuda", 0)
    try:
        torch.cuda.init()
        if in_ray_train:  # its workers on one node all see its GPUs; Ray shows any other process only its own
            import ray.train.torch

            device = ray.train.torch.get_device()
        else:
            device = torch.device("cuda", torch.cuda.current_device())
        torch.cuda.set_device(device)
        torch.ones(1, device=device).add_(1).item()
        free_bytes = torch.cuda.mem_get_info(device)[0] + torch.cuda.memory_reserved(device)
    except (RuntimeError, AssertionError) as error:
        cause = str(error).splitlines()[0][:200]
        if is_out_of_gpu_memory(error) or "busy or unavailable" in cause:
            raise _busy_gpu_error(device.index, cause) from error
        raise _unusable_node_error(cause) from error
    if free_bytes < MIN_FREE_BYTES:
        raise _busy_gpu_error(device.index, f"{free_bytes / 2**20:.0f} MiB are free")
    torch.backends.cudnn.benchmark = True
    turn_off_tf32()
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
