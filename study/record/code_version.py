"""Tells which version of sleepsweep is running, and which methods, encoders and probes are the user's own."""

import functools
import hashlib
import importlib.metadata
import subprocess
from collections.abc import Iterable, Mapping
from contextlib import suppress
from pathlib import Path
from typing import Any

from methods.registry import INTERACTIVE_METHODS
from reports.runs import RunSpec

ROOT = Path(__file__).parents[2]
OWN_PACKAGES = ("methods", "study")


@functools.cache
def source_hash() -> str:
    """Returns a hash of sleepsweep's source files, byte for byte."""
    files = sorted(path for package in OWN_PACKAGES for path in (ROOT / package).rglob("*.py"))
    return hashlib.sha256(b"".join(path.read_bytes() for path in files)).hexdigest()[:10]


@functools.cache
def code_version() -> str:
    """Returns sleepsweep's version in words: the release, the hash of its source, and in a checkout the commit."""
    parts = []
    with suppress(importlib.metadata.PackageNotFoundError):
        parts.append(importlib.metadata.version("sleepsweep"))
    parts.append(f"source {source_hash()}")
    if (ROOT / ".git").exists():
        with suppress(OSError, subprocess.CalledProcessError):
            describe = ["git", "describe", "--always", "--dirty"]
            commit = subprocess.check_output(describe, cwd=ROOT, text=True, stderr=subprocess.DEVNULL).strip()
            parts.append(f"git {commit}")
    return ", ".join(parts)


def user_defined_names(method_name: str, params: Mapping[str, Any]) -> list[str]:
    """Returns those of a run's method and encoder that are the user's. Those are named as `module:name`."""
    return [name for name in (method_name, params.get("encoder", "")) if ":" in name]


def user_modules(names: Iterable[str]) -> tuple[str, ...]:
    """Returns the user's modules among the names of methods, encoders and probes."""
    return tuple(sorted({name.partition(":")[0] for name in names if ":" in name and name not in INTERACTIVE_METHODS}))


def user_modules_of(spec: RunSpec) -> tuple[str, ...]:
    """Returns the modules of the user's that a run names."""
    return user_modules([*user_defined_names(spec.network_method, spec.params), spec.params["probe"]])
