"""The source of scenes."""

import zlib
from pathlib import Path
from typing import Any, Literal

import numpy as np

from afdmkit import Block, InputError, Port, Stream, facts, link_of, metric, param
from afdmkit.formats import read_table
from afdmkit.model import MAX_TARGETS, Link, check_paths, random_targets, weakest_path
from afdmkit_blocks._general import Array
from afdmkit_blocks._units import bin_sizes_of

_COLUMNS = "gain (or re and im), k (or velocity_mps) and l (or range_m)"
_ALIASES = {"re_h": "re", "im_h": "im", "doppler": "k", "delay": "l", "angle_deg": "angle"}
_NUMERIC = {"scene", "gain", "velocity_mps", "range_m", *_ALIASES, *_ALIASES.values()}
# A speed that was rounded, such as 180 m/s for one bin of 179.9, deserves no warning.
_DOPPLER_SLACK = 1.01


class Targets(Block):
    """Give the targets of each scene, drawn at random or as you list them.

    Each item of `out` has P rows [Re h, Im h, k, l]: a complex gain, a Doppler shift in subcarrier
    spacings and a delay in samples. Random targets have h ~ CN(0, 1 / P), and k and l uniform
    within the waveform's k_max and l_max. `weakest_path` is the weakest target's power over the
    strongest's.

    A count of 0 gives one row of NaN, which returns no echo. With several `antennas`, a row ends in
    its angle from broadside, in degrees. With one antenna, an angle that is given is left out.

    Examples:
        >>> from afdmkit_blocks import Afdm, Targets
        >>> car = {"gain": 1, "range_m": 50, "velocity_mps": 30}
        >>> scenes, _ = Targets(targets=[car], scenes=1)(**Afdm().describe().facts)
        >>> scenes.round(2).tolist()
        [[[1.0, 0.0, 0.17, 5.12]]]
    """

    category = "profile"
    inputs = (Port("in", ("waveform", "layout"), facts_only=True),)
    outputs = (Port("out", "targets"), Port("weakest_path", "metric"))

    targets: int | list[list[float] | dict[str, float]] | str = param(
        3,
        f"The number of random targets, up to {MAX_TARGETS}. Or the targets themselves: rows "
        f"[Re h, Im h, k, l], or tables or a CSV file with {_COLUMNS}. Each may add an angle, "
        "and a CSV file may add a scene column.",
        path=True,
    )
    scenes: int | Literal["endless"] = param(10, "How many scenes to give.", ge=1, le=10**9)
    delays: Literal["distinct", "whole", "fractional"] = param(
        "distinct",
        "How random delays are drawn: as whole numbers that all differ, as any whole numbers, or "
        "as real numbers.",
    )
    bistatic: bool = param(
        False, "Read range_m and velocity_mps as the whole path's length and its rate of growth."
    )
    antennas: int = param(
        1, "The channel's number of antennas. With several, each target has an angle.", ge=1
    )
    max_angle: float = param(
        60.0, "How far to either side of broadside random targets lie.", ge=0, le=90, unit="degrees"
    )

    _link: Link
    _scenes: Array | None = None

    def describe(self, waveform: Stream) -> tuple[Stream, Stream]:
        self._link = link = link_of(waveform)
        marks: dict[str, Any] = {"bistatic": True} if self.bistatic else {}
        weakest = metric().derive(role="weakest_path")
        width = 5 if self.antennas > 1 else 4
        if self.targets in (0, []):
            self._scenes = np.full((1, 1, width), np.nan)
            absent = waveform.derive("targets", float, (1, width), role="truth", target_count=0)
            return absent, weakest
        self._scenes = None
        if isinstance(self.targets, int):
            count = self.targets
        else:
            self._scenes = self._with_columns(self._read(waveform), width)
            count = self._scenes.shape[1]
            marks["targets_crc32"] = zlib.crc32(self._scenes.tobytes())
        if not 1 <= count <= MAX_TARGETS:
            raise InputError(f"a scene has 0 to {MAX_TARGETS} targets, not {count}.")
        sample = self._draw(np.random.default_rng(0), 1) if self._scenes is None else self._scenes
        check_paths(sample, link.waveform, facts.PREFIX.of(waveform))
        doppler, delay = sample[..., 2], sample[..., 3]
        if (np.abs(doppler) > _DOPPLER_SLACK * link.k_max).any() or (delay > link.l_max).any():
            self.warn(
                f"a target lies past k_max = {link.k_max:g} or l_max = {link.l_max:g}, where "
                "estimators may not search. Raise them."
            )
        return waveform.derive("targets", float, (count, width), role="truth", **marks), weakest

    def limit(self) -> int | None:
        return None if self.scenes == "endless" else self.scenes

    def rounds_per_scene(self) -> int:
        return 1

    def work(self) -> tuple[Array, Array]:
        if self._scenes is None:
            scenes = self.batch.draw(self._draw)
        else:
            numbers = self.batch.start + np.arange(self.batch.count)
            scenes = self._scenes[numbers % len(self._scenes)]
        return scenes, weakest_path(scenes)

    def _draw(self, rng: np.random.Generator, scenes: int) -> Array:
        assert isinstance(self.targets, int)
        k_max, l_max = self._link.k_max, self._link.l_max
        max_angle = self.max_angle if self.antennas > 1 else None
        return random_targets(
            rng,
            scenes,
            self.targets,
            k_max=k_max,
            l_max=l_max,
            delays=self.delays,
            max_angle=max_angle,
        )

    def _with_columns(self, scenes: Array, width: int) -> Array:
        if scenes.shape[-1] < width:
            raise InputError(
                f"with {self.antennas} antennas every target needs an angle in degrees: end each "
                "row with it, or add a column named angle. Or set antennas = 1."
            )
        if not (np.abs(scenes[..., 4:]) <= 90).all():
            raise InputError("a target's angle is in degrees from broadside, from -90 to 90.")
        if scenes.shape[-1] > width:
            self.inform("one antenna cannot see the targets' angles, so they are left out.")
        return np.ascontiguousarray(scenes[..., :width])

    def _read(self, waveform: Stream) -> Array:
        """The given scenes, (S, P, 4) or (S, P, 5)."""
        sizes = bin_sizes_of(waveform, bistatic=self.bistatic)
        if isinstance(self.targets, list):
            rows = [
                _from_columns(row, *sizes) if isinstance(row, dict) else row for row in self.targets
            ]
            if {len(row) for row in rows} not in ({4}, {5}):
                raise InputError(
                    "each target is a row of four numbers, [Re h, Im h, k, l], or each a row of "
                    "five that ends in its angle."
                )
            return np.array(rows, float)[None]
        table = read_table(Path(str(self.targets)), numeric=_NUMERIC, warn=self.warn)
        labels = table.pop("scene", None)
        targets = _from_columns(table, *sizes)
        if labels is None:
            return targets[None]
        counts = np.unique_counts(labels).counts
        if np.ptp(counts):
            raise InputError(
                f"every scene in {self.targets} must have as many targets as the others."
            )
        wanted = self.limit() or np.inf
        if 1 < len(counts) < wanted:
            raise InputError(
                f"{self.targets} holds {len(counts)} scenes. Set scenes = {len(counts)}."
            )
        if len(counts) > wanted:
            self.warn(
                f"{self.targets} holds {len(counts)} scenes; the first {self.scenes} are used."
            )
        return targets[np.argsort(labels, kind="stable")].reshape(len(counts), counts[0], -1)


def _from_columns(given: dict[str, Any], velocity_bin: float, range_bin: float) -> Array:
    """Named columns, in bins or in physical units, as rows [Re h, Im h, k, l] and any angle."""
    columns = {_ALIASES.get(name.lower(), name.lower()): value for name, value in given.items()}
    if "gain" in columns and not columns.keys() & {"re", "im"}:
        columns["re"] = columns.pop("gain")
        columns["im"] = 0 * columns["re"]
    for name, physical, size in (("k", "velocity_mps", velocity_bin), ("l", "range_m", range_bin)):
        if physical in columns and name not in columns:
            columns[name] = columns.pop(physical) / size
    names = ["re", "im", "k", "l"] + ["angle"] * ("angle" in columns)
    if columns.keys() != set(names) or len(given) > len(names):
        raise InputError(
            f"targets need exactly {_COLUMNS}; these have {', '.join(given)}. The gain is "
            "linear, k and l are in bins, and the others are in m/s and m. An angle may be added."
        )
    return np.stack([columns[name] for name in names], axis=-1)
