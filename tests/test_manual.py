"""Every example in the manual runs, page by page, in an empty folder."""

import os
import re
import shutil
import subprocess
import sys
import sysconfig
import venv
from pathlib import Path

import pytest

from afdmkit.cli._blocks import reference

CHECKOUT = Path(__file__).resolve().parents[1]
README = CHECKOUT / "README.md"
REFERENCE = CHECKOUT / "docs/reference"
PAGES = [README, *sorted(CHECKOUT.glob("docs/**/*.md"))]
CODE_OR_EQUATION = re.compile(r"`[^`]*`|\$\$[^$]*\$\$|\$[^$\n]*\$")
FENCE = re.compile(r"^(<!-- (\w+) -->\n)?```(\w*)\n(.*?)^```", re.DOTALL | re.MULTILINE)
# Starting Python is most of a short command's time, so only the slow tests use a shell throughout.
RUNNER = r"""
import shlex, subprocess, sys, tomllib
from afdmkit.cli import main
from afdmkit.engine._document import parse_document

def run_here(arguments):
    sys.argv = arguments
    try:
        main()
    except SystemExit as ending:
        assert not ending.code, arguments

scope = {"__name__": "__main__"}
slow, examples = %r
for language, text in examples:
    if language == "python":
        exec(text, scope)
    elif language == "sh":
        lines = text.replace("\\\n", "").splitlines()
        if slow or not all(line.startswith("afdmkit ") and " > " not in line for line in lines):
            subprocess.run(["bash", "-e", "-c", text], check=True)
        else:
            for line in lines:
                run_here(shlex.split(line, comments=True))
    elif language == "toml":
        tables = tomllib.loads(text)
        if "project" not in tables:
            parse_document(tables)
    else:
        open(language, "w").write(text)
"""


def examples(page, slow):
    """A page's examples as (language or file name, text). Those marked `ci` are run by .ci/run."""
    for _, mark, language, text in FENCE.findall(page.read_text("utf-8")):
        saved = re.match(r"# (\S+\.\w+)\n", text)
        wanted = mark == "slow" or (language == "sh" and "pip " in text)
        if language in ("python", "sh", "toml") and mark != "ci" and (slow or not wanted):
            yield saved[1] if saved else language, text


def run_page(page, folder, slow):
    scripts = Path(sysconfig.get_path("scripts"))
    path = [scripts]
    if slow:
        # What a page installs goes to an environment of its own, on top of ours.
        venv.create(folder / ".venv", with_pip=True)
        site = next(folder.glob(".venv/lib/*/site-packages"))
        (site / "ours.pth").write_text(
            f"import site; site.addsitedir({sysconfig.get_path('purelib')!r})"
        )
        for name in ("afdmkit", "pytest"):
            script = folder / ".venv/bin" / name
            script.write_text(f'#!/bin/sh\nexec "{script.parent}/python" -m {name} "$@"\n')
            script.chmod(0o755)
        path.insert(0, folder / ".venv/bin")
        for name in ("plugins", "benchmarks"):
            shutil.copytree(CHECKOUT / name, folder / name)
    environment = os.environ | {"PATH": os.pathsep.join([*map(str, path), os.environ["PATH"]])}
    python = folder / ".venv/bin/python" if slow else sys.executable
    code = RUNNER % ((slow, list(examples(page, slow))),)
    done = subprocess.run(
        [python, "-c", code], cwd=folder, env=environment, capture_output=True, text=True
    )
    assert done.returncode == 0, done.stdout + done.stderr


def name_of(page):
    return page.relative_to(CHECKOUT).as_posix()


def prose(page):
    """A page without its fenced examples, whose comments look like headings."""
    return FENCE.sub("", page.read_text("utf-8"))


def links(page):
    """A page's links within the checkout, as (file, anchor)."""
    text = CODE_OR_EQUATION.sub("", prose(page))
    for target in re.findall(r"\]\(([^)]*)\)", text):
        if "://" not in target:
            file, _, anchor = target.partition("#")
            yield (page.parent / file).resolve() if file else page, anchor


def anchors(page):
    headings = re.findall(r"^#+ (.*)", prose(page), re.MULTILINE)
    return [re.sub(r"[^\w -]", "", line).lower().replace(" ", "-") for line in headings]


@pytest.mark.long
@pytest.mark.parametrize(
    "page", [page for page in PAGES if list(examples(page, False))], ids=name_of
)
def test_examples(page, tmp_path):
    run_page(page, tmp_path, slow=False)


@pytest.mark.slow
@pytest.mark.parametrize(
    "page", [page for page in PAGES if list(examples(page, True))], ids=name_of
)
def test_examples_in_a_shell_with_the_long_ones(page, tmp_path):
    run_page(page, tmp_path, slow=True)


@pytest.mark.parametrize("page", PAGES, ids=name_of)
def test_links_lead_somewhere_and_no_command_hides_from_the_tests(page):
    for linked, anchor in links(page):
        assert linked.exists(), linked
        assert not anchor or anchor in anchors(linked), f"{linked.name}#{anchor}"
    for _, mark, language, example in FENCE.findall(page.read_text("utf-8")):
        assert language in ("python", "sh") or not re.search(
            r"^(afdmkit|pip) ", example, re.MULTILINE
        )
        if mark == "ci":
            for line in example.splitlines():
                assert line.partition("#")[0].strip() in (CHECKOUT / ".ci/run").read_text()


def test_the_readme_lists_every_topic_page_and_tutorial():
    listed = {linked for linked, _ in links(README)}
    wanted = [page for page in PAGES if page != README and page.parent != REFERENCE]
    assert not [name_of(page) for page in wanted if page not in listed]


def test_another_page_links_to_each_reference_page():
    listed = {linked for page in PAGES for linked, _ in links(page) if linked != page}
    assert not [name_of(page) for page in REFERENCE.glob("*.md") if page not in listed]


def test_the_block_reference_is_current():
    assert (CHECKOUT / "docs/blocks.md").read_text("utf-8") == reference() + "\n"
