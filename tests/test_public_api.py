import ast
import importlib
import re
from pathlib import Path

import pytest
from public_api import MODULES, promises

CHECKOUT = Path(__file__).parents[1]


def test_the_public_names_are_the_pinned_ones():
    pinned = set((CHECKOUT / "tests/public_api.txt").read_text().splitlines())
    present = set(promises())
    assert not pinned - present, "these promises are broken"
    assert not present - pinned, "these are new: pin them, or make them private"


@pytest.mark.parametrize(
    "path",
    sorted([*CHECKOUT.glob("plugins/*/*.py"), *CHECKOUT.glob("plugins/*/src/*/*.py")])
    + sorted(CHECKOUT.glob("afdmkit/editor/*.py")),
    ids=lambda path: path.name,
)
def test_plugins_and_the_editor_use_public_names_only(path):
    for node in ast.walk(ast.parse(path.read_text())):
        module = getattr(node, "module", None) or ""
        own = path.parent.name == "editor" and module.startswith("afdmkit.editor.")
        if isinstance(node, ast.ImportFrom) and not own and node.module.split(".")[0] == "afdmkit":
            assert node.module in MODULES
            public = {*importlib.import_module(node.module).__all__}
            for alias in node.names:
                assert alias.name in public or f"{node.module}.{alias.name}" in MODULES
        private = isinstance(node, ast.Attribute) and re.match(r"_(?!_|replace$)", node.attr)
        # Despite its name, `os._exit` is a public function of Python's.
        if private and ast.unparse(node) != "os._exit":
            assert ast.unparse(node.value) in ("self", "super()"), ast.unparse(node)
