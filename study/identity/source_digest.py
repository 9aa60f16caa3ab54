"""Computes a digest of some classes and functions, and of all the code that they refer to.

Comments, docstrings, annotations, layout and error messages are left out. So is code that they never refer to, even in
the same file. Names that the code itself chose are replaced by numbers, so that renaming changes nothing. Libraries
count by name only.
"""

import ast
from collections import deque
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from typing import NamedTuple

from torch import Tensor

from methods.base import Method
from study.common.locations import digest
from study.identity.source_modules import (
    DEFINITIONS,
    SCOPES,
    Module,
    bound_names,
    is_docstring,
    is_library,
    read_module,
)

#: Raise this with any change to this file, to `methods/` or to a probe, that leaves results as they were. Studies
#: stored before are then checked by their outputs alone, and go on.
REVISION = 4
#: Tables that name every method and encoder, of which a study uses few.
_TABLES = ("methods.encoders", "methods.registry")
#: Members of a method that only describe it, or choose the settings that its runs record anyway.
_DESCRIPTIVE_MEMBERS = {"title", "quick", "demo", "remark", "ablations"}
#: Torch and the training loop look these up, so renaming one changes what is computed.
_FIXED_ATTRIBUTES = {*dir(Method), *dir(Tensor), "draw", "encoder"}
_IGNORED_FIELDS = {"annotation", "returns", "type_comment", "kind", "ctx", "simple", "type_params"}


class Attribute(NamedTuple):
    """An attribute's name. Whether the code chose that itself is known only once all of it has been read."""

    name: str


Token = str | Attribute
#: From the outermost scope to the innermost, the token for each name that is bound in it.
Scopes = list[dict[str, Token]]


@dataclass(frozen=True)
class SourceDigest:
    """A hash of some definitions, and of all the code that they refer to."""

    digest: str
    #: A digest of each module that it reaches into. They only serve to tell the user which files were edited.
    modules: dict[str, str]


