"""Names the code that trains a network, or says that it cannot be named."""

import ast
import functools
import hashlib
import importlib.metadata
import importlib.util
import sys
from collections.abc import Iterable, Iterator
from importlib.machinery import ModuleSpec, PathFinder
from pathlib import Path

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


@functools.cache
def _follow(modules: tuple[str, ...]) -> tuple[dict[str, object], list[Path]] | None:
    """What the user's modules consist of, with all that they import; and the files among that."""
    own_tops, waiting = {name.partition(".")[0] for name in modules}, list(modules)
    found: dict[str, object] = {}
    files = []
    while waiting:
        name = waiting.pop()
        top, parent = name.partition(".")[0], name.rpartition(".")[0]
        if name in found or top in OWN_PACKAGES or (top in sys.stdlib_module_names and top not in own_tops):
            continue
        found[name], spec = None, _find(name)
        waiting += [parent] * bool(parent)
        if not (spec and spec.origin and spec.has_location):
            if name in modules:  # it was defined in a script or a notebook
                return None
            continue
        file = Path(spec.origin)
        if top not in own_tops and (listed := _library(top, file)):
            found[name] = listed
            continue
        content = file.read_bytes()
        found[name] = hashlib.sha256(content).hexdigest()
        files.append(file)
        if file.suffix == ".py":
            if _reaches_out(tree := ast.parse(content)):
                return None
            waiting += _imports(tree, name if spec.submodule_search_locations else parent)
    return found, files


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
