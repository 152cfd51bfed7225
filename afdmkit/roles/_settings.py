"""The settings with which `receiver` expects the frames that a stream holds."""

import json
import math
from contextlib import suppress
from typing import Any

import numpy as np

from afdmkit import facts
from afdmkit._arrays import Complex, Indices
from afdmkit.engine._block import parameter_values, parameters_of
from afdmkit.engine._parameters import plain
from afdmkit.engine._stream import Stream
from afdmkit.model import Layout, Link, embedded_guard, zadoff_chu
from afdmkit.roles._facts import link_of
from afdmkit.roles._waveform import WaveformBlock

_SIZES = ("n", "k_max", "l_max", "k_nu", "prefix")
# Far finer than any signal, and coarse enough to give back the number that was typed.
_DIGITS = 10


def settings_of(stream: Stream) -> dict[str, Any]:
    """Return the settings with which the flowgraph `receiver` expects a stream's frames.

    They are read off the stream's facts, so a designed pilot or a plugin's comes as its values.

    Args:
        stream: The description of frames or samples. A recording's samples give the settings that
            its file held, if any.

    Returns:
        Plain data that names no file, by the names that `--set` takes.

    Examples:
        >>> from afdmkit import settings_of
        >>> from afdmkit_blocks import Afdm, ZadoffChu
        >>> settings = settings_of(ZadoffChu(length=16).describe(Afdm().describe()))
        >>> settings["waveform"], settings["n"], settings["pilot"], settings["pilot_length"]
        ('afdm', 256, 'zadoff_chu', 16)
    """
    channel = (facts.DELAY_MODEL, facts.ROLLOFF)
    known = {fact.name: fact.get(stream) for fact in channel if fact.get(stream)}
    if facts.WAVEFORM.get(stream) is None or facts.PILOT.get(stream) is None:
        return _stored(stream) | known
    preamble = facts.PREAMBLE.get(stream)
    link = link_of(stream)
    return {
        **_waveform(stream),
        **_pilot(link.layout),
        **_guard(link),
        "constellation": link.layout.constellation.name,
        "delay_model": facts.DELAY_MODEL.get(stream, "centered"),
        "oversampling": facts.OVERSAMPLING.get(stream, 1),
        "rolloff": facts.ROLLOFF.get(stream, 0),
        **_array(link),
        **({} if preamble is None else _preamble(preamble, facts.PREAMBLE_GAP.get(stream, 0))),
    }


def _array(link: Link) -> dict[str, Any]:
    geometry = {"antenna_spacing": link.antenna_spacing, "field_of_view": link.field_of_view}
    return geometry if link.antennas > 1 else {}


def _stored(stream: Stream) -> dict[str, Any]:
    with suppress(KeyError, TypeError, ValueError, RecursionError):
        stored = dict(json.loads(facts.STORED_SETTINGS.of(stream)))
        if decimation := facts.DECIMATION.get(stream):
            stored["oversampling"] = stored.get("oversampling", 1) / decimation
        return stored
    return {}


def _waveform(stream: Stream) -> dict[str, Any]:
    """What was left to auto is written out, so that widening the search cannot change it."""
    block: Any = facts.WAVEFORM.of(stream)
    settings = {"waveform": type(block).name} | {name: stream.facts[name] for name in _SIZES}
    for name, value in parameter_values(block).items():
        if name not in parameters_of(WaveformBlock) and value is not None:
            if isinstance(value, str) and value == "auto":
                value = getattr(block.waveform, name, value)
            settings[name if name in ("c1", "c2") else f"waveform.{name}"] = plain(value)
    return settings


def _pilot(layout: Layout) -> dict[str, Any]:
    places = np.flatnonzero(layout.pilot)
    count = len(places)
    power = float(np.mean(np.abs(layout.pilot[places]) ** 2)) if count else 1
    values = layout.pilot[places] / math.sqrt(power)
    settings: dict[str, Any] = {
        "pilot": "zadoff_chu",
        "pilot_length": count,
        "pilot_power_db": round(10 * math.log10(power), _DIGITS),
    }
    if not _same(values, zadoff_chu(count)):
        settings |= {"pilot": "given", "pilot.symbols": plain(values)}
    if (places != np.arange(count) * (layout.n // max(count, 1))).any():
        settings["pilot.indices"] = places.tolist()
    if layout.data[places].any():
        settings["pilot.superimposed"] = True
    return settings


def _guard(link: Link) -> dict[str, Any]:
    """The guard that leaves these data subcarriers, or nothing if no guard does."""
    pilots, data = link.layout.pilot != 0, link.layout.data
    if not pilots.any():
        return {"guard": 0}
    distance = _distances(np.flatnonzero(pilots), link.n)
    guard = int(distance[~data].max(initial=0))
    if np.array_equal(data[~pilots], distance[~pilots] > guard):
        return {"guard": guard}
    empty = embedded_guard(link.waveform, pilots, link.k_max, link.l_max, link.k_nu)
    return {"guard": "embedded"} if np.array_equal(data[~pilots], ~empty[~pilots]) else {}


def _distances(places: Indices, n: int) -> Indices:
    """How far each subcarrier is from the nearest of `places`, cyclically."""
    around, bins = np.concatenate([places - n, places, places + n]), np.arange(n)
    after = np.searchsorted(around, bins)
    return np.minimum(around[after] - bins, bins - around[after - 1])


def _preamble(samples: Complex, gap: int) -> dict[str, Any]:
    """The preamble as its shortest period and a count, by name if it is a Zadoff-Chu sequence."""
    count = len(samples)
    length = next(
        size
        for size in range(2, count + 1)
        if count % size == 0 and _same(samples[size:], samples[: count - size])
    )
    once = samples[:length]
    settings = {"preamble.repeats": count // length, "preamble.gap": gap}
    # Sample 1 of a Zadoff-Chu sequence is exp(-j pi root (1 + length mod 2) / length).
    root = round(-np.angle(once[1]) % (2 * np.pi) / np.pi * length / (1 + length % 2))
    if root and math.gcd(root, length) == 1 and _same(once, zadoff_chu(length, root)):
        return {
            "preamble": "zadoff_chu",
            "preamble.length": length,
            "preamble.root": root,
        } | settings
    return {"preamble": plain(once)} | settings


def _same(one: Complex, other: Complex) -> bool:
    return np.allclose(one, other, rtol=0, atol=10**-_DIGITS)
