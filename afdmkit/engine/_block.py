"""The base class of every block."""

import copy
import re
import warnings
from collections.abc import Collection, Iterator, Mapping, Sequence
from contextlib import contextmanager
from functools import cache, cached_property
from pathlib import Path
from typing import TYPE_CHECKING, Any, ClassVar, Literal, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from afdmkit._arrays import Array
from afdmkit._errors import InputError, unknown
from afdmkit._plugins import default_name
from afdmkit.engine._batch import Batch
from afdmkit.engine._facts import COLUMNS, same
from afdmkit.engine._parameters import Parameter, declared_parameters, param
from afdmkit.engine._stream import METRIC, Port, Stream

NAME = re.compile(r"[^\W\d][\w-]*")
Scope = Literal["none", "scene", "stream"]


class Endpoint(NamedTuple):
    """One port of one block, as `block["port"]` gives it."""

    block: "Block"
    port: str


class Block:
    """One step of a signal chain, such as a modulator, a channel or an estimator.

    To write your own, subclass it, declare each parameter with `param`, and define `work`. A block
    has one input and one output unless it lists its own `inputs` and `outputs`. If its output
    differs from its input in kind, type or shape, it also defines `describe`.

    Blocks work on *items*: frames, samples or scenes, depending on the stream. They get many items
    at once, as an array whose first axis counts them. Inside `work`, `self.batch` gives the items'
    position, their tags and seeded random draws.

    Connect blocks in a `Graph`, or call one on arrays as you would a function.

    Examples:
        >>> import afdmkit
        >>> class Gain(afdmkit.Block):
        ...     factor: float = afdmkit.param(2.0, "Voltage gain.", ge=0)
        ...
        ...     def work(self, items):
        ...         return self.factor * items
        >>> Gain(factor=3)([1.0, 2.0])
        array([3., 6.])
    """

    name: str = "block"
    """What flowgraphs call the class, by default its name in snake case. `Gain(name="lna")` names
    one instance, and so picks its random stream."""
    category: ClassVar[str] = "general"
    """The heading under which `afdmkit blocks` and the editor list it."""
    inputs: ClassVar[Sequence[Port]] = (Port("in"),)
    """The input ports, in the order of `work`'s arguments. A source has none."""
    outputs: ClassVar[Sequence[Port]] = (Port("out"),)
    """The output ports, in the order of `work`'s results. A sink has none."""
    state_scope: ClassVar[Scope] = "none"
    """How long `work` remembers: not at all, until the scene ends, or for the whole stream.

    Only a block that remembers the stream has to run in order, on one core."""
    stateful: ClassVar[bool] = False
    """True is the same as `state_scope = "stream"`."""
    keeps_facts: ClassVar[Literal["all"] | Collection[str]] = ()
    """The facts about a signal's values that stay true of the output, or "all". Behind a block
    that lets others pass, the bounds warn that they are for the link without it."""
    variable_rate: ClassVar[bool] = False
    """Whether `work` returns any number of items. It is then stateful, and passes tags itself."""
    local: ClassVar[bool] = False
    """Whether this source reads files or arrays that workers lack. Its items are sent to them."""
    max_batch: ClassVar[int | None] = None
    """The most items to give `work` at once. Set it low where one item is slow.

    A block of variable rate that sets it is trusted to keep its output small enough too."""
    releases_gil: ClassVar[bool] = False
    """Whether `work` spends nearly all its time in code that releases Python's GIL.

    Behind a recording or a radio, copies of it then run on threads, which need no items sent."""
    address_schemes: ClassVar[Collection[str]] = ()
    """The kinds of address that its path parameter takes, such as "tcp". Given one of those, a
    flowgraph puts this block in place of another with the same ports and parameter name."""

    batch: Batch
    """Inside `work`: the position and the tags of the items in hand, and random draws for them."""

    _given: Mapping[str, Any] = {}
    _assigned: frozenset[str] = frozenset()
    _overwritten: Mapping[str, Any] = {}
    _remarks: tuple[str, ...] = ()
    _deriving = False

    def __init_subclass__(cls) -> None:
        if "name" not in vars(cls):
            cls.name = default_name(cls)
        if "work" in vars(cls) and "keeps_facts" not in vars(cls):
            # The parent's promise was about other work.
            cls.keeps_facts = ()

    def __init__(self, *first: Any, name: str | None = None, **parameters: Any) -> None:
        """Set the block's parameters, and check each against its declaration.

        Args:
            *first: The parameters that have no default, in the order of their declaration.
            name: What a graph calls this instance. It also picks the block's random draws.
            **parameters: Any parameter, by name.
        """
        declared = parameters_of(type(self))
        required = [key for key, parameter in declared.items() if parameter.required]
        if len(first) > len(required):
            raise InputError(f"give {type(self).name}'s parameters by name: {', '.join(declared)}.")
        parameters = dict(zip(required, first, strict=False)) | parameters
        for key in parameters.keys() - declared.keys():
            raise unknown(f"{type(self).name} parameter", key, declared)
        for key in required:
            if key not in parameters:
                raise InputError(f"{key} is not set; it must be {declared[key].expected}.")
        self._given = {key: declared[key].validate(value) for key, value in parameters.items()}
        for key, parameter in declared.items():
            value = self._given[key] if key in self._given else copy.copy(parameter.default)
            object.__setattr__(self, key, value)
        self._warnings: list[str] = []
        if name is not None:
            self.name = name

    def describe(self, *streams: Any, **unused: Any) -> Stream | tuple[Stream, ...]:
        """Check what arrives at the inputs, and say what the outputs will carry.

        It runs once, before any work. By default each output is described as the first input is,
        with the kind of its own port.

        Args:
            *streams: One `Stream` for each input, or None for an optional one that is left open.

        Returns:
            A `Stream`, or a tuple with one for each output.
        """
        if self.outputs and not (streams and streams[0]):
            raise InputError("a source must define describe() and return its Stream.")
        return tuple(streams[0].derive(*port.kinds[:1]) for port in self.outputs)

    def rates(self) -> Mapping[str, int]:
        """Return how many items each port moves in one *round*, the block's smallest piece of work.

        A port that is not named moves one. A block that repeats each item 200 times returns
        `{"out": 200}`.
        """
        return {}

    def limit(self) -> int | None:
        """The number of rounds after which this block ends. A source with None is endless."""
        return None

    def rounds_per_scene(self) -> int | None:
        """For the block that makes the scenes: how many of its rounds are one scene."""
        return None

    def start(self) -> None:
        """Set up state before the first item of its scope. Open devices here, not in `describe`."""

    def work(self, *items: Any, **unused: Any) -> Any:
        """Turn a batch of input items into output items.

        Args:
            *items: One read-only array for each input, shape (items, ...). A source has none, and
                returns `self.batch.count` items.

        Returns:
            An array of shape (items, ...), or a tuple with one for each output. A sink returns
            nothing.
        """
        raise NotImplementedError("define work()")

    def finish(self) -> Any:
        """Wrap up after the last item of the scene or stream that the block remembers.

        A block of variable rate may return the items that it still holds.
        """

    def on_change(self, *streams: Any) -> None:
        """For a block that remembers the stream: a parameter or an input's facts have changed.

        The parameters hold their new values, and `streams` are as `describe` would get them.
        Any other block is described anew, and needs nothing here.
        """

    def on_exit(self) -> None:
        """For a block that runs in order: release what `start` opened, even after a failure."""

    def is_set(self, parameter: str) -> bool:
        """Whether the user gave this parameter a value, even one equal to its default."""
        if parameter not in parameters_of(type(self)):
            raise unknown(f"{type(self).name} parameter", parameter, parameters_of(type(self)))
        return parameter in given_parameters(self)

    def warn(self, message: str) -> None:
        """Tell the user something. The message is shown once and kept in the capture."""
        if message not in self._warnings:
            self._warnings.append(message)

    def inform(self, message: str) -> None:
        """In `describe`: tell the user something that is no warning, such as a derived value."""
        self._remarks = (*self._remarks, message)

    def suggested_settings(self, given: Mapping[str, Any]) -> Mapping[str, Any]:
        """Settings that this block's file holds for the flowgraph. Those `given` already win."""
        return {}

    def written_files(self) -> Sequence[Path]:
        """The files that this block writes. A run replaces one only when it is forced."""
        return ()

    def needed_permissions(self) -> Mapping[str, str]:
        """What must be allowed, "transmit" or "network", and why: {"transmit": "key a radio"}."""
        return {}

    def running_counts(self) -> Mapping[str, float]:
        """For a block that runs in order: its counts so far. Another thread may ask at any time."""
        return {}

    def __call__(self, *items: ArrayLike, seed: int = 0, **facts: Any) -> Any:
        """Work on whole arrays, with no graph.

        Args:
            *items: One array for each input, shape (items, ...).
            seed: The seed of the block's random draws.
            **facts: What the inputs' descriptions would say in a graph, such as `sample_rate`.

        Returns:
            The output's items, or a tuple of arrays for several outputs.
        """
        arrays = iter(np.asarray(entry) for entry in items)
        streams: list[Stream | None] = []
        given = []
        for port in self.inputs:
            bare = Stream(next(iter(port.kinds), "items"), **facts)
            if port.facts_only:
                streams.append(bare)
                continue
            given.append(array := next(arrays, None))
            if array is None and not port.optional:
                raise InputError(f"{self.name} needs an array for its input {port}.")
            streams.append(
                None if array is None else bare.derive(None, array.dtype, array.shape[1:])
            )
        return self._run_alone(streams, given, seed)

    def _run_alone(
        self, streams: list[Stream | None], arrays: list[Array | None], seed: int
    ) -> Any:
        describe(self, streams)
        ports = [port for port in self.inputs if not port.facts_only]
        takes = [self.rates().get(port.name, 1) for port in ports]
        limit = self.limit()
        if arrays and arrays[0] is not None:
            rounds = len(arrays[0]) // takes[0]
        else:
            rounds = 1 if limit is None else limit
        if limit is not None and limit < rounds:
            rounds = limit
            arrays = [
                None if array is None else array[: rounds * take]
                for array, take in zip(arrays, takes, strict=True)
            ]
        self.batch = Batch(seed, self.name)
        self.batch._begin(0, rounds, ())
        try:
            self.start()
            outputs = self.work(*arrays)
            self.batch._begin(rounds, 0, ())
            last = self.finish() if scope_of(self) != "none" or not self.outputs else None
        finally:
            self.on_exit()
        for message in take_warnings(self):
            warnings.warn(f"{self.name}: {message}", stacklevel=3)
        if last is None or not self.variable_rate:
            return outputs
        if len(self.outputs) == 1:
            return np.concatenate([outputs, last])
        return tuple(np.concatenate(parts) for parts in zip(outputs, last, strict=True))

    if not TYPE_CHECKING:

        def __setattr__(self, key: str, value: Any) -> None:
            if key in parameters_of(type(self)):
                if self._deriving:
                    self._overwritten = {key: getattr(self, key), **self._overwritten}
                else:
                    self._assigned |= {key}
                    self._overwritten = {k: v for k, v in self._overwritten.items() if k != key}
                _forget_cached(self)
            object.__setattr__(self, key, value)

    def __getitem__(self, port: str) -> Endpoint:
        """A port by name, for `Graph.connect` and `Graph.record`."""
        names = [known.name for known in (*self.inputs, *self.outputs)]
        if port not in names:
            raise unknown(f"{self.name} port", port, names)
        return Endpoint(self, port)

    def __repr__(self) -> str:
        given = ", ".join(f"{key}={value!r}" for key, value in given_parameters(self).items())
        return f"{type(self).__name__}({given})"

    def __getstate__(self) -> dict[str, Any]:
        return {key: value for key, value in vars(self).items() if key != "batch"}


