"""The blocks and flowgraphs that are installed."""

from pathlib import Path

from afdmkit.engine._block import Block
from afdmkit.engine._document import bundled
from afdmkit.engine._registry import registry


def installed_blocks() -> dict[str, type[Block]]:
    """Return every block class by its name in flowgraphs, those of plugins included.

    Examples:
        >>> from afdmkit import inspection
        >>> inspection.installed_blocks()["joint"].category
        'estimator'
    """
    return dict(registry().blocks)


def plugin_problems() -> list[str]:
    """Return what went wrong while plugins were loaded, with one line for each fault.

    Examples:
        >>> from afdmkit import inspection
        >>> [line for line in inspection.plugin_problems() if "afdmkit_blocks:" in line]
        []
    """
    return registry().all_problems()


def bundled_flowgraphs() -> dict[str, Path]:
    """Return the TOML file of each bundled flowgraph, by the flowgraph's name.

    Examples:
        >>> from afdmkit import inspection
        >>> inspection.bundled_flowgraphs()["isac"].name
        'isac.toml'
    """
    return bundled()
