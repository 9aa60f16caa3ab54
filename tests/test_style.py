"""Rules of plain code that ruff has no check for. CONTRIBUTING.md gives them in words."""

import ast
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[1]
COMPREHENSIONS = (ast.ListComp, ast.SetComp, ast.DictComp, ast.GeneratorExp)


def is_truth_value(node):
    if isinstance(node, ast.Call):
        return isinstance(node.func, ast.Name) and node.func.id in ("bool", "any", "all", "isinstance")
    if isinstance(node, ast.UnaryOp):
        return isinstance(node.op, ast.Not)
    return isinstance(node, ast.Compare)


def multiplies_by_a_bool(node):
    """Text may be repeated only by a number, `len()` or `int()`, since a name beside it is usually a flag."""
    if not (isinstance(node, ast.BinOp) and isinstance(node.op, ast.Mult)):
        return False
    if is_truth_value(node.left) or is_truth_value(node.right):
        return True
    is_text = isinstance(node.left, ast.JoinedStr) or isinstance(getattr(node.left, "value", None), str)
    is_count = isinstance(node.right, ast.Constant) or ast.unparse(node.right).startswith(("len(", "int("))
    return is_text and not is_count


def assigns_unrelated_things(node):
    """`a, b = x, y` is allowed only where a value reads a target, as in a swap."""
    if not (isinstance(node, ast.Assign) and isinstance(node.value, ast.Tuple)):
        return False
    if not isinstance(node.targets[0], ast.Tuple):
        return False
    targets = {ast.unparse(target) for target in node.targets[0].elts}
    return not any(ast.unparse(value) in targets for value in node.value.elts)


def faults(source):
    tree = ast.parse(source)
    # In a comprehension or the test of a loop, an assignment expression saves a repeated call.
    places = [node for node in ast.walk(tree) if isinstance(node, COMPREHENSIONS)]
    places += [node.test for node in ast.walk(tree) if isinstance(node, ast.While)]
    allowed = {inner for place in places for inner in ast.walk(place)}
    for node in ast.walk(tree):
        if isinstance(node, ast.NamedExpr) and node not in allowed:
            yield node.lineno, "assign on a line of its own, not with :="
        if multiplies_by_a_bool(node):
            yield node.lineno, "write `if`, not a multiplication by a bool"
        if assigns_unrelated_things(node):
            yield node.lineno, "assign one thing on a line"


@pytest.mark.parametrize("package", ["methods", "reports", "study"])
def test_the_source_is_plain(package):
    files = sorted((ROOT / package).rglob("*.py"))
    found = [f"{file.relative_to(ROOT)}:{line}: {rule}" for file in files for line, rule in faults(file.read_text())]
    assert files
    assert not found, "\n".join(found)


@pytest.mark.parametrize(
    ("source", "count"),
    [
        ("if x := f(): pass", 1),
        ("y = 's' * plural", 1),
        ("y = [x] * bool(x)", 1),
        ("y = 3 * (a > b)", 1),
        ("a, b = 1, f()", 1),
        ("y = [z for x in xs if (z := f(x))]", 0),
        ("while x := f(): pass", 0),
        ("y = '-' * len(x) + '=' * 3", 0),
        ("a, b = b, a", 0),
        ("a, b = f()", 0),
    ],
)
def test_the_rules_tell_plain_code_from_the_rest(source, count):
    assert len(list(faults(source))) == count
