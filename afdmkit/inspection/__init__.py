"""What a tool such as the editor needs: the installed blocks, and a graph as it is before a run."""

from afdmkit._text import read_text
from afdmkit.engine._block import parameters_of
from afdmkit.engine._parameters import Parameter
from afdmkit.inspection._outline import Outline, Wire, outline, recorded_graph, tables_of
from afdmkit.inspection._stock import bundled_flowgraphs, installed_blocks, plugin_problems
from afdmkit.inspection._writing import write_text

__all__ = [
    "Outline",
    "Parameter",
    "Wire",
    "bundled_flowgraphs",
    "installed_blocks",
    "outline",
    "parameters_of",
    "plugin_problems",
    "read_text",
    "recorded_graph",
    "tables_of",
    "write_text",
]
