"""What a method may know of its training, and what it reports from it."""

import re
from collections.abc import Callable

import torch
from torch import Tensor

#: A function such as `Method.log`.
Log = Callable[[str, Tensor], None]
MAX_LOGGED_NAMES = 64
#: The training loop logs these itself. Scores begin with `val_` and `test_`.
_RESERVED = re.compile(r"loss|lr|grad_norm|steps|(val|test)_.*")
_NAME = re.compile(r"\w+([./ -]\w+)*")


def why_unfit_to_log(name: str) -> str | None:
    """Returns why a value cannot be logged under this name, or None if it can."""
    if not (isinstance(name, str) and len(name) <= 100 and _NAME.fullmatch(name)):
        return "a name has up to 100 letters, digits and underscores, with single . / - or spaces between them"
    return "sleepsweep logs a value of that name itself" if _RESERVED.fullmatch(name) else None


class TrainingState:
    """Is kept up to date by the training loop.

    Attributes:
        step: The steps that have been taken. It is 0 in the first call of `loss`, and 1 in the `after_step` after it.
        logged: By name, the values that have been logged since the loop last took them. It is None outside training.
    """

    def __init__(self) -> None:
        self.step = 0
        self.logged: dict[str, list[Tensor | float]] | None = None
        self._names: set[str] = set()

    def log(self, name: str, value: Tensor | float) -> None:
        """Keeps a value without reading it. Raises ValueError if it is no scalar, or the name cannot be used."""
        if not torch.compiler.is_compiling() and name not in self._names:
            reason = why_unfit_to_log(name)
            if len(self._names) >= MAX_LOGGED_NAMES:
                reason = f"a method can log at most {MAX_LOGGED_NAMES} names"
            if reason:
                raise ValueError(f"cannot log {name!r}: {reason}")
            self._names.add(name)
        if isinstance(value, Tensor) and value.numel() != 1:
            raise ValueError(f"cannot log {name!r}: it has the shape {tuple(value.shape)}, and must be one number")
        # A tensor is copied, since a weight or a buffer would change before it is read.
        kept = value.detach().reshape(()).clone() if isinstance(value, Tensor) else float(value)
        if self.logged is not None:
            self.logged.setdefault(name, []).append(kept)
