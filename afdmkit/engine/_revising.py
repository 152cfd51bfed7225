"""Changing a running plan: which blocks a new setting touches, and from which round.

The graph is wired again with the new setting. Every block whose parameters or input facts then
differ is revised at one and the same step, so that a bound, say, follows the noise level.
"""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

from afdmkit._errors import InputError
from afdmkit.engine._block import Block, Recorder, given_parameters, parameters_of
from afdmkit.engine._facts import same
from afdmkit.engine._nodes import Node, Revision, islands, smallest_step
from afdmkit.engine._plan import Plan, active_nodes
from afdmkit.engine._problems import Problems
from afdmkit.engine._stream import Stream
from afdmkit.engine._wiring import Place, Wiring


@dataclass
class Edition:
    """What one change does: revisions that have no round yet, and the new descriptions."""

    revisions: dict[str, Revision]
    outputs: dict[Place, Stream]
    warnings: list[str]


def compare(old: Wiring, new: Wiring, label: str) -> Edition:
    """The edition that turns `old` into `new`, or an error if a running graph cannot follow."""
    refusal = f"cannot change to {label} while running:"
    types = [{name: type(block) for name, block in w.blocks.items()} for w in (old, new)]
    if types[0] != types[1] or old.sources != new.sources:
        raise InputError(f"{refusal} that needs other blocks. Start a new run.")
    for name, block in new.declared.items():
        for key in _changed_parameters(old.declared[name], block):
            if not parameters_of(type(block))[key].changeable:
                raise InputError(f"{refusal} {name}.{key} is not changeable. Start a new run.")
    edition = Edition({}, {}, [text for text in new.warnings if text not in old.warnings])
    for place, stream in new.streams.items():
        before = old.streams[place]
        if (before.kind, before.dtype, before.shape) != (stream.kind, stream.dtype, stream.shape):
            raise InputError(f"{refusal} {'.'.join(place)} would be {stream}. Start a new run.")
        if not _same_facts(before.facts, stream.facts):
            edition.outputs[place] = stream
    for node in active_nodes(new, frozenset(), Problems()):
        name, block = node.name, node.block
        parameters = _changed_parameters(old.blocks[name], block)
        behind = [new.sources.get((name, port.name)) for port in block.inputs]
        if isinstance(block, Recorder) or not (parameters or edition.outputs.keys() & behind):
            continue
        earlier = old.blocks[name]
        if (earlier.rates(), earlier.limit()) != (block.rates(), block.limit()):
            raise InputError(f"{refusal} {name} would run at another rate. Start a new run.")
        edition.revisions[name] = Revision(0, label, block, parameters, new.inputs_of(name))
    return edition


def unheeded(plan: Plan, edition: Edition) -> list[str]:
    """Warnings for the blocks that keep their state, and so what they made of the old facts."""
    return [
        f"{node.name} goes on with what it was told at the start, as it has no on_change()."
        for node in plan.nodes
        if node.name in edition.revisions and node.sequential and node.streams
        if type(node.block).on_change is Block.on_change
        if not edition.revisions[node.name].parameters
    ]


def schedule(plan: Plan, edition: Edition, rounds: Mapping[str, int]) -> None:
    """Apply an edition at rounds that are known, as in a replay."""
    for steps in _steps(plan):
        known = (rounds[node.name] / count for node, count in steps.items() if node.name in rounds)
        if (step := next(known, None)) is not None:
            for node, count in steps.items():
                if revision := edition.revisions.get(node.name):
                    first = rounds.get(node.name, round(step * count))
                    node.revisions.append(replace(revision, round=first))


class Landing:
    """Applies an edition to a running plan, at the first step that is not yet under way.

    Behind a variable rate that step is known only once the change has got there. `log` is given
    the first rounds of each part of the graph as they are settled.
    """

    def __init__(
        self,
        plan: Plan,
        edition: Edition,
        reached: Callable[[Node], int],
        log: Callable[[dict[str, int]], None],
    ) -> None:
        self._revisions, self._reached, self._log = edition.revisions, reached, log
        self._waiting = [
            steps for steps in _steps(plan) if any(node.name in self._revisions for node in steps)
        ]
        for steps in list(self._waiting):
            if not any(varying.name in self._revisions for varying in _varying(steps)):
                self._land(steps, 0)

    @property
    def complete(self) -> bool:
        return not self._waiting

    def _land(self, steps: dict[Node, int], earliest: int) -> None:
        self._waiting.remove(steps)
        revised = [node for node in steps if node.name in self._revisions]
        step = max(earliest, *(-(-self._reached(node) // steps[node]) for node in revised))
        for node in revised:
            passed = partial(self._passed, node) if node.block.variable_rate else None
            first = max([step * steps[node], *(known.round for known in node.revisions[-1:])])
            node.revisions.append(replace(self._revisions[node.name], round=first, passed=passed))
        self._log({node.name: step * count for node, count in steps.items() if node.streams})

    def _passed(self, varying: Node, rounds: int) -> None:
        for steps in list(self._waiting):
            earliest = [
                -(-rounds * feed.give // (feed.take * count))
                for node, count in steps.items()
                for feed in node.connected
                if feed.node is varying
            ]
            if earliest:
                self._land(steps, max(earliest))


def _steps(plan: Plan) -> list[dict[Node, int]]:
    """The parts of the graph that can change at one step, with each node's rounds in a step."""
    if plan.steps:
        return [{node: node.per_step for node in plan.nodes}]
    return [smallest_step(island, whole_scenes=True) for island in islands(plan.nodes)]


def _varying(steps: dict[Node, int]) -> list[Node]:
    feeding = (feed.node for node in steps for feed in node.connected)
    return [node for node in feeding if node.block.variable_rate and node not in steps]


def _changed_parameters(old: Block, new: Block) -> dict[str, Any]:
    defaults = {key: parameter.default for key, parameter in parameters_of(type(new)).items()}
    before, after = defaults | given_parameters(old), defaults | given_parameters(new)
    return {key: value for key, value in after.items() if not same(before[key], value)}


def _same_facts(old: Mapping[str, Any], new: Mapping[str, Any]) -> bool:
    return old.keys() == new.keys() and all(
        type(value) is type(old[name]) and not _changed_parameters(old[name], value)
        if isinstance(value, Block)
        else same(old[name], value)
        for name, value in new.items()
    )
