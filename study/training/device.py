"""The device that a worker trains on."""

import os
import socket
import subprocess
from contextlib import suppress

import torch

from study.common.errors import StudyError

#: The oldest driver for each major version of CUDA.
DRIVERS = {"12": 525, "13": 580}


def _driver() -> str:
    with suppress(OSError, subprocess.SubprocessError, IndexError):
        query = ["nvidia-smi", "--query-gpu=driver_version", "--format=csv,noheader"]
        return f"NVIDIA's driver {subprocess.check_output(query, text=True, timeout=20).split()[0]}"
    return "no NVIDIA driver that answers"


def _unusable(cause: str) -> StudyError:
    built = torch.version.cuda
    needs = f"is built for CUDA {built} and needs driver {DRIVERS.get(str(built)[:2], 'a newer one')} or later"
    return StudyError(
        f"the node {socket.gethostname()} was given a GPU and cannot use it ({cause}). It has {_driver()}, and torch "
        f"{torch.__version__} {needs if built else 'is built without CUDA'}. Upgrade the driver, install a torch that "
        "suits it, or give --gpus-per-worker 0."
    )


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
