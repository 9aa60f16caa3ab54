"""Finds and parses Python modules without importing them, and lists what each defines and imports."""

import ast
import functools
import importlib.util
import sys
from collections import defaultdict
from collections.abc import Iterator
from dataclasses import dataclass, field
from importlib.machinery import ModuleSpec, PathFinder
from pathlib import Path

from study.common.locations import digest

SCOPES = (ast.FunctionDef, ast.AsyncFunctionDef, ast.Lambda, ast.ListComp, ast.SetComp, ast.DictComp, ast.GeneratorExp)
DEFINITIONS = (ast.FunctionDef, ast.AsyncFunctionDef, ast.ClassDef)


@dataclass
class Module:
    """What a Python module defines and imports at its top level."""

    name: str
    #: A hash of its source without comments and layout.
    digest: str
    #: By name, the statements that assign to it or define it.
    definitions: dict[str, list[ast.stmt]] = field(default_factory=lambda: defaultdict(list))
    #: By name, the dotted path that it was imported from. Imports inside functions count too.
    imports: dict[str, str] = field(default_factory=dict)
    #: Every module that an import statement names, and those of them that `*` was imported from.
    imported_modules: list[str] = field(default_factory=list)
    star_imports: list[str] = field(default_factory=list)
    #: The statements that do more than name something, such as patching another module.
    side_effects: list[ast.stmt] = field(default_factory=list)


def bound_names(node: ast.AST) -> Iterator[str]:
    """Yields the names that a node binds in the scope where it stands."""
    if isinstance(node, DEFINITIONS):
        yield node.name
    elif isinstance(node, ast.arg):
        yield node.arg
    elif isinstance(node, ast.Name) and not isinstance(node.ctx, ast.Load):
        yield node.id
    elif not isinstance(node, SCOPES):
        if isinstance(node, ast.ExceptHandler) and node.name:
            yield node.name
        for child in ast.iter_child_nodes(node):
            yield from bound_names(child)


def is_docstring(node: ast.AST) -> bool:
    """Returns whether a node is a statement that is only a constant, as a docstring is."""
    return isinstance(node, ast.Expr) and isinstance(node.value, ast.Constant)


def _has_side_effects(statement: ast.stmt) -> bool:
    """Returns whether a top-level statement does more, when its module is imported, than define or import a name."""
    if isinstance(statement, (*DEFINITIONS, ast.Import, ast.ImportFrom)) or is_docstring(statement):
        return False
    if isinstance(statement, ast.If) and ast.unparse(statement.test) in ("__name__ == '__main__'", "TYPE_CHECKING"):
        return False
    if isinstance(statement, ast.Assign | ast.AnnAssign):
        return not any(bound_names(statement))
    return True


def _add_imports(module: Module, tree: ast.Module, package: str) -> None:
    """Records in `module` every import statement of its syntax tree. Relative ones are resolved against `package`."""
    for node in ast.walk(tree):
        if isinstance(node, ast.Import):
            for alias in node.names:
                top = alias.name.partition(".")[0]
                module.imports[alias.asname or top] = alias.name if alias.asname else top
                module.imported_modules.append(alias.name)
        elif isinstance(node, ast.ImportFrom) and (package or not node.level):
            origin = importlib.util.resolve_name("." * int(node.level) + (node.module or ""), package)
            module.imported_modules.append(origin)
            for alias in node.names:
                if alias.name == "*":
                    module.star_imports.append(origin)
                else:
                    module.imports[alias.asname or alias.name] = f"{origin}.{alias.name}"


@functools.lru_cache(maxsize=512)
def _parse(name: str, package: str, source: bytes) -> Module:
    """Parses a module's source, and lists its definitions, imports and side effects."""
    tree = ast.parse(source)
    module = Module(name, digest(ast.unparse(tree)))
    _add_imports(module, tree, package)
    for statement in tree.body:
        if _has_side_effects(statement):
            module.side_effects.append(statement)
        elif isinstance(statement, ast.If):
            continue
        for bound in dict.fromkeys(bound_names(statement)):
            module.definitions[bound].append(statement)
    return module


def _find_spec(name: str) -> ModuleSpec | None:
    """Finds a module as `importlib.util.find_spec` does, but without importing its parent packages."""
    parent, _, last = name.rpartition(".")
    if not parent:
        try:
            return importlib.util.find_spec(name)
        except ValueError:  # a script or a notebook
            return None
    package = _find_spec(parent)
    if not (package and package.submodule_search_locations):
        return None
    return PathFinder.find_spec(last, list(package.submodule_search_locations))


def is_library(package: str) -> bool:
    """Returns whether a top-level package is Python's own or an installed one, or cannot be found."""
    if package in sys.stdlib_module_names:
        return True
    spec = _find_spec(package)
    places = [spec.origin or "", *(spec.submodule_search_locations or ())] if spec else []
    return not places or any({"site-packages", "dist-packages"} & set(Path(place).parts) for place in places)


def read_module(name: str) -> Module | None:
    """Returns the module as it now is on disk, or None if that name has no Python source."""
    spec = _find_spec(name)
    if spec and spec.origin and spec.origin.endswith(".py"):
        package = name if spec.submodule_search_locations else name.rpartition(".")[0]
        return _parse(name, package, Path(spec.origin).read_bytes())
    if spec and spec.submodule_search_locations:  # a folder without `__init__.py`
        return Module(name, "")
    return None
