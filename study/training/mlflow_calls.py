"""Turns a method's own calls of `mlflow.log_metric` into calls of `self.log`.

A worker has no MLflow run. Such a call would be lost, and would leave a new database in the worker's folder.
"""

import functools
import importlib
import inspect
import re
import sys
from collections.abc import Callable
from contextlib import suppress
from typing import Any

from methods.base import Method
from methods.training_state import why_unfit_to_log


def _calling_method() -> Method | None:
    """Returns the method from within which this was called, if there is one."""
    frame = inspect.currentframe()
    while frame:
        if isinstance(frame.f_locals.get("self"), Method):
            return frame.f_locals["self"]
        frame = frame.f_back
    return None


def _redirected(original: Callable[..., Any]) -> Callable[..., Any]:
    """Returns MLflow's `log_metric` or `log_metrics`, changed only for calls from within a method."""

    @functools.wraps(original)
    def log(*arguments: Any, **options: Any) -> Any:
        method = _calling_method()
        if method is None:
            return original(*arguments, **options)
        given = inspect.signature(original).bind(*arguments, **options).arguments
        for name, value in (given["metrics"] if "metrics" in given else {given["key"]: given["value"]}).items():
            words = re.findall(r"\w+", name)
            method.training_state.log("/".join(["own", *words])[:99] if why_unfit_to_log(name) else name, value)
        return None

    log.is_redirected = True  # type: ignore[attr-defined]
    return log


def redirect_mlflow_metrics(method: type[Method]) -> None:
    """Redirects those two functions, in MLflow and where a user's method has imported them, if it may use them."""
    if method.__module__.startswith("methods."):
        return
    modules = [sys.modules[kind.__module__] for kind in method.__mro__ if kind.__module__ in sys.modules]
    with suppress(OSError, TypeError):  # a notebook has no source, and a loss may import MLflow only once it runs
        if "mlflow" in inspect.getsource(sys.modules.get(method.__module__)):  # type: ignore[arg-type]
            importlib.import_module("mlflow")
    if "mlflow" not in sys.modules:
        return
    # The import waits for the thread that writes to MLflow, which may be half-way through its own.
    mlflow = importlib.import_module("mlflow")
    for name in ("log_metric", "log_metrics"):
        present = getattr(mlflow, name)
        original = present.__wrapped__ if hasattr(present, "is_redirected") else present
        for module in (mlflow, *modules):
            for alias in [alias for alias, value in vars(module).items() if value is original]:
                setattr(module, alias, _redirected(original))
