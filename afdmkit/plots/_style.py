"""How pictures look. Whatever the user has set in Matplotlib wins over it."""

from collections.abc import Mapping
from typing import Any

import matplotlib as mpl
from matplotlib.colors import to_hex, to_rgb

Style = dict[str, Any]

STYLE: dict[Any, Any] = {
    "font.size": 8,
    "axes.titlesize": "medium",
    "axes.linewidth": 0.6,
    "axes.axisbelow": True,
    "axes.formatter.useoffset": False,
    "axes.formatter.limits": (-4, 6),
    "grid.color": "#e3e3e3",
    "grid.linewidth": 0.5,
    "lines.linewidth": 1.1,
    "lines.markersize": 3.5,
    "lines.markeredgewidth": 0.8,
    "legend.frameon": False,
    "legend.handlelength": 3,
    "legend.columnspacing": 1.4,
    "pdf.fonttype": 42,
    "ps.fonttype": 42,
    "svg.hashsalt": "afdmkit",
    "savefig.dpi": 200,
}
# Labels hold users' text, which is drawn as it is written.
_FIXED = {"text.usetex": False, "text.parse_math": True}

# Okabe and Ito's palette, with grey for its yellow, which is too faint on white.
COLOURS = ("#0072b2", "#d55e00", "#009e73", "#000000", "#cc79a7", "#e69f00", "#56b4e9", "#777777")
# Triangles that point down or left are kept for upper limits.
_MARKERS = "os^D*>PXp"
_DASHES = ("-", (0, (4, 1.5)), (0, (1, 1.2)), (0, (5, 1.2, 1, 1.2)), (0, (8, 2)), (0, (2, 2.5)))


def is_users(setting: Any) -> bool:
    """Whether a Matplotlib setting has been changed, by a style, a matplotlibrc file or code."""
    return bool(mpl.rcParams[setting] != mpl.rcParamsDefault[setting])


def under_users(style: Mapping[Any, Any]) -> dict[Any, Any]:
    """`style`, with the user's value for each setting that has one."""
    chosen = {key: mpl.rcParams[key] if is_users(key) else value for key, value in style.items()}
    return chosen | _FIXED


def scale_of(setting: Any) -> float:
    """A size as a multiple of ours, for whatever must grow with it."""
    return float(mpl.rcParams[setting] / STYLE[setting])


def look(number: int) -> Style:
    """The colour, marker and dashes of a figure's curve. Any one of them tells neighbours apart."""
    cycles: dict[str, Any] = {"color": COLOURS, "marker": _MARKERS, "linestyle": _DASHES}
    if is_users("axes.prop_cycle"):
        own = mpl.rcParams["axes.prop_cycle"].by_key()
        cycles = {name: own.get(name, cycle) for name, cycle in cycles.items()}
    elif cycles["color"][number % len(COLOURS)] == "#000000":
        cycles["color"] = [mpl.rcParams["text.color"]]
    return {name: cycle[number % len(cycle)] for name, cycle in cycles.items()}


def paler(colour: Any, strength: float) -> str:
    """A colour mixed with the background, since EPS has no transparency."""
    pairs = zip(to_rgb(colour), to_rgb(background()), strict=True)
    red, green, blue = (strength * own + (1 - strength) * behind for own, behind in pairs)
    return to_hex((red, green, blue))


def background() -> Any:
    colour = mpl.rcParams["axes.facecolor"]
    return "white" if colour == "none" else colour
