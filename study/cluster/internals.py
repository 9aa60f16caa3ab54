"""Holds every use of a name that Ray or torch keeps private. A test fails when one changes.

A guard raises StudyError if its name is gone. A convenience then does nothing.
"""

import functools
import time
from contextlib import AbstractContextManager, nullcontext, suppress
from typing import Any

from study.common.errors import StudyError

EXECUTOR_REST_S = 0.02


def loopback_options() -> dict[str, str]:
    """Guard: keeps a Ray that this process starts from looking for its address, and returns `ray.init`'s arguments.

    Ray reads its variable for that when it is imported, which the user may have done already.
    """
    import ray

    constants = getattr(getattr(ray, "_private", None), "ray_constants", None)
    if not hasattr(constants, "ENABLE_RAY_CLUSTER"):
        raise StudyError(
            f"Ray {ray.__version__} cannot be kept off the network, so it is not started. Install the version in "
            "constraints.txt, or start a head yourself and set RAY_ADDRESS."
        )
    constants.ENABLE_RAY_CLUSTER = False  # type: ignore[union-attr]
    return {"_node_ip_address": "127.0.0.1"}


def rest_between_rounds(context: Any) -> None:
    """Convenience: has the executor of a dataset with this context sleep for a moment after each round of its loop.

    It is a thread of the training process, and spins while it is ahead. A step that needs Python then takes 7 times
    as long. Ray Data has no setting for that, and `streaming_split` would only move the spinning to another core.
    """
    with suppress(ImportError):
        from ray.data._internal.execution.execution_callback import ExecutionCallback

        class Rest(ExecutionCallback):
            def on_execution_step(self, executor: Any) -> None:
                time.sleep(EXECUTOR_REST_S)

        context.custom_execution_callback_classes = [Rest]


@functools.cache
def keep_cpu_optimizers_off_gpus() -> None:
    """Convenience: stops an optimiser of weights on the CPU from asking whether a CUDA graph is being captured.

    Asking opens a context of some 500 MB on GPU 0. Hiding the GPUs would not do, as Ray may give the process one later.
    """
    from torch.optim import Optimizer

    name = "_accelerator_graph_capture_health_check"
    check = getattr(Optimizer, name, None)

    def check_unless_on_cpu(optimizer: Any) -> None:
        if check and not all(weight.is_cpu for group in optimizer.param_groups for weight in group["params"]):
            check(optimizer)

    setattr(Optimizer, name, check_unless_on_cpu)


def tracing_recurrent_layers() -> AbstractContextManager[object]:
    """Convenience: lets `torch.compile` trace a GRU or an LSTM, where it would otherwise end its graph."""
    from torch import _dynamo

    return _dynamo.config.patch(allow_rnn=True) if hasattr(_dynamo.config, "allow_rnn") else nullcontext()
