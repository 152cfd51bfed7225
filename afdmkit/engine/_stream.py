"""Descriptions of streams, the ports they pass through, and the tags that ride on them."""

import math
from bisect import bisect_left
from collections.abc import Mapping, Sequence
from dataclasses import KW_ONLY, dataclass, field
from operator import attrgetter
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import DTypeLike

from afdmkit._errors import InputError
from afdmkit.engine._facts import ROLE, lacking

METRIC = "metric"
MAX_ITEM_BYTES = 2**28


@dataclass(frozen=True, eq=False, init=False)
class Stream:
    """The description of what flows out of a port. It holds no items itself.

    Descriptions pass down a graph before it runs. That is how a demodulator learns the waveform,
    and a bound the noise variance, without being told again.

    Args:
        kind: What the items are, such as "time frames". Ports check it.
        dtype: The NumPy type of the items. A stream with none carries only facts.
        shape: The shape of one item, without the axis that counts items.
        **facts: What is known of the items, such as `sample_rate`. Each is a number, text, a list,
            an array or a block, so that a capture can store it. `afdmkit.facts` has the usual ones.

    Examples:
        >>> import afdmkit
        >>> frames = afdmkit.Stream("time frames", complex, (64,), sample_rate=1e6)
        >>> power = frames.derive("power", float, ())
        >>> print(power, power.facts)
        power, float64 {'sample_rate': 1000000.0}
    """

    kind: str
    dtype: np.dtype[Any] | None
    shape: tuple[int, ...]
    facts: Mapping[str, Any] = field(repr=False)

    def __init__(
        self, kind: str, dtype: DTypeLike | None = None, shape: tuple[int, ...] = (), **facts: Any
    ) -> None:
        object.__setattr__(self, "kind", kind)
        object.__setattr__(self, "dtype", None if dtype is None else np.dtype(dtype))
        object.__setattr__(self, "shape", tuple(int(size) for size in shape))
        object.__setattr__(self, "facts", facts)
        if self.dtype is not None and self.dtype.kind not in "biufc":
            raise InputError(f"streams hold numbers, not {self.dtype}.")
        if self.item_bytes > MAX_ITEM_BYTES:
            raise InputError(f"one item of {self} is over the limit of {MAX_ITEM_BYTES >> 20} MB.")

    def __str__(self) -> str:
        if self.dtype is None:
            return self.kind
        size = " x ".join(map(str, self.shape))
        return f"{self.kind}, {size} {self.dtype}" if size else f"{self.kind}, {self.dtype}"

    @property
    def item_bytes(self) -> int:
        """The memory that one item takes, in bytes."""
        return 0 if self.dtype is None else self.dtype.itemsize * math.prod(self.shape)

    def derive(
        self,
        kind: str | None = None,
        dtype: DTypeLike | None = None,
        shape: tuple[int, ...] | None = None,
        **facts: Any,
    ) -> "Stream":
        """Return this description with the parts given changed, and all other facts kept.

        Only the fact `role` is dropped, when the `kind` changes.
        """
        kept = dict(self.facts)
        if kind and kind != self.kind:
            kept.pop(ROLE.name, None)
        return Stream(
            kind or self.kind,
            self.dtype if dtype is None else dtype,
            self.shape if shape is None else shape,
            **{**kept, **facts},
        )

    def require(self, fact: str, remedy: str) -> Any:
        """The value of `fact`, or an error that ends with `remedy`."""
        if self.facts.get(fact) is None:
            raise lacking(self, fact, remedy)
        return self.facts[fact]


@dataclass(frozen=True)
class Port:
    """One input or output of a block.

    Attributes:
        name: What connections call it, as in "block.name".
        kind: The kind of stream that it takes or gives, a tuple of kinds, or None for any.
        optional: Whether this input may stay open. `describe` and `work` then get None for it.
        facts_only: Whether this input only gives its description to `describe`, and no items to
            `work`.

    Examples:
        >>> import afdmkit
        >>> class Subtract(afdmkit.Block):
        ...     inputs = (afdmkit.Port("in"), afdmkit.Port("reference"))
        ...
        ...     def work(self, items, reference):
        ...         return items - reference
        >>> Subtract()([5, 7], [1, 2])
        array([4, 5])
    """

    name: str
    kind: str | tuple[str, ...] | None = None
    _: KW_ONLY
    optional: bool = False
    facts_only: bool = False

    @property
    def kinds(self) -> tuple[str, ...]:
        """The kinds of stream that fit, as a tuple. It is empty if any kind does."""
        return (self.kind,) if isinstance(self.kind, str) else self.kind or ()

    def __str__(self) -> str:
        marks = ["optional"] * self.optional + ["facts only"] * self.facts_only
        return f"{self.name} ({', '.join([' or '.join(self.kinds) or 'any kind', *marks])})"


class Tag(NamedTuple):
    """A mark on one item of a stream, which travels downstream with it and is recorded.

    A block adds one with `self.batch.tag`. The key "flag" marks a result that cannot be trusted.

    Attributes:
        position: The number of the item in its stream, from 0.
        key: What kind of mark it is.
        value: A number, text or None.

    Examples:
        >>> import afdmkit
        >>> from afdmkit_blocks import ArraySource
        >>> class Peak(afdmkit.Block):
        ...     def work(self, items):
        ...         self.batch.tag(items.argmax(), "peak", items.max())
        ...         return items
        >>> graph = afdmkit.Graph().connect(ArraySource([1, 9, 2]), Peak()).record("out", "peak")
        >>> afdmkit.run(graph).stream("out").tags
        [Tag(position=1, key='peak', value=9)]
    """

    position: int
    key: str
    value: float | str | None = None


def tags_between(tags: Sequence[Tag], start: int, stop: int) -> list[Tag]:
    """Of tags in order, those on items `start` to `stop`, with positions counted from `start`."""
    first, end = (bisect_left(tags, at, key=attrgetter("position")) for at in (start, stop))
    return [tag._replace(position=tag.position - start) for tag in tags[first:end]]


def metric(*columns: str, trials: int | None = None) -> Stream:
    """Describe the output of a block that scores each scene, for its `describe` to return.

    A recorded metric is averaged in tables and plots, and can end a run through a stop rule.

    Args:
        *columns: The names of the numbers for one scene. With none, there is a single number.
        trials: For an error rate, how many trials each value counts, such as the bits in a scene.
            Confidence intervals and the stop rule `errors` need it.

    Returns:
        A `Stream` of kind "metric", whose items are floats of shape () or (columns,).

    Examples:
        >>> import afdmkit
        >>> print(afdmkit.metric("delay", "doppler"))
        metric, 2 float64
    """
    return Stream(
        METRIC, float, (len(columns),) if columns else (), columns=list(columns), trials=trials
    )
