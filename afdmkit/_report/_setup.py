"""What ran, in a line, and what the pilot costs."""

import math
from typing import Any

import numpy as np

from afdmkit import facts
from afdmkit._report._index import Index
from afdmkit._report._table import counted
from afdmkit._report._words import written
from afdmkit.engine._registry import registry
from afdmkit.roles._profile import Profile

# Enough values of an axis to see whether a part of the line changes along it.
_SAMPLED_VALUES = 16


def what_ran(index: Index) -> str:
    """A sweep's line holds only what its points share."""
    first, *others = (_phrases(index, point) for point in _sampled_points(index))
    shared = [phrase for phrase in first if all(phrase in other for other in others)]
    return f"{index.manifest.name}: {', '.join(shared)}." if shared else ""


def pilot_share(index: Index, point: int = 0) -> float | None:
    """The pilot's share of a frame's energy, with data symbols of unit power."""
    energies = _energies(index, point)
    return energies and energies[0] / (energies[0] + energies[1])


def pilot_remark(index: Index) -> str:
    first, *others = (_energies(index, point) for point in _sampled_points(index))
    if not first or not all(first) or any(other != first for other in others):
        return ""
    (pilot, data, n), share = first, pilot_share(index) or 0
    percent = f"{share:.0%}" if 0.01 <= share <= 0.99 else f"{100 * share:.4g}%"
    remark = f"The pilot takes {percent} of the sent energy"
    remark += ", so the PAPR is mostly its own" * bool(share > 0.5 and index.metrics_as("papr"))
    extra = 10 * math.log10((pilot + data) / n)
    if index.fact(facts.NOISE_VARIANCE) is None or extra < 0.5:
        return f"{remark}."
    return f"{remark}. SNR is that of a data symbol; with the pilot it is {extra:.0f} dB higher."


def _energies(index: Index, point: int) -> tuple[float, float, int] | None:
    """The energy of a frame's pilot and of its data, and its length."""
    # A capture keeps an array as lists of its real and imaginary parts.
    pilot: Any = index.fact(facts.PILOT, point)
    data: Any = index.fact(facts.DATA, point)
    if pilot is None or data is None:
        return None
    energy = float(np.square(pilot["re"]).sum() + np.square(pilot.get("im", 0)).sum())
    return round(energy, 6), float(np.count_nonzero(data["re"])), len(data["re"])


def _sampled_points(index: Index) -> list[int]:
    """The first point, and some along each axis from it."""
    points, stride = {0}, len(index.manifest.points)
    for values in index.manifest.axes.values():
        stride //= len(values)
        points |= {stride * int(at) for at in np.linspace(0, len(values) - 1, _SAMPLED_VALUES)}
    return sorted(points)


def _phrases(index: Index, point: int) -> list[str]:
    waveform: Any = index.fact(facts.WAVEFORM, point)
    if waveform is None:
        return []
    constellation = index.fact(facts.CONSTELLATION, point)
    constellation = constellation or index.parameter("constellation", point)
    phrases = [written(waveform["block"]["type"]), f"N = {index.fact(facts.N, point)}"]
    phrases += [written(constellation)] if constellation else []
    phrases += [f"{antennas} antennas"] if (antennas := index.fact(facts.ANTENNAS, point)) else []
    phrases += [f"bursts of {burst}"] if (burst := index.fact(facts.BURST, point)) else []
    phrases += _channel(index, point) + _noise(index, point)
    for category in ("estimator", "detector"):
        if len(types := _types(index, point, category)) == 1:
            phrases.append(f"{category} {types[0]}")
    return phrases


def _channel(index: Index, point: int) -> list[str]:
    profiles = _types(index, point, "profile")
    if profiles and issubclass(registry().blocks[profiles[0]], Profile):
        speed = index.parameter("speed_kmh", point)
        moves = isinstance(speed, int | float) and speed and profiles[0] != "awgn"
        return [f"{written(profiles[0])} channel", *([f"{speed:g} km/h"] if moves else [])]
    count = index.target_count(point)
    return [] if count is None else [counted(count, "target")]


def _noise(index: Index, point: int) -> list[str]:
    variance, ebn0 = index.fact(facts.NOISE_VARIANCE, point), index.parameter("ebn0_db", point)
    if isinstance(ebn0, int | float):
        return [f"Eb/N0 {ebn0:g} dB"]
    snr = index.parameter("snr_db", point)
    if variance is not None:
        snr = round(-10 * math.log10(variance), 2) if variance else math.inf
    if not isinstance(snr, int | float):
        return []
    return [f"SNR {snr:zg} dB" if math.isfinite(snr) else "no noise"]


def _types(index: Index, point: int, category: str) -> list[str]:
    """The distinct types of a point's blocks in one category."""
    known = registry().blocks
    types = dict.fromkeys(block["type"] for block in index.manifest.points[point].blocks.values())
    found = [name for name in types if name in known and known[name].category == category]
    # An estimator from a plugin that is not loaded still shows in what it made.
    estimator = index.fact(facts.ESTIMATOR, point) if category == "estimator" else None
    return found or ([estimator] if estimator else [])
