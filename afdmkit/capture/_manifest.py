"""A capture's table of contents, stored in it as JSON."""

import math
from functools import cache, lru_cache
from typing import Any

import numpy as np
from pydantic import BaseModel, NonNegativeInt, PositiveInt
from zlib_ng.zlib_ng import crc32

from afdmkit._arrays import Array
from afdmkit._errors import InputError, unknown
from afdmkit.capture._checksums import rows_per_checksum
from afdmkit.engine._block import Block, parameter_values, parameters_of
from afdmkit.engine._parameters import plain
from afdmkit.engine._registry import registry
from afdmkit.engine._stream import Stream

FORMAT = "afdmkit capture"
FORMAT_VERSION = 2
# A longer array among the settings is data, which belongs in a stream and not in the manifest.
_MOST_STORED_VALUES = 1024
# Fingerprints must stay quick beside a run, however large the array.
_WHOLLY_CHECKED = 2**20
_SAMPLED_VALUES = 2**16
_JSON_SCALARS = frozenset({bool, int, float, str, type(None)})


class Description(BaseModel, ser_json_inf_nan="constants"):
    """A `Stream` as JSON."""

    kind: str
    dtype: str | None
    shape: list[NonNegativeInt]
    facts: dict[str, Any]

    @classmethod
    def of(cls, stream: Stream) -> "Description":
        return cls(**FactEncoder().fields(stream))

    def stream(self) -> Stream:
        facts = {name: _decode_fact(value) for name, value in self.facts.items()}
        return Stream(self.kind, self.dtype, tuple(self.shape), **facts)


class Entry(Description):
    """A stored stream. `rows` is what the run planned, where that can be known in advance."""

    rows: NonNegativeInt | None = None
    rows_per_scene: PositiveInt | None = None

    @property
    def row_bytes(self) -> int:
        return np.dtype(self.dtype).itemsize * math.prod(self.shape)

    @property
    def rows_per_checksum(self) -> int:
        return rows_per_checksum(self.row_bytes)


class Point(BaseModel):
    """One point of a sweep; a plain run has a single one."""

    settings: dict[str, Any] = {}
    blocks: dict[str, dict[str, Any]] = {}
    """Every block's type and parameters, defaults included."""
    scenes: int | None = None
    stopped: str = ""


class Origins(BaseModel):
    """What a replay needs to know of blocks that it will not build."""

    outputs: dict[str, dict[str, Description]] = {}
    recorded: dict[str, tuple[str, str]] = {}
    signals: list[str] = []


class Change(BaseModel, ser_json_inf_nan="constants"):
    """A setting that was changed during the run. Those changed together share a `number`."""

    number: int
    """Which change of the run it is, counted from 1."""
    setting: str
    value: Any
    rounds: dict[str, int]
    """Each block's first round under the new value."""
    outputs: dict[str, dict[str, Description]] = {}
    """The descriptions that it altered, by block and port."""


class Manifest(BaseModel, ser_json_inf_nan="constants"):
    run_id: str
    name: str = ""
    seed: int = 0
    batch: int | None = None
    versions: dict[str, str] = {}
    worker_versions: list[dict[str, str]] = []
    """Each distinct set of libraries on the cluster's workers that gave results."""
    flowgraph: dict[str, Any] | None = None
    axes: dict[str, list[Any]] = {}
    points: list[Point] = [Point()]
    entries: dict[str, Entry] = {}
    lengths: dict[str, NonNegativeInt] | None = None
    """In a closed sweep, the rows of each stream that does not hold what was planned."""
    origins: Origins | None = None
    replay_of: str | None = None
    resumes: str | None = None
    complete: bool = False
    notes: list[str] = []
    remarks: list[str] = []
    """Plain information from blocks, known before the run."""
    changes: list[Change] = []
    seconds: dict[str, float] = {}

    @property
    def planned_bytes(self) -> int:
        """The size of the entries whose length is known before the run."""
        return sum((entry.rows or 0) * entry.row_bytes for entry in self.entries.values())

    def path(self, point: int, key: str) -> str:
        """Where a point keeps "streams/NAME" or "metrics/NAME"."""
        return f"points/{point}/{key}" if self.axes else key

    def point_at(self, at: dict[str, Any], origin: str) -> int:
        """The number of the point with these swept values."""
        for name in at.keys() - self.axes.keys():
            raise unknown("sweep axis", name, self.axes)
        point = 0
        for name, values in self.axes.items():
            chosen = as_data(at.get(name, values[0] if len(values) == 1 else None))
            if chosen not in values:
                raise InputError(f"{origin} is a sweep. Pick a point: {name} is one of {values}.")
            point = point * len(values) + values.index(chosen)
        return point

    def add_point(
        self, settings: dict[str, Any], blocks: dict[str, dict[str, Any]], scenes: int | None
    ) -> None:
        """A block that equals the previous point's is the same object, as in `add_entry`."""
        before = self.points[-1].blocks if self.points else {}
        point = Point(settings=settings, scenes=scenes)
        point.blocks = {
            name: before[name] if before.get(name) == block else block
            for name, block in blocks.items()
        }
        self.points.append(point)

    def add_entry(self, point: int, key: str, entry: Entry) -> None:
        """One that equals the previous point's is the same object, which keeps a sweep small."""
        previous = self.entries.get(self.path(point - 1, key))
        self.entries[self.path(point, key)] = previous if previous and previous == entry else entry

    def names(self, folder: str, point: int = 0) -> list[str]:
        """The names of a point's "streams" or "metrics"."""
        prefix = self.path(point, f"{folder}/")
        return [path.removeprefix(prefix) for path in self.entries if path.startswith(prefix)]


