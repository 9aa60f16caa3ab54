"""Studies of self-supervised learning on sleep EEG. This has the same names as the package `study`."""

from typing import Any

import study

__all__ = list(study.__all__)


def __getattr__(name: str) -> Any:
    """Returns a public name of `study`, which imports it on first use."""
    if name not in __all__:
        raise AttributeError(f"module 'sleepsweep' has no attribute {name!r}")
    return getattr(study, name)


def __dir__() -> list[str]:
    return __all__