class Recorder(Block):
    """Store a stream in the run's HDF5 capture, with its description and tags.

    Its input takes any stream. `Graph.record` and a flowgraph's `[record]` table add one for you.

    Examples:
        >>> import afdmkit
        >>> from afdmkit_blocks import ArraySource
        >>> graph = afdmkit.Graph().connect(ArraySource([1.0, 2.0]), afdmkit.Recorder("kept"))
        >>> afdmkit.run(graph)["kept"]
        array([1., 2.])
    """

    category = "files"
    outputs = ()

    stream: str = param(help="The name to store it under.")
    metric: bool = param(False, "Store it under /metrics, as streams of that kind always are.")

    def describe(self, items: Stream) -> tuple[Stream, ...]:
        if not NAME.fullmatch(self.stream):
            raise InputError(f"{self.stream!r} cannot name a stream. Use letters, digits and _.")
        self.metric |= items.kind == METRIC
        if self.metric and (
            items.dtype is None
            or items.dtype.kind == "c"
            or items.shape not in ((), (len(COLUMNS.get(items, ())),))
        ):
            raise InputError(
                f"a metric has one real number per item or per named column, not {items}. "
                "Record it as a stream, or describe it with afdmkit.metric()."
            )
        return ()

    @property
    def key(self) -> str:
        """Where a plain run's capture keeps it: "streams/NAME" or "metrics/NAME"."""
        return f"{'metrics' if self.metric else 'streams'}/{self.stream}"


