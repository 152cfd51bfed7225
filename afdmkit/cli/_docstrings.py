"""A block's docstring, cut into prose, equations and examples for the terminal and for Markdown."""

import inspect
import re
import textwrap
from typing import Literal, NamedTuple

_EXAMPLES = re.compile(r"^Examples?:\n|^(?=>>>)", re.MULTILINE)


class Paragraph(NamedTuple):
    """`text` has no indentation of its own."""

    kind: Literal["prose", "equation", "code"]
    text: str

    def for_terminal(self) -> str:
        if self.kind != "prose":
            return textwrap.indent(self.text, "    ")
        # The terminal's width decides where lines end, but a list keeps a line for each entry.
        return re.sub(r"\n(?!- | +\w+: ) *", " ", self.text)

    def as_markdown(self) -> str:
        if self.kind == "prose":
            return self.text
        return f"```{'pycon' if self.kind == 'code' else 'text'}\n{self.text}\n```"


def summary(member: type) -> str:
    """The first line of the class's own docstring."""
    return inspect.cleandoc(member.__doc__ or "").partition("\n")[0]


def description_and_example(member: type) -> tuple[list[Paragraph], list[Paragraph]]:
    """The paragraphs before "Examples:", or before the first prompt, and those after it."""
    description, *example = _EXAMPLES.split(inspect.cleandoc(member.__doc__ or ""), maxsplit=1)
    return _paragraphs(description), _paragraphs(textwrap.dedent("".join(example)))


def _paragraphs(text: str) -> list[Paragraph]:
    found = []
    for lines in filter(str.strip, text.split("\n\n")):
        bare = textwrap.dedent(lines).strip("\n")
        if bare.startswith(">>>"):
            found.append(Paragraph("code", bare))
        else:
            found.append(Paragraph("equation" if lines.startswith(" ") else "prose", bare))
    return found
