"""Computes a digest of a class that has no file, such as one from a notebook, from its compiled code."""

import hashlib
import inspect
import types
from collections.abc import Iterator

import numpy as np
import torch
from pydantic import BaseModel

from study.common.locations import digest
from study.identity.source_modules import is_library
from study.record.code_version import OWN_PACKAGES

_PLAIN = (type(None), type(...), bool, int, float, complex, str, bytes, range)
#: What Python and torch put in a class, and what only describes it.
_IGNORED = {"__doc__", "__module__", "__dict__", "__weakref__", "__annotations__", "__firstlineno__", "title"}


def _is_users(module: str | None) -> bool:
    """Returns whether a module is the user's: a notebook, a script, or a file that is not installed."""
    package = (module or "__main__").partition(".")[0]
    return package == "__main__" or not (package in OWN_PACKAGES or is_library(package))


def _code_tokens(code: types.CodeType, names: set[str]) -> Iterator[object]:
    """Yields some code's instructions and constants, and adds the globals and attributes that it uses to `names`."""
    names.update(code.co_names)
    yield code.co_code.hex(), code.co_names
    for constant in code.co_consts:
        if isinstance(constant, types.CodeType):
            yield from _code_tokens(constant, names)
        else:
            yield sorted(map(repr, constant)) if isinstance(constant, frozenset) else repr(constant)


def _used_by(function: types.FunctionType, names: list[str]) -> list[object]:
    """Returns a function's defaults, its closure, and what these names are in its module or in the user's others."""
    used = [function.__globals__[name] for name in names if name in function.__globals__]
    modules = [one for one in used if isinstance(one, types.ModuleType) and _is_users(one.__name__)]
    used += [vars(module)[name] for module in modules for name in names if name in vars(module)]
    used += [cell.cell_contents for cell in function.__closure__ or ()]
    return [function.__defaults__, function.__kwdefaults__, *used]


def _members(kind: type) -> list[object]:
    """Returns a class's bases, and the names and values in its body. A run's parameters are recorded elsewhere."""
    generated = ("_", "model_") if issubclass(kind, BaseModel) else ()
    own = {name: one for name, one in vars(kind).items() if name not in _IGNORED and not name.startswith(generated)}
    return [*kind.__bases__, *own, *own.values()]


def _tokens(value: object, seen: set[int]) -> Iterator[object]:
    """Yields what a value is made of. Code and objects of a library count by their names alone."""
    if isinstance(value, _PLAIN):
        yield repr(value)
        return
    if id(value) in seen:
        return
    seen.add(id(value))
    parts: list[object] = []
    if isinstance(value, torch.Tensor | np.ndarray | np.generic):
        array = value.detach().cpu().double().numpy() if isinstance(value, torch.Tensor) else np.asarray(value)
        yield hashlib.sha256(array.tobytes()).hexdigest()
    elif isinstance(value, dict):
        parts = [*value, *value.values()]
    elif isinstance(value, list | tuple | set | frozenset):
        parts = list(value) if isinstance(value, list | tuple) else sorted(value, key=repr)
    elif isinstance(value, staticmethod | classmethod | property):
        parts = [value.fget if isinstance(value, property) else value.__func__]
    elif isinstance(value, types.FunctionType) and _is_users(value.__module__):
        names: set[str] = set()
        yield from _code_tokens(inspect.unwrap(value).__code__, names)
        parts = _used_by(inspect.unwrap(value), sorted(names))
    elif isinstance(value, type) and _is_users(value.__module__):
        parts = _members(value)
    elif isinstance(value, type | types.ModuleType) or inspect.isroutine(value):
        yield getattr(value, "__qualname__", value.__name__)
    else:
        parts = [
            type(value),
            *getattr(value, "args", ()),
            getattr(value, "keywords", None),
            getattr(value, "func", None),
        ]
        if _is_users(type(value).__module__) or isinstance(value, torch.nn.Module):
            parts += getattr(value, "__dict__", {}).values()
    for part in parts:
        yield from _tokens(part, seen)


def live_digest(kind: type) -> str:
    """Returns a hash of a class, and of the user's functions, classes and values that its code refers to."""
    return digest(list(_tokens(kind, set())), length=24)