def parameters_of(block_type: type[Block]) -> dict[str, Parameter]:
    """Return a block's declared parameters by name, with those that it inherits.

    Args:
        block_type: The block's class.

    Examples:
        >>> from afdmkit.inspection import parameters_of
        >>> from afdmkit_blocks import Tuner
        >>> {name: parameter.unit for name, parameter in parameters_of(Tuner).items()}
        {'offset': 'Hz', 'carrier_offset': 'Hz'}
    """
    owner: type = block_type
    return declared_parameters(owner, Block)


def path_parameters(block_type: type[Block]) -> frozenset[str]:
    """The parameters that name a file or an address."""
    owner: type = block_type
    return _path_parameters(owner)


@cache
def _path_parameters(owner: type) -> frozenset[str]:
    return frozenset(key for key, parameter in parameters_of(owner).items() if parameter.path)


def parameter_values(block: Block) -> dict[str, Any]:
    return {key: getattr(block, key) for key in parameters_of(type(block))}


def given_parameters(block: Block) -> dict[str, Any]:
    """The parameters that the user set, as set: without what the block has derived from them."""
    declared = parameters_of(type(block))
    return {
        key: value
        for key, value in {**parameter_values(block), **block._overwritten}.items()
        if key in block._given or key in block._assigned or not same(value, declared[key].default)
    }