class _Tokenizer:
    """Turns definitions into tokens, and queues each definition that they refer to."""

    def __init__(self, packages: set[str]) -> None:
        self.packages = packages
        self.modules: dict[str, Module | None] = {}
        self.numbers: dict[tuple[str, str], int] = {}
        self.waiting: deque[tuple[Module, list[ast.stmt]]] = deque()
        self.own_attributes: set[str] = set()

    def module(self, name: str) -> Module | None:
        """Returns a module, unless it is a library's. The first time, queues its side effects and its imports'."""
        if name not in self.modules:
            top = name.partition(".")[0]
            is_own = top in self.packages or not (top in ("study", "reports") or is_library(top))
            module = self.modules[name] = read_module(name) if is_own else None
            if module and module.side_effects:
                self.waiting.append((module, module.side_effects))
            for imported in module.imported_modules if module else ():
                self.module(imported)
        return self.modules[name]

    def refer(self, module: Module, name: str, attributes: list[str], depth: int = 0) -> Iterator[Token]:
        """Yields the tokens of `name.attribute.attribute`, where the name is looked up at a module's top level."""
        if name in module.definitions and module.name not in _TABLES:
            if (module.name, name) not in self.numbers:
                self.numbers[module.name, name] = len(self.numbers)
                self.waiting.append((module, module.definitions[name]))
            yield f"definition {self.numbers[module.name, name]}"
            yield from map(Attribute, attributes)
            return
        origin = module.imports.get(name)
        for star in module.star_imports:
            other = self.module(star)
            if other and name in other.definitions | other.imports:
                origin = origin or f"{star}.{name}"
        if origin and depth < 20:  # two modules can import a name from each other
            yield from self.refer_by_path([*origin.split("."), *attributes], depth + 1)
        else:
            yield ".".join([name, *attributes])

    def refer_by_path(self, path: list[str], depth: int = 0) -> Iterator[Token]:
        """Yields the tokens of a dotted path from a top-level package."""
        module = self.module(path[0])
        rest = path[1:]
        if module is None:
            yield ".".join(path)
            return
        while rest and rest[0] not in module.definitions:
            origin = module.imports.get(rest[0], f"{module.name}.{rest[0]}")
            inner = self.module(origin) if origin == f"{module.name}.{rest[0]}" else None
            if inner is None:
                break
            module = inner
            rest = rest[1:]
        if rest:
            yield from self.refer(module, rest[0], rest[1:], depth)
        else:  # the module itself is handed on, so any part of it may be used
            for name in list(module.definitions):
                yield from self.refer(module, name, [], depth)

    def _name(self, name: str, attributes: list[str], module: Module, scopes: Scopes) -> Iterator[Token]:
        """Yields the tokens of `name.attribute…`. The name is looked up in the enclosing scopes, then in the module."""
        for scope in reversed(scopes):
            if name in scope:
                yield scope[name]
                yield from map(Attribute, attributes)
                return
        yield from self.refer(module, name, attributes)

    def _enter(self, node: ast.AST, scopes: Scopes) -> Scopes:
        """Returns the scopes that hold within a class, a function or a comprehension."""
        names = dict.fromkeys(name for child in ast.iter_child_nodes(node) for name in bound_names(child))
        if isinstance(node, ast.ClassDef):
            self.own_attributes.update(names)
            return [*scopes, {name: Attribute(name) for name in names}]
        for statement in ast.walk(node):
            if isinstance(statement, ast.Global) or (isinstance(statement, ast.Nonlocal) and statement in _body(node)):
                names = {name: None for name in names if name not in statement.names}
        # A function does not see the names of the class that it stands in.
        outer = [scope for scope in scopes if not any(isinstance(token, Attribute) for token in scope.values())]
        return [*outer, {name: f"local {len(outer)} {number}" for number, name in enumerate(names)}]

    def tokens(self, node: object, module: Module, scopes: Scopes) -> Iterator[Token]:
        """Yields the tokens of a node of the syntax tree, of a list of nodes, or of a plain value."""
        if isinstance(node, list):
            for item in node:
                yield from self.tokens(item, module, scopes)
        elif not isinstance(node, ast.AST):
            yield repr(node)
        elif isinstance(node, ast.Import | ast.ImportFrom | ast.Pass | ast.Global | ast.Nonlocal) or is_docstring(node):
            return
        elif isinstance(node, ast.Raise):
            yield "raise"
        elif isinstance(node, ast.arg):
            yield from self._name(node.arg, [], module, scopes)
        elif isinstance(node, ast.Name | ast.Attribute):
            yield from self._dotted(node, module, scopes)
        else:
            yield from self._fields(node, module, scopes)

    def _dotted(self, node: ast.expr, module: Module, scopes: Scopes) -> Iterator[Token]:
        """Yields the tokens of a name or a chain of attributes, and notes each attribute that is assigned on `self`."""
        if isinstance(node, ast.Attribute) and isinstance(node.ctx, ast.Store) and ast.unparse(node.value) == "self":
            self.own_attributes.add(node.attr)
        attributes: list[str] = []
        while isinstance(node, ast.Attribute):
            attributes.insert(0, node.attr)
            node = node.value
        if isinstance(node, ast.Name):
            yield from self._name(node.id, attributes, module, scopes)
        else:
            yield from self.tokens(node, module, scopes)
            yield from map(Attribute, attributes)

    def _fields(self, node: ast.AST, module: Module, scopes: Scopes) -> Iterator[Token]:
        """Yields the tokens of any other syntax node: its type, and then those of its fields that affect results."""
        fields = {name: value for name, value in ast.iter_fields(node) if name not in _IGNORED_FIELDS}
        annotated = isinstance(node, ast.AnnAssign)
        yield "Assign(" if annotated else f"{type(node).__name__}("
        if isinstance(node, (*DEFINITIONS, ast.ExceptHandler)) and node.name:
            yield from self._name(fields.pop("name"), [], module, scopes)
        if isinstance(node, ast.ClassDef):
            fields["body"] = [part for part in node.body if not _DESCRIPTIVE_MEMBERS & set(bound_names(part))]
            node = ast.ClassDef(**{**dict(ast.iter_fields(node)), "body": fields["body"]})
        if isinstance(node, ast.Call) and _registers_tensor(node):
            buffer = ast.literal_eval(node.args[0])
            self.own_attributes.add(buffer)
            yield Attribute(buffer)
            fields["args"] = node.args[1:]
        inner = self._enter(node, scopes) if isinstance(node, (*SCOPES, ast.ClassDef)) else scopes
        for name, value in fields.items():
            evaluated_outside = name in ("bases", "decorator_list")
            found = list(self.tokens(value, module, scopes if evaluated_outside else inner))
            if found and value is not None:  # empty fields differ between versions of Python
                yield "targets" if annotated and name == "target" else name
                yield from found
        yield ")"


def _body(node: ast.AST) -> list[ast.stmt]:
    """Returns the statements of a function definition, and none for any other node."""
    return node.body if isinstance(node, ast.FunctionDef | ast.AsyncFunctionDef) else []


def _registers_tensor(call: ast.Call) -> bool:
    """Returns whether a call is torch's `register_buffer` or `register_parameter`, with a literal name."""
    registers = isinstance(call.func, ast.Attribute) and call.func.attr in ("register_buffer", "register_parameter")
    return registers and bool(call.args) and isinstance(call.args[0], ast.Constant)


def source_digest(roots: Iterable[str], packages: Iterable[str]) -> SourceDigest:
    """Returns the digest of the definitions `roots`, each given as `module.name`, as they now are on disk.

    The top-level `packages` are read even where they are installed; others only if they are not.
    Raises SyntaxError for a file that cannot be parsed.
    """
    tokenizer = _Tokenizer(set(packages))
    tokens = [token for root in roots for token in tokenizer.refer_by_path(root.split("."))]
    modules = {}
    while tokenizer.waiting:
        module, statements = tokenizer.waiting.popleft()
        modules[module.name] = module.digest
        tokens += tokenizer.tokens(statements, module, [])
    chosen = {name for name in tokenizer.own_attributes - _FIXED_ATTRIBUTES if not name.startswith("__")}
    numbers: dict[str, int] = {}
    words = []
    for token in tokens:
        if not isinstance(token, Attribute):
            words.append(token)
        elif token.name in chosen:
            words.append(f"attribute {numbers.setdefault(token.name, len(numbers))}")
        else:
            words.append(f".{token.name}")
    return SourceDigest(digest(words, length=24), modules)
