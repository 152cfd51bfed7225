"""Reads the manual's pages, and runs a page's examples in order.

    python tests/manual.py docs/tutorials/ber.md

runs a tutorial, prints what it prints, and replaces its pictures in docs/images.
"""

import os
import re
import shlex
import shutil
import subprocess
import sys
import sysconfig
import tempfile
import tomllib
import venv
from contextlib import ExitStack
from pathlib import Path

CHECKOUT = Path(__file__).resolve().parents[1]
README = CHECKOUT / "README.md"
REFERENCE = CHECKOUT / "docs/reference"
TUTORIALS = CHECKOUT / "docs/tutorials"
PAGES = [README, *sorted(CHECKOUT.glob("docs/**/*.md"))]
FENCE = re.compile(r"^(<!-- (\w+) -->\n)?```(\w*)\n(.*?)^```", re.DOTALL | re.MULTILINE)
CODE_OR_EQUATION = re.compile(r"`[^`]*`|\$\$[^$]*\$\$|\$[^$\n]*\$")
RUNNABLE = ("python", "sh", "toml")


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


def pictures(tutorial):
    """The pictures that a tutorial shows, by the names under which its examples write them."""
    shown = [file for file, _ in links(tutorial) if file.suffix == ".png"]
    return {file.name.removeprefix("tutorial_"): file for file in shown}


def examples(page, slow):
    """A page's examples as (kind, text). A kind is a language, "background" or a file to save.

    Those marked `ci` are left to .ci/run. One marked `background` runs until the page ends.
    """
    for _, mark, language, text in FENCE.findall(page.read_text("utf-8")):
        saved = re.match(r"# (\S+\.\w+)\n", text)
        is_slow = mark in ("slow", "background") or (language == "sh" and "pip " in text)
        if language in RUNNABLE and mark != "ci" and (slow or not is_slow):
            yield saved[1] if saved else mark if mark == "background" else language, text


def own_environment(folder):
    """Make an environment on top of ours for what a page installs, and return its scripts."""
    venv.create(folder / ".venv", with_pip=True)
    site = next(folder.glob(".venv/lib/*/site-packages"))
    (site / "ours.pth").write_text(
        f"import site; site.addsitedir({sysconfig.get_path('purelib')!r})"
    )
    scripts = folder / ".venv/bin"
    for name in ("afdmkit", "pytest"):
        (scripts / name).write_text(f'#!/bin/sh\nexec "{scripts}/python" -m {name} "$@"\n')
        (scripts / name).chmod(0o755)
    return scripts


def run_page(page, folder, slow, gnuradio_python="/usr/bin/python3"):
    """Run a page's examples in a process of their own, and return what they printed."""
    path, python = [sysconfig.get_path("scripts"), os.environ["PATH"]], sys.executable
    if slow:
        scripts = own_environment(folder)
        path, python = [str(scripts), *path], scripts / "python"
        for name in ("plugins", "benchmarks"):
            shutil.copytree(CHECKOUT / name, folder / name)
    code = (
        f"import sys; sys.path.append({str(CHECKOUT / 'tests')!r}); "
        f"import manual; manual.run_examples{str(page), slow, gnuradio_python}"
    )
    done = subprocess.run(
        [python, "-c", code],
        cwd=folder,
        env=os.environ | {"PATH": os.pathsep.join(path)},
        capture_output=True,
        text=True,
    )
    assert done.returncode == 0, done.stdout + done.stderr
    return done.stdout + done.stderr


def run_examples(page, slow, gnuradio_python):
    from afdmkit.engine._document import parse_document

    scope = {"__name__": "__main__"}
    found = list(examples(Path(page), slow))
    if any(kind == "background" for kind, _ in found):
        # Another program may hold the page's ports, so its sockets go into its own folder.
        found = [(kind, text.replace("tcp://127.0.0.1:", "ipc://port")) for kind, text in found]
    with ExitStack() as background:
        for kind, text in found:
            if kind == "python":
                exec(text, scope)
            elif kind == "sh":
                run_commands(text, in_shell=slow)
            elif kind == "background":
                program, *arguments = shlex.split(text)
                program = gnuradio_python if program == "python3" else program
                process = background.enter_context(subprocess.Popen([program, *arguments]))
                background.callback(process.terminate)
            elif kind == "toml":
                tables = tomllib.loads(text)
                if "project" not in tables:
                    parse_document(tables)
            else:
                Path(kind).write_text(text, "utf-8")


def run_commands(text, in_shell):
    """Starting Python is most of a short command's time, so plain ones can run in this process."""
    from afdmkit.cli import main

    lines = text.replace("\\\n", "").splitlines()
    if in_shell or not all(line.startswith("afdmkit ") and " > " not in line for line in lines):
        subprocess.run(["bash", "-e", "-c", text], check=True)
        return
    for line in lines:
        sys.argv = shlex.split(line, comments=True)
        try:
            main()
        except SystemExit as ending:
            assert not ending.code, line


def redraw(tutorial):
    has_slow_examples = list(examples(tutorial, True)) != list(examples(tutorial, False))
    with tempfile.TemporaryDirectory() as folder:
        print(run_page(tutorial, Path(folder), has_slow_examples))
        for written, shown in pictures(tutorial).items():
            shutil.copy(Path(folder) / written, shown)


if __name__ == "__main__":
    for name in sys.argv[1:]:
        redraw(Path(name).resolve())
