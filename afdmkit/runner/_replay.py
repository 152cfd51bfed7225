"""Replaying a capture."""

from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any

from afdmkit._errors import InputError
from afdmkit.capture._manifest import Change, Description, Origins
from afdmkit.capture._reader import Capture, contents_of
from afdmkit.capture._workspace import same_file
from afdmkit.engine._describing import wire
from afdmkit.engine._graph import Graph, configure, document_of
from afdmkit.engine._revising import compare, schedule
from afdmkit.engine._wiring import Place
from afdmkit.runner._control import Progress
from afdmkit.runner._cut import GraphCut
from afdmkit.runner._retuning import label_of, mixing_note
from afdmkit.runner._run import Options, execute, warned
from afdmkit.runner._study import Study, prepare


def replay(
    capture: Capture | str | Path,
    settings: Mapping[str, Any] | None = None,
    *,
    sweep: Mapping[str, Iterable[Any]] | None = None,
    batch: int | None = None,
    output: str | Path | None = None,
    force: bool = False,
    resume: bool = False,
    workers: int | None = None,
    scheduler: str | None = None,
    progress: Progress | None = None,
) -> Capture:
    """Process a capture's recorded signal again, for example with another estimator.

    Only the blocks downstream of the signal run, so every estimator sees the very same frames. The
    options `batch`, `output`, `force`, `resume`, `workers`, `scheduler` and `progress` are those of
    `run`, and the seed is the capture's own.

    Args:
        capture: The capture of a plain run, or its file.
        settings: Values by variable or by "BLOCK.PARAMETER". One that would have changed the
            recorded signal is refused.
        sweep: Lists of values, by the same names.

    Returns:
        A new capture. The first one stays as it is.

    Examples:
        >>> import afdmkit
        >>> first = afdmkit.run("isac", {"scenes": 1, "frames": 2, "bounds": "off"})
        >>> second = afdmkit.replay(first, {"estimator": "joint"})
        >>> bool((second["y"] == first["y"]).all()), second["estimates"].shape
        (True, (2, 3, 4))
    """
    source = capture if isinstance(capture, Capture) else Capture(capture)
    study = prepare_replay(source, settings or {}, sweep or {}, batch, output)
    return warned(execute(study, Options(output, force, resume, workers, scheduler, progress)))


def prepare_replay(
    capture: Capture,
    settings: Mapping[str, Any],
    sweep: Mapping[str, Iterable[Any]],
    batch: int | None,
    output: str | Path | None,
) -> Study:
    if output and capture.path and same_file(capture.path, output):
        raise InputError(f"{output} is the capture being replayed. Choose another output.")
    cut = GraphCut(capture, {*settings, *sweep})
    graph = configure(cut.recorded_graph, settings, sweep, stop={})
    study = prepare(graph, capture.seed, batch or contents_of(capture).manifest.batch, cut.rewire)
    manifest, before = study.manifest, contents_of(capture).manifest
    manifest.replay_of = before.run_id
    # The graph's own blocks, as opposed to the players that stand in for those before the cut.
    own = document_of(graph).blocks
    for point in manifest.points:
        rerun = {name: values for name, values in point.blocks.items() if name in own}
        point.blocks = before.points[0].blocks | rerun
    plugins = {name: text for name, text in before.versions.items() if name.startswith("plugin ")}
    manifest.versions = plugins | manifest.versions
    if manifest.origins:
        described = {name: ports for name, ports in manifest.origins.outputs.items() if name in own}
        manifest.origins = Origins(
            outputs=cut.origins.outputs | described,
            recorded=cut.origins.recorded,
            signals=cut.origins.signals,
        )
    _repeat_changes(study, graph, cut, before.changes, {*settings, *sweep})
    if not capture.complete:
        manifest.notes.append(
            f"{contents_of(capture).origin} is incomplete; only what it holds is replayed."
        )
    return study


def _repeat_changes(
    study: Study, graph: Graph, cut: GraphCut, changes: list[Change], overruled: set[str]
) -> None:
    """Make each change of the recorded run again, at the rounds where it took effect."""
    changes = [one for one in changes if cut.made_signal(one) or one.setting not in overruled]
    study.manifest.changes = changes
    kept = {change.number: change for change in changes}.values()
    rounds: dict[int, dict[str, int]] = {}
    for change in changes:
        rounds.setdefault(change.number, {}).update(change.rounds)
    for number, point in enumerate(study.manifest.points if kept else ()):
        plan = study.plans[number]
        variant, altered = graph.with_settings(point.settings), dict[Place, Description]()
        wiring = wire(cut.rewire(variant), fresh=True)
        for change in kept:
            if change.setting not in overruled:
                variant = configure(variant, {change.setting: change.value})
            for block, ports in change.outputs.items():
                altered |= {(block, port): description for port, description in ports.items()}
            earlier, wiring = wiring, wire(cut.rewired(variant, altered), fresh=True)
            edition = compare(earlier, wiring, label_of(change.setting, change.value))
            schedule(plan, edition, rounds[change.number])
    study.manifest.notes += dict.fromkeys(mixing_note(change.setting) for change in kept)
