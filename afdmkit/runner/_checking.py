"""Finding all of a graph's errors without running it."""

from collections.abc import Mapping
from contextlib import suppress
from pathlib import Path
from typing import Any

from afdmkit._errors import InputError, RunError
from afdmkit.engine._describing import survey
from afdmkit.engine._graph import Graph, configure, document_of
from afdmkit.engine._plan import make_plan
from afdmkit.engine._problems import Problem, Problems
from afdmkit.engine._suggestions import with_suggestions
from afdmkit.runner._study import check_metric_names, metric_names, signals_of, sweep_points


def check(
    graph: Graph | str | Path,
    settings: Mapping[str, Any] | None = None,
    *,
    open_files: bool = False,
) -> list[Problem]:
    """Find every error in a graph without running it. A sweep is checked at every point.

    No device is opened.

    Args:
        graph: A `Graph`, a flowgraph file, or the name of a bundled one.
        settings: Values by variable or by "BLOCK.PARAMETER", as for `run`.
        open_files: Whether to open the files that blocks name. If not, only parameters and the
            kinds of ports are checked behind such a block.

    Returns:
        The errors, each with its block and its port or parameter where it has one. The list is
        empty for a sound graph.

    Examples:
        >>> import afdmkit
        >>> [problem.parameter for problem in afdmkit.check("link", {"n": 1, "snr_db": "high"})]
        ['n', 'snr_db']
    """
    problems = Problems()
    with problems.caught():
        configured = configure(graph, settings)
        for point in sweep_points(document_of(configured).sweep):
            problems.found += _at_point(configured.with_settings(point), open_files)
    return list(dict.fromkeys(problems.found))


def _at_point(graph: Graph, open_files: bool) -> list[Problem]:
    problems = Problems()
    if open_files:
        # A file that cannot be read is reported below, with its block.
        with suppress(InputError, RunError):
            graph = with_suggestions(graph)[0]
    wiring = survey(graph, problems, fresh=True, open_files=open_files)
    outputs = sum(len(block.outputs) for block in wiring.blocks.values())
    if problems.found or len(wiring.streams) < outputs:
        return problems.found
    try:
        plan = make_plan(wiring, problems=problems)
    except (InputError, RunError):
        return problems.found
    with problems.caught():
        signals_of(wiring, document_of(graph).signals)
    with problems.caught():
        check_metric_names(document_of(graph), {metric_names(plan)})
    return problems.found
