"""Names the code that trains a network, or says that it cannot be named."""

import ast
import functools
import hashlib
import importlib.metadata
import importlib.util
import sys
from collections.abc import Iterable, Iterator, Mapping
from contextlib import suppress
from importlib.machinery import ModuleSpec, PathFinder
from pathlib import Path
from typing import Any

import numpy as np
import psutil
import torch

from study.common.locations import digest

ROOT = Path(__file__).parents[2]
OWN_PACKAGES = ("methods", "study")
#: Code that mentions one of these may depend on something that is not in its source.
_REACHES_OUT = {
    *("__import__", "import_module", "spec_from_file_location", "run_path", "entry_points"),
    *("environ", "getenv", "argv", "subprocess", "urlopen", "requests", "hub"),
    *("open", "read", "read_text", "read_bytes", "fromfile", "genfromtxt", "memmap", "safe_load", "from_file"),
}
_LOADERS = ("load", "read_", "from_pretrained")


@functools.cache
def _own_files() -> list[Path]:
    return sorted(path for package in OWN_PACKAGES for path in (ROOT / package).rglob("*.py"))


@functools.cache
def source_hash() -> str:
    """Of the source that makes the numbers."""
    return hashlib.sha256(b"".join(path.read_bytes() for path in _own_files())).hexdigest()[:10]


def _find(name: str) -> ModuleSpec | None:
    """Without importing it or its parents."""
    parent = name.rpartition(".")[0]
    if not parent:
        return None if name == "__main__" else importlib.util.find_spec(name)
    found = _find(parent)
    if not (found and found.submodule_search_locations):
        return None
    return PathFinder.find_spec(name.rpartition(".")[2], list(found.submodule_search_locations))


def _imports(tree: ast.AST, package: str) -> Iterator[str]:
    for node in ast.walk(tree):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            base = importlib.util.resolve_name("." * node.level + (node.module or ""), package)
            yield from (f"{base}.{alias.name}" for alias in node.names)


def _reaches_out(tree: ast.AST) -> bool:
    for node in ast.walk(tree):
        word = str(getattr(node, "id", None) or getattr(node, "attr", None) or getattr(node, "name", ""))
        runs_text = isinstance(node, ast.Name) and word in ("exec", "eval")
        if runs_text or word in _REACHES_OUT or (word.startswith(_LOADERS) and word != "load_state_dict"):
            return True
    return False


@functools.cache
def _installed() -> dict[str, list[str]]:
    return dict(importlib.metadata.packages_distributions())


def _library(top: str, file: Path) -> list[str] | None:
    """An installed library's own list of its files, with their hashes."""
    if not {"site-packages", "dist-packages"} & set(file.parts):
        return None
    lists = [importlib.metadata.distribution(name).read_text("RECORD") or "" for name in _installed().get(top, [])]
    return [digest(text) for text in lists if text] or None


def _walk(modules: tuple[str, ...]) -> Iterator[tuple[str, Path | list[str] | None]]:
    """The user's modules and all that they import: each with its file, or its library's listing, or nothing."""
    own_tops, waiting, seen = {name.partition(".")[0] for name in modules}, list(modules), set()
    while waiting:
        name = waiting.pop()
        top, parent = name.partition(".")[0], name.rpartition(".")[0]
        if name in seen or top in OWN_PACKAGES or (top in sys.stdlib_module_names and top not in own_tops):
            continue
        seen.add(name)
        waiting += [parent] * bool(parent)
        if not ((spec := _find(name)) and spec.origin and spec.has_location):
            yield name, None
            continue
        file = Path(spec.origin)
        listed = None if top in own_tops else _library(top, file)
        yield name, listed or file
        if file.suffix == ".py" and not listed:
            waiting += _imports(ast.parse(file.read_bytes()), name if spec.submodule_search_locations else parent)


@functools.cache
def _follow(modules: tuple[str, ...]) -> tuple[dict[str, object], list[Path]] | None:
    """What the user's modules consist of, and the files among that; None if it may be more."""
    found: dict[str, object] = dict(_walk(modules))
    files = {name: file for name, file in found.items() if isinstance(file, Path)}
    if any(found.get(name, "ours") is None for name in modules):  # it was defined in a script or a notebook
        return None
    if any(file.suffix == ".py" and _reaches_out(ast.parse(file.read_bytes())) for file in files.values()):
        return None
    hashes = {name: hashlib.sha256(file.read_bytes()).hexdigest() for name, file in files.items()}
    return found | hashes, list(files.values())


def own_code(name: str) -> dict[str, str]:
    """For a user's method or encoder, a digest of each of their modules that it uses, without comments and layout."""
    with suppress(OSError, SyntaxError, ImportError, ValueError):
        return {
            module: digest(ast.unparse(ast.parse(file.read_bytes())))
            for module, file in _walk(own_modules([name]))
            if isinstance(file, Path) and file.suffix == ".py"
        }
    return {}


def own_names(network: str, params: Mapping[str, Any]) -> list[str]:
    """Those of a run's method and encoder that are the user's."""
    return [name for name in (network, params.get("encoder", "")) if ":" in name]


def own_modules(names: Iterable[str]) -> tuple[str, ...]:
    """The user's modules among the names of methods and encoders."""
    return tuple(sorted({name.partition(":")[0] for name in names if ":" in name}))


def training_code(modules: tuple[str, ...]) -> str | None:
    """A digest of our source, the libraries' versions and the user's `modules`; None when in doubt.

    A file that is younger than this process may not be what the process has loaded.
    """
    try:
        if (followed := _follow(modules)) is None:
            return None
        if max(file.stat().st_mtime for file in _own_files() + followed[1]) > psutil.Process().create_time() + 1:
            return None
    except (OSError, SyntaxError, ImportError, ValueError):
        return None
    return digest(source_hash(), torch.__version__, np.__version__, followed[0], length=32)
