"""Every example in the manual runs, page by page, in an empty folder."""

import re

import pytest
from manual import (
    CHECKOUT,
    FENCE,
    PAGES,
    README,
    REFERENCE,
    RUNNABLE,
    TUTORIALS,
    anchors,
    examples,
    links,
    name_of,
    pictures,
    run_page,
)

from afdmkit.cli._blocks import reference

NOTEBOOK = TUTORIALS / "estimator.ipynb"


def pages_that_run(slow):
    return [page for page in PAGES if any(kind in RUNNABLE for kind, _ in examples(page, slow))]


def check_pictures(page, folder):
    if page.parent == TUTORIALS:
        assert pictures(page) and all((folder / name).exists() for name in pictures(page))


@pytest.mark.long
@pytest.mark.parametrize("page", pages_that_run(slow=False), ids=name_of)
def test_examples(page, tmp_path):
    run_page(page, tmp_path, slow=False)
    check_pictures(page, tmp_path)


@pytest.mark.slow
@pytest.mark.parametrize("page", pages_that_run(slow=True), ids=name_of)
def test_examples_in_a_shell_with_the_long_ones(page, tmp_path, request):
    if "from gnuradio import" in page.read_text("utf-8"):
        run_page(page, tmp_path, True, request.getfixturevalue("gnuradio_python"))
    else:
        run_page(page, tmp_path, slow=True)
    check_pictures(page, tmp_path)


def test_the_notebook_says_what_its_page_says():
    import jupytext

    notebook, page = (
        [(cell.cell_type, cell.source) for cell in jupytext.read(file).cells]
        for file in (NOTEBOOK, NOTEBOOK.with_suffix(".md"))
    )
    assert notebook == page, "run: jupytext --update --to ipynb docs/tutorials/estimator.md"


@pytest.mark.long
def test_the_notebook_runs_and_shows_its_picture(tmp_path):
    import jupytext
    import nbclient

    notebook = nbclient.execute(jupytext.read(NOTEBOOK), cwd=tmp_path)
    outputs = [output for cell in notebook.cells for output in cell.get("outputs", [])]
    assert "image/png" in outputs[-1].data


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


@pytest.mark.slow
def test_the_commands_in_the_readmes_table_run(cli, tmp_path, monkeypatch):
    monkeypatch.setenv("GRC_HIER_PATH", str(tmp_path))
    commands = re.findall(r"\| `afdmkit (.*?)` \|", README.read_text("utf-8"))
    commands.remove("edit isac")  # It serves until Ctrl-C, and the editor's own tests start it.
    for command in commands:
        cli(command)