def constructor_arguments(block: Block) -> Mapping[str, Any]:
    return block._given


def scope_of(block: Block) -> Scope:
    unscoped = block.state_scope == "none"
    return "stream" if unscoped and (block.stateful or block.variable_rate) else block.state_scope


def describe(block: Block, inputs: Sequence[Stream | None]) -> Any:
    """Describe a block afresh, whatever an earlier run has left in it."""
    if block.state_scope not in ("none", "scene", "stream"):
        raise unknown("state_scope", block.state_scope, ["none", "scene", "stream"])
    for key, value in block._overwritten.items():
        object.__setattr__(block, key, value)
    block._overwritten, block._warnings, block._remarks = {}, [], ()
    _forget_cached(block)
    with deriving(block):
        return block.describe(*inputs)


@contextmanager
def deriving(block: Block) -> Iterator[None]:
    """Parameters assigned inside hold for this run only, and do not count as set."""
    block._deriving = True
    try:
        yield
    finally:
        block._deriving = False


def take_warnings(block: Block) -> list[str]:
    taken, block._warnings = block._warnings, []
    return taken


@cache
def cached_names(owner: type) -> frozenset[str]:
    """The names of a class's cached properties."""
    members = (item for base in owner.__mro__ for item in vars(base).items())
    return frozenset(name for name, member in members if isinstance(member, cached_property))


def _forget_cached(block: Block) -> None:
    owner: type = type(block)
    for name in cached_names(owner):
        vars(block).pop(name, None)
