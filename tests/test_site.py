"""The site covers the public modules, and its build refuses what would be broken in it."""

import re
import shutil
import subprocess
import sys

import pytest
from manual import CHECKOUT
from public_api import MODULES

FAULTS = {
    "[a page](no_such_page.md)": "no_such_page.md",
    "[a heading](model.md#no-such-heading)": "#no-such-heading",
    "[a heading at home](../README.md#not-at-home)": "#not-at-home",
    "[a file of the clone](../no_such_file.py)": "no_such_file.py",
    "![a picture](images/no_such_picture.png)": "no_such_picture.png",
    r"$\nosuchcommand x$": r"cannot render \nosuchcommand",
}


def test_the_api_page_lists_the_public_modules():
    page = (CHECKOUT / "docs/api.md").read_text("utf-8")
    assert sorted(re.findall(r"^\| `(.*?)` \|", page, re.MULTILINE)) == sorted(MODULES)


@pytest.mark.long
def test_the_build_fails_and_names_each_broken_link_anchor_and_equation(tmp_path):
    pytest.importorskip("mkdocs", reason="the docs extra is not installed")
    for name in ("docs", "afdmkit", "plugins"):
        shutil.copytree(
            CHECKOUT / name, tmp_path / name, ignore=shutil.ignore_patterns("__pycache__")
        )
    for name in ("README.md", "mkdocs.yml"):
        shutil.copy(CHECKOUT / name, tmp_path)
    # In place of the table of modules, whose pages take most of the build's time.
    (tmp_path / "docs/api.md").write_text("\n\n".join(["# Faults", *FAULTS]))

    built = subprocess.run(
        [sys.executable, "-m", "mkdocs", "build"], cwd=tmp_path, capture_output=True, text=True
    )
    warnings = "\n".join(line for line in built.stderr.splitlines() if line.startswith("WARNING"))
    assert built.returncode != 0
    assert [named for named in FAULTS.values() if named not in warnings] == []
