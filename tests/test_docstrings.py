"""Every public function, class and block explains its arguments, and has an example that runs."""

import doctest
import importlib
import inspect
import pkgutil
import re

import pytest
from public_api import MODULES

import afdmkit
import afdmkit_blocks
from afdmkit.engine._registry import registry

PUBLIC = {
    f"{module.__name__}.{key}": value
    for module in map(importlib.import_module, MODULES)
    for key in module.__all__
    if inspect.isfunction(value := getattr(module, key)) or inspect.isclass(value)
}
SOURCES = [
    found.name
    for package in (afdmkit, afdmkit_blocks)
    for found in pkgutil.walk_packages(package.__path__, f"{package.__name__}.")
    if not found.name.endswith("__main__")
]
WITH_EXAMPLES = [
    name
    for name in SOURCES
    if any(test.examples for test in doctest.DocTestFinder().find(importlib.import_module(name)))
]


def unexplained(function, text):
    names = inspect.signature(function).parameters
    public = [name for name in names if name not in ("self", "cls") and name[0] != "_"]
    return [name for name in public if not re.search(rf"\b{name}\b", text)]


@pytest.mark.parametrize("name", PUBLIC)
def test_a_public_name_explains_its_arguments_and_has_an_example(name):
    value = PUBLIC[name]
    text = value.__doc__ or ""
    assert ">>>" in text
    if inspect.isfunction(value):
        assert not unexplained(value, text)
        return
    for key, member in vars(value).items():
        if (
            key == "__init__"
            and not issubclass(value, afdmkit.Block)
            and inspect.isfunction(member)
        ):
            assert not unexplained(member, text + (member.__doc__ or ""))
        elif key[0] != "_" and (inspect.isfunction(member) or isinstance(member, property)):
            assert inspect.getdoc(getattr(value, key)), key


@pytest.mark.parametrize("name", WITH_EXAMPLES)
def test_the_examples_run(name, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    outcome = doctest.testmod(importlib.import_module(name))
    # An example may load a plugin, which must not leak into other tests.
    registry.cache_clear()
    assert outcome.attempted and not outcome.failed