def as_data(value: Any) -> Any:
    """A setting as JSON. What JSON cannot hold, such as an array, leaves only a fingerprint.

    Past a million values, an array's fingerprint is taken from an even sample of them.
    """
    if type(value) in _JSON_SCALARS:
        return value
    if isinstance(value, np.ndarray) and (
        value.size > _MOST_STORED_VALUES or value.dtype.kind == "c"
    ):
        stride = 1 if value.size <= _WHOLLY_CHECKED else value.size // _SAMPLED_VALUES | 1
        checksum = crc32(value.flat[::stride].tobytes())
        return {"not_stored": f"{value.dtype} array of shape {value.shape}, CRC-32 {checksum}"}
    value = plain(value)
    if isinstance(value, dict):
        return {str(key): as_data(entry) for key, entry in value.items()}
    if isinstance(value, list):
        return [as_data(entry) for entry in value]
    if isinstance(value, type) and issubclass(value, Block):
        return value.name
    if isinstance(value, int | float | str | None):
        return value
    return {"not_stored": getattr(value, "__qualname__", type(value).__qualname__)}


def block_as_data(block: Block) -> dict[str, Any]:
    """A block's type and parameters. A class from no plugin is marked, as its name may mislead."""
    block_type = type(block)
    registered = registry().blocks.get(block_type.name) is block_type
    origin = {} if registered else {"python class": block_type.__qualname__}
    return {"type": block_type.name, **origin, **as_data(parameter_values(block))}


def recorded_type(data: dict[str, Any]) -> type[Block]:
    """The class that `block_as_data` described, if a plugin offers it."""
    plugins, name = registry(), data["type"]
    if "python class" in data and plugins.origins.get(name, "stock") == "stock":
        raise InputError(
            f"the capture was made with the Python class {data['python class']}, which no loaded "
            "plugin offers. Load its file with --plugin, or set another block in its place."
        )
    return plugins.find(name)


class FactEncoder:
    """Turns streams into JSON. A block or an array that several of them carry is encoded once."""

    def __init__(self) -> None:
        self._encoded: dict[int, tuple[Any, Any]] = {}

    def fields(self, stream: Stream) -> dict[str, Any]:
        """The fields of the stream's `Description`."""
        return {
            "kind": stream.kind,
            "dtype": None if stream.dtype is None else _type_name(stream.dtype),
            "shape": list(stream.shape),
            "facts": {
                name: value if type(value) in _JSON_SCALARS else self._once(name, value)
                for name, value in stream.facts.items()
            },
        }

    def _once(self, name: str, value: Any) -> Any:
        if id(value) not in self._encoded:
            # The value is kept too, so that no other can take its id.
            self._encoded[id(value)] = value, _encode_fact(name, value)
        return self._encoded[id(value)][1]


@cache
def _type_name(dtype: np.dtype[Any]) -> str:
    """NumPy spells it out anew each time, at a cost that shows in a long sweep."""
    return dtype.name


def _encode_fact(name: str, value: Any) -> Any:
    if isinstance(value, Block):
        return {"block": block_as_data(value)}
    if isinstance(value, np.ndarray | complex) and not np.asarray(value).dtype.hasobject:
        array = np.asarray(value)
        return _encode_array(array.dtype, array.shape, array.tobytes())
    if isinstance(value, list | tuple):
        return [_encode_fact(name, entry) for entry in value]
    if isinstance(value, np.generic | int | float | str | None):
        return plain(value)
    raise InputError(
        f"the fact {name!r} is a {type(value).__name__}, which a capture cannot store. "
        "Use numbers, text, lists, arrays or a block."
    )


@lru_cache(maxsize=32)
def _encode_array(dtype: np.dtype[Any], shape: tuple[int, ...], content: bytes) -> dict[str, Any]:
    """Cached so that the streams and points that carry one array share one copy of it."""
    array = np.ndarray(shape, dtype, content)
    parts = {"re": array.real, "im": array.imag} if dtype.kind == "c" else {"re": array}
    return {"dtype": dtype.name, **{key: _as_list(part) for key, part in parts.items()}}


def _as_list(values: Array) -> Any:
    """A pilot is mostly zeros, which take a quarter of the memory as one object."""
    objects = values.astype(object)
    objects[(values == 0) & ~np.signbit(values)] = values.dtype.type(0).item()
    return objects.tolist()


def _decode_fact(value: Any) -> Any:
    if isinstance(value, list):
        return [_decode_fact(entry) for entry in value]
    if not isinstance(value, dict):
        return value
    if "block" in value:
        block_type = recorded_type(value["block"])
        parameters = {
            key: value["block"][key] for key in parameters_of(block_type).keys() & value["block"]
        }
        for name, parameter in parameters_of(block_type).items():
            if parameter.path and isinstance(parameters.get(name), str) and parameters[name]:
                raise InputError(
                    f"{block_type.name}.{name} names a file, and a capture opens none."
                )
        return block_type(**parameters)
    array = np.array(value["re"], value["dtype"])
    if "im" in value:
        array.imag = value["im"]
    return array[()]
