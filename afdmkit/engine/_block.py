"""The base class of every block."""

import copy
import re
from collections.abc import Mapping, Sequence
from typing import Any, ClassVar, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from afdmkit._errors import InputError, unknown
from afdmkit.engine._batch import Batch
from afdmkit.engine._parameters import Parameter, declared_parameters, param
from afdmkit.engine._stream import METRIC, Port, Stream

NAME = re.compile(r"[^\W\d][\w-]*")


class Endpoint(NamedTuple):
    """One port of one block, as `block["port"]` gives it."""

    block: "Block"
    port: str


class Block:
    """One step of a chain. Declare parameters and ports, and write `work`.

    >>> class Gain(Block):
    ...     factor: float = param(2.0, "Voltage gain.", ge=0)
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
    inputs: ClassVar[Sequence[Port]] = (Port("in"),)
    outputs: ClassVar[Sequence[Port]] = (Port("out"),)
    stateful: ClassVar[bool] = False
    """Whether `work` remembers anything between calls. Such a graph runs in order."""
    variable_rate: ClassVar[bool] = False
    """Whether `work` returns any number of items. It is then stateful, and passes tags itself."""
    local: ClassVar[bool] = False
    """Whether this source reads files or arrays that workers lack. Its items are sent to them."""
    max_batch: ClassVar[int | None] = None
    """The most items to give `work` at once. Set it low where one item is slow."""

    batch: Batch

    def __init_subclass__(cls) -> None:
        if "name" not in vars(cls):
            cls.name = re.sub(r"(?<=[a-z0-9])(?=[A-Z])", "_", cls.__name__).lower()

    def __init__(self, *first: Any, name: str | None = None, **parameters: Any) -> None:
        """Parameters go by keyword; those with no default may also go by position."""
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
            setattr(self, key, self._given.get(key, copy.copy(parameter.default)))
        self._warnings: list[str] = []
        if name is not None:
            self.name = name

    def describe(self, *streams: Any, **unused: Any) -> Stream | tuple[Stream, ...]:
        """Check the inputs' descriptions and return the outputs'. It runs once, before any work.

        It gets one `Stream` per input. The default repeats the first with each output's kind.
        """
        if self.outputs and not (streams and streams[0]):
            raise InputError("a source must define describe() and return its Stream.")
        return tuple(streams[0].derive(*port.kinds[:1]) for port in self.outputs)

    def rates(self) -> Mapping[str, int]:
        """Items per round on each port that does not move one: `{"out": 200}` for a repeater."""
        return {}

    def limit(self) -> int | None:
        """The number of rounds after which this block ends. A source with None is endless."""
        return None

    def start(self) -> None:
        """Set up state before the first item."""

    def work(self, *items: Any, **unused: Any) -> Any:
        """Turn one array per input into one per output (a tuple for several), item axis first.

        Inputs are read-only. A source has none, and returns `self.batch.count` items.
        """
        raise NotImplementedError("define work()")

    def finish(self) -> Any:
        """Called after a stateful block's last item. A variable-rate one may return more items."""

    def warn(self, message: str) -> None:
        """Tell the user something. The message is shown once and kept in the capture."""
        if message not in self._warnings:
            self._warnings.append(message)

    def __call__(self, *items: ArrayLike, seed: int = 0, **facts: Any) -> Any:
        """Work on whole arrays with no graph. `facts` are those the inputs would carry."""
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
        self.describe(*streams)
        if not given or given[0] is None:
            rounds = self.limit() or 1
        else:
            port = next(port for port in self.inputs if not port.facts_only)
            rounds = len(given[0]) // self.rates().get(port.name, 1)
        self.batch = Batch(seed, self.name)
        self.batch._begin(0, rounds, ())
        self.start()
        return self.work(*given)

    def __getitem__(self, port: str) -> Endpoint:
        """A port by name, for `Graph.connect` and `Graph.record`."""
        names = [known.name for known in (*self.inputs, *self.outputs)]
        if port not in names:
            raise unknown(f"{self.name} port", port, names)
        return Endpoint(self, port)

    def __repr__(self) -> str:
        given = ", ".join(f"{key}={value!r}" for key, value in self._given.items())
        return f"{type(self).__name__}({given})"

    def __getstate__(self) -> dict[str, Any]:
        return {key: value for key, value in vars(self).items() if key != "batch"}


class Recorder(Block):
    """Store a stream in the run's HDF5 capture, with its description and tags."""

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
            or items.shape not in ((), (len(items.facts.get("columns", ())),))
        ):
            raise InputError(
                f"a metric has one real number per item or per named column, not {items}. "
                "Record it as a stream, or describe it with afdmkit.metric()."
            )
        return ()

    @property
    def key(self) -> str:
        return f"{'metrics' if self.metric else 'streams'}/{self.stream}"


def parameters_of(block_type: type[Block]) -> dict[str, Parameter]:
    owner: type = block_type
    return declared_parameters(owner, Block)


def parameter_values(block: Block) -> dict[str, Any]:
    return {key: getattr(block, key) for key in parameters_of(type(block))}
