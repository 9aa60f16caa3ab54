"""Where the code is that makes a study's numbers, and which of it is the user's."""

import functools
import hashlib
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any

ROOT = Path(__file__).parents[2]
OWN_PACKAGES = ("methods", "study")


@functools.cache
def source_hash() -> str:
    """Returns a hash of sleepsweep's source files, byte for byte."""
    files = sorted(path for package in OWN_PACKAGES for path in (ROOT / package).rglob("*.py"))
    return hashlib.sha256(b"".join(path.read_bytes() for path in files)).hexdigest()[:10]


def own_names(network: str, params: Mapping[str, Any]) -> list[str]:
    """Returns those of a run's method and encoder that are the user's."""
    return [name for name in (network, params.get("encoder", "")) if ":" in name]


def own_modules(names: Iterable[str]) -> tuple[str, ...]:
    """Returns the user's modules among the names of methods and encoders."""
    return tuple(sorted({name.partition(":")[0] for name in names if ":" in name}))
