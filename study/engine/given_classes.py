"""Names the methods that are given as classes, and carries those that cannot be imported to the workers."""

import sys
from typing import Any

from methods.base import Method
from methods.registry import INTERACTIVE, INTERACTIVE_METHODS, METHODS, InteractiveMethod
from study.common.errors import StudyError
from study.identity.live_code import live_digest


def method_name(kind: object) -> str:
    """Returns the name by which a study knows a method's class. Raises StudyError if it is no such class."""
    if not (isinstance(kind, type) and issubclass(kind, Method)):
        raise StudyError(f"give a method's name, or a subclass of methods.base.Method, and not {kind!r:.80}.")
    path = f"{kind.__module__}:{kind.__qualname__}"
    module = sys.modules.get(kind.__module__)
    has_file = kind.__module__ != "__main__" and getattr(module, "__spec__", None) is not None
    if has_file and getattr(module, kind.__qualname__, None) is kind:
        return next((name for name, built_in in METHODS.items() if built_in == path), path)
    name = f"{INTERACTIVE}:{kind.__name__}"
    INTERACTIVE_METHODS[name] = InteractiveMethod(kind, live_digest(kind))
    return name


def _install(methods: dict[str, InteractiveMethod]) -> "InteractiveMethods":
    """Makes these methods known to this process."""
    INTERACTIVE_METHODS.update(methods)
    return InteractiveMethods(list(methods))


class InteractiveMethods:
    """Those of the named methods that cannot be imported. A process that unpickles this object then has them."""

    def __init__(self, names: list[str]) -> None:
        self.methods = {name: INTERACTIVE_METHODS[name] for name in names if name in INTERACTIVE_METHODS}

    def __reduce__(self) -> tuple[Any, ...]:
        return _install, (self.methods,)
