"""Rules of the house that the import contracts cannot see."""

import ast
from collections import defaultdict
from pathlib import Path

import pytest

import afdmkit
import afdmkit_blocks
from afdmkit.engine._describing import wire
from afdmkit.engine._facts import DECLARED

ROOTS = [Path(afdmkit.__file__).parent, Path(afdmkit_blocks.__file__).parent]
TREES = {path: ast.parse(path.read_text("utf-8")) for root in ROOTS for path in root.rglob("*.py")}
NAMED_TUPLE = {"_replace", "_asdict", "_fields", "_make"}


def package_of(path):
    root = next(root for root in ROOTS if path.is_relative_to(root))
    return path.relative_to(root).parts[0] if root.name == "afdmkit" else root.name


def nodes(kind):
    return [
        (path, n) for path, tree in TREES.items() for n in ast.walk(tree) if isinstance(n, kind)
    ]


def test_no_package_reads_anothers_private_attributes():
    defined = defaultdict(set)
    for path, node in nodes(ast.FunctionDef | ast.AnnAssign | ast.Assign):
        targets = getattr(node, "targets", [getattr(node, "target", node)])
        for part in (part for target in targets for part in ast.walk(target)):
            if isinstance(part, ast.Attribute) and ast.unparse(part.value) == "self":
                defined[package_of(path)].add(part.attr)
            elif isinstance(part, ast.Name | ast.FunctionDef):
                defined[package_of(path)].add(getattr(part, "id", None) or part.name)
    reaching = [
        f"{path.name}: {ast.unparse(node)}"
        for path, node in nodes(ast.Attribute)
        if node.attr.startswith("_") and not node.attr.endswith("__")
        if node.attr not in NAMED_TUPLE | defined[package_of(path)]
        if ast.unparse(node.value) not in ("self", "super()", "os")
    ]
    assert not reaching


def test_no_private_class_shares_its_name_with_another_class():
    public = {"afdmkit_blocks": set(afdmkit_blocks.__all__)}
    libraries = [getattr(afdmkit, name) for name in dir(afdmkit) if name not in afdmkit.__all__]
    public |= {library.__name__.rpartition(".")[2]: set(library.__all__) for library in libraries}
    homes = defaultdict(list)
    for path, node in nodes(ast.ClassDef):
        homes[node.name].append(package_of(path))
    shared = {
        name: packages
        for name, packages in homes.items()
        if len(packages) > 1 and not name.startswith("_")
        if not all(name in public.get(package, afdmkit.__all__) for package in packages)
    }
    assert not shared


def test_facts_are_read_through_their_declarations():
    def by_key(node):
        if isinstance(node, ast.Subscript):
            return ast.unparse(node.value).endswith(".facts") and isinstance(
                node.slice, ast.Constant
            )
        called = ast.unparse(node.func)
        keyed = node.args and isinstance(node.args[0], ast.Constant)
        return keyed and called.endswith((".facts.get", ".require"))

    found = nodes(ast.Subscript | ast.Call)
    assert not [f"{path.name}: {ast.unparse(node)}" for path, node in found if by_key(node)]


@pytest.mark.parametrize("name", ["isac", "communication", "ber", "radar", "receiver"])
def test_every_stock_fact_is_declared_with_its_type(name, data):
    source = {"source": data / "radio/whole_delays.cf32"} if name == "receiver" else {}
    for stream in wire(afdmkit.Graph.load(name).with_settings(source)).streams.values():
        for key, value in stream.facts.items():
            declared = DECLARED[key].type
            assert isinstance(value, (int | float if declared is float else declared) | None), key
