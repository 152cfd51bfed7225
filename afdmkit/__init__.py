"""Blocks, estimators and bounds for AFDM integrated sensing and communication.

The public API is this module's names, those of `afdmkit_blocks`, and those of its libraries:
`model`, `channels`, `estimation`, `detection`, `bounds`, `maps`, `tracking`, `design`, `radio`,
`formats`, `facts`, `inspection`, `plots` and `testing`. Everything else is private.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from afdmkit._displays import DISPLAYS as _DISPLAYS
from afdmkit._errors import InputError, RunError

if TYPE_CHECKING:
    from afdmkit.capture._player import Player
    from afdmkit.capture._reader import Capture
    from afdmkit.capture._recovery import recover
    from afdmkit.engine._block import Block, Recorder
    from afdmkit.engine._facts import Fact
    from afdmkit.engine._graph import Graph
    from afdmkit.engine._group import Group
    from afdmkit.engine._parameters import param
    from afdmkit.engine._problems import Problem
    from afdmkit.engine._registry import hookimpl, load_plugin
    from afdmkit.engine._stream import Port, Stream, Tag, metric
    from afdmkit.roles._detector import Detector
    from afdmkit.roles._estimator import Estimator
    from afdmkit.roles._facts import link_of
    from afdmkit.roles._pilot import Pilot
    from afdmkit.roles._profile import Profile
    from afdmkit.roles._settings import settings_of
    from afdmkit.roles._waveform import WaveformBlock
    from afdmkit.runner._checking import check
    from afdmkit.runner._handle import Run, Snapshot, start
    from afdmkit.runner._replay import replay
    from afdmkit.runner._run import run

__all__ = [
    "Block",
    "Capture",
    "Detector",
    "Estimator",
    "Fact",
    "Graph",
    "Group",
    "InputError",
    "Pilot",
    "Player",
    "Port",
    "Problem",
    "Profile",
    "Recorder",
    "Run",
    "RunError",
    "Snapshot",
    "Stream",
    "Tag",
    "WaveformBlock",
    "check",
    "hookimpl",
    "link_of",
    "load_plugin",
    "metric",
    "param",
    "recover",
    "replay",
    "run",
    "settings_of",
    "start",
]

# Names load on first use, so that `afdmkit --help` does not wait for SciPy and HDF5.
_HOMES = {
    "capture._player": ["Player"],
    "capture._reader": ["Capture"],
    "capture._recovery": ["recover"],
    "engine._block": ["Block", "Recorder"],
    "engine._facts": ["Fact"],
    "engine._graph": ["Graph"],
    "engine._group": ["Group"],
    "engine._parameters": ["param"],
    "engine._problems": ["Problem"],
    "engine._registry": ["hookimpl", "load_plugin"],
    "engine._stream": ["Port", "Stream", "Tag", "metric"],
    "roles._detector": ["Detector"],
    "roles._estimator": ["Estimator"],
    "roles._facts": ["link_of"],
    "roles._pilot": ["Pilot"],
    "roles._profile": ["Profile"],
    "roles._settings": ["settings_of"],
    "roles._waveform": ["WaveformBlock"],
    "runner._checking": ["check"],
    "runner._handle": ["Run", "Snapshot", "start"],
    "runner._replay": ["replay"],
    "runner._run": ["run"],
}
_LIBRARIES = (
    "bounds",
    "channels",
    "design",
    "detection",
    "estimation",
    "facts",
    "formats",
    "inspection",
    "maps",
    "model",
    "plots",
    "radio",
    "testing",
    "tracking",
)

_DISPLAYS["graph"] = lambda graph: import_module("afdmkit.plots._diagram").diagram_svg(graph)
_DISPLAYS["capture"] = lambda capture: import_module("afdmkit._report").as_html(capture)

if not TYPE_CHECKING:

    def __getattr__(name: str) -> Any:
        for home, names in _HOMES.items():
            if name in names:
                return getattr(import_module(f"afdmkit.{home}"), name)
        if name in _LIBRARIES:
            return import_module(f"afdmkit.{name}")
        if name == "__version__":
            return import_module("importlib.metadata").version("afdmkit")
        raise AttributeError(f"afdmkit has no {name!r}. The stock blocks are in afdmkit_blocks.")


def __dir__() -> list[str]:
    return [*__all__, *_LIBRARIES]
