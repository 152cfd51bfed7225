"""Settings that change while a graph runs."""

import threading
from collections import deque
from collections.abc import Callable
from functools import partial
from typing import Any

from afdmkit._errors import InputError
from afdmkit.capture._manifest import Change, as_data
from afdmkit.capture._writer import Writer
from afdmkit.engine._describing import wire
from afdmkit.engine._graph import configure
from afdmkit.engine._nodes import Node
from afdmkit.engine._revising import Edition, Landing, compare, unheeded
from afdmkit.engine._stream import Stream
from afdmkit.runner._control import Control
from afdmkit.runner._study import Study, declared_outputs


def label_of(setting: str, value: Any) -> str:
    """The value of the "change" tag."""
    return f"{setting} = {as_data(value)}"


def mixing_note(setting: str) -> str:
    return (
        f"{setting} was changed during the run, so means over the whole run mix its values. "
        'The "change" tags say where.'
    )


class Retuner:
    """`request` checks a change in the caller's thread; the run takes it up between its steps."""

    def __init__(self, study: Study, control: Control) -> None:
        self._study, self._control = study, control
        self._graph, self._wiring = study.graph, study.wiring
        self._requests: deque[tuple[str, Any, Edition, dict[str, Any]]] = deque()
        self._landing: Landing | None = None
        self._lock = threading.Lock()
        self._number = 0

    def request(self, setting: str, value: Any) -> None:
        if self._study.manifest.axes:
            raise InputError("a sweep's points keep their settings. Change one in a plain run.")
        with self._lock:
            graph = configure(self._graph, {setting: value})
            wiring = wire(graph, fresh=True)
            edition = compare(self._wiring, wiring, label_of(setting, value))
            outputs = declared_outputs(wiring, edition.outputs)
            self._graph, self._wiring = graph, wiring
            if edition.revisions:
                self._requests.append((setting, value, edition, outputs))

    def stream(self, node: Node, output: int) -> Stream:
        """An output's description under the latest settings."""
        if self._wiring is self._study.wiring:
            return node.streams[output]
        return self._wiring.streams[node.name, node.block.outputs[output].name]

    def apply(self, writer: Writer, reached: Callable[[Node], int]) -> None:
        """Changes land one after the other, so that none can overtake and undo a later one."""
        while self._requests and (self._landing is None or self._landing.complete):
            setting, value, edition, outputs = self._requests.popleft()
            plan = self._study.plans[0]
            self._number += 1
            change = Change(
                number=self._number, setting=setting, value=value, rounds={}, outputs=outputs
            )
            writer.note([mixing_note(setting), *edition.warnings, *unheeded(plan, edition)])
            self._landing = Landing(plan, edition, reached, partial(self._log, writer, change))

    def _log(self, writer: Writer, change: Change, rounds: dict[str, int]) -> None:
        writer.log_change(change.model_copy(update={"rounds": rounds}))
        self._control.restart_means(
            {
                (node.name, output): 0 if node.block.variable_rate else rounds[node.name] * give
                for node in self._study.plans[0].nodes
                if node.name in rounds
                for output, give in enumerate(node.gives)
            }
        )
