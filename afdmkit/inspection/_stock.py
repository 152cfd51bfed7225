"""The blocks and flowgraphs that are installed."""

from pathlib import Path

from afdmkit.engine._block import Block
from afdmkit.engine._document import bundled
from afdmkit.engine._registry import registry


def installed_blocks() -> dict[str, type[Block]]:
    """Every block class by its name in flowgraphs, those of plugins included.

    >>> installed_blocks()["joint"].category
    'estimator'
    """
    return dict(registry().blocks)


def plugin_problems() -> list[str]:
    """What went wrong while plugins were loaded, one line for each fault."""
    return registry().all_problems()


def bundled_flowgraphs() -> dict[str, Path]:
    """The file of each bundled flowgraph, by name."""
    return bundled()
