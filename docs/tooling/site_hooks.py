"""MkDocs hooks that make a site of pages which are written to read well on GitHub.

The README becomes the home page and orders the navigation, docs/api.md names the modules that get
an API page, and equations become MathML, which browsers show without a script or a network.
"""

import html
import os
import re
from importlib import import_module
from pathlib import Path
from types import ModuleType

from latex2mathml.converter import convert
from mkdocs.config.defaults import MkDocsConfig
from mkdocs.plugins import get_plugin_logger
from mkdocs.structure.files import File, Files
from mkdocs.structure.pages import Page

DOCS = Path(__file__).resolve().parents[1]
README = DOCS.parent / "README.md"
HOME = "index.md"
LINK = re.compile(r"(?<!!)\[([^\[\]]*)\]\(([^)#:]+)(#[^)]*)?\)")
MODULE_CELL = re.compile(r"^\| `(afdmkit[\w.]*)` \|", re.MULTILINE)
EQUATION = re.compile(r'<(span|div) class="arithmatex">\\[(\[](.*?)\\[)\]]</\1>', re.DOTALL)

log = get_plugin_logger("site_hooks")


def public_modules() -> list[str]:
    return MODULE_CELL.findall((DOCS / "api.md").read_text("utf-8"))


def readme_sections() -> dict[str, list[str]]:
    """The README's tutorials and tables of pages; a table's first header cell is its title."""
    manual = README.read_text("utf-8").partition("\n## Manual\n")[2].partition("\n## ")[0]
    sections = {"Tutorials": re.findall(r"\(docs/(tutorials/\w+\.md)\)", manual)}
    for title, rows in re.findall(r"^\| (.*?) \|.*\n\|-.*\n((?:\|.*\n)+)", manual, re.MULTILINE):
        sections[title] = re.findall(r"^\| \[.*?\]\(docs/(.*?)\)", rows, re.MULTILINE)
    return sections


def on_config(config: MkDocsConfig) -> None:
    sections = readme_sections()
    tutorials = sections.pop("Tutorials")
    for pages in sections.values():
        if "api.md" in pages:
            pages.remove("api.md")
    config.nav = [
        {"Home": HOME},
        {"Primer": "primer.md"},
        {"Tutorials": tutorials},
        {"Topics": [{title: pages} for title, pages in sections.items()]},
        {"Reference": sorted(f"reference/{page.name}" for page in DOCS.glob("reference/*.md"))},
        {"API": ["api.md", *({name: f"api/{name}.md"} for name in public_modules())]},
    ]


def api_entry(module: ModuleType, name: str) -> str:
    """The instruction to mkdocstrings for one name. A stock block also links to its parameters."""
    entry = f"::: {module.__name__}.{name}"
    if module.__name__ == "afdmkit_blocks":
        block = getattr(module, name).name
        page = f"../blocks.md#{block}-{name.lower()}"
        entry += f"\n\nThe block reference has the [ports and parameters of `{block}`]({page})."
    return entry


def api_page(name: str) -> str:
    """A module's docstring, followed by each of its public names."""
    module = import_module(name)
    options = "{members: false, heading_level: 1, show_root_full_path: true}"
    overview = f"::: {name}\n    options: {options}"
    entries = (api_entry(module, public) for public in sorted(module.__all__, key=str.lower))
    return "\n\n".join([overview, *entries])


def on_files(files: Files, config: MkDocsConfig) -> None:
    home = README.read_text("utf-8").replace("](docs/", "](")
    files.append(File.generated(config, HOME, content=home))
    for name in public_modules():
        files.append(File.generated(config, f"api/{name}.md", content=api_page(name)))


def on_page_markdown(markdown: str, page: Page, **_: object) -> str:
    """Send links to the README home, and keep only the text of links to the clone's other files."""
    folder = (DOCS / page.file.src_uri).parent

    def relink(link: re.Match[str]) -> str:
        text, target, anchor = link.groups("")
        linked = Path(os.path.normpath(folder / target))
        if linked == README:
            return f"[{text}]({Path(os.path.relpath(DOCS / HOME, folder)).as_posix()}{anchor})"
        return text if not linked.is_relative_to(DOCS) and linked.exists() else link[0]

    if page.file.src_uri == "api.md":
        markdown = MODULE_CELL.sub(r"| [`\1`](api/\1.md) |", markdown)
    return LINK.sub(relink, markdown)


def on_page_content(content: str, page: Page, **_: object) -> str:
    def render(equation: re.Match[str]) -> str:
        element, latex = equation[1], html.unescape(equation[2])
        latex = latex.replace(r"\arg", r"\operatorname{arg}")  # The converter lacks this name.
        mathml = convert(latex, display="block" if element == "div" else "inline")
        # The converter passes a command that it does not know through as text.
        for unknown in re.findall(r"\\[A-Za-z]+", mathml):
            log.warning(f"{page.file.src_uri}: cannot render {unknown} in {latex.strip()}")
        mathml = re.sub(r"<mi>(?=[a-z]{2,}<)", '<mi class="function-name">', mathml)
        return f'<{element} class="arithmatex">{mathml}</{element}>'

    return EQUATION.sub(render, content)
