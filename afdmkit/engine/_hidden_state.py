"""Catching a block that remembers earlier items without saying so.

Its results would depend on how a run is split. It is looked at on its first, second, fourth and
eighth call and so on, which costs a long run nothing.
"""

import random
from collections import deque
from collections.abc import Callable, Hashable
from typing import Any

import numpy as np
from zlib_ng.zlib_ng import crc32

from afdmkit._errors import RunError
from afdmkit.engine._block import Block, cached_names

_DEEPEST = 4
_MOST_ENTRIES = 256
_MOST_BYTES = 2**24
_GENERATORS = (np.random.Generator, np.random.RandomState, random.Random)

Marks = dict[str, tuple[Hashable, Hashable]]


class Inspector:
    """Tells state from scratch space: a buffer may be overwritten, as long as nothing shows."""

    def __init__(self, name: str) -> None:
        self._name = name
        self._earlier: tuple[Callable[[], Any], Hashable] | None = None

    def call(self, block: Block, work: Callable[[], Any], again: Callable[[], Any]) -> Any:
        """The result of `work`. `again` repeats it on the same items, to no other effect."""
        before = _marks(block)
        outputs = work()
        after = _marks(block)
        changed = [key for key in after if after[key] != before.get(key)]
        for key in changed:
            if key not in before or after[key][0] != before[key][0]:
                raise self._refusal(key)
            if isinstance(vars(block)[key], _GENERATORS):
                block.warn(
                    f"it draws from self.{key}, so results depend on how the run is split, and "
                    "workers repeat each other's draws. Use self.batch.draw()."
                )
                return outputs
        if not changed:
            return outputs
        kept = _copied(outputs)
        if _content(again()) != _content(kept) or _marks(block) != after:
            raise self._refusal(changed[0])
        # A running maximum, say, only shows once other items have been through.
        if self._earlier and _content(self._earlier[0]()) != self._earlier[1]:
            raise self._refusal(changed[0])
        self._earlier = self._earlier or (again, _content(kept))
        return kept

    def _refusal(self, key: str) -> RunError:
        return RunError(
            f"block {self._name!r} changes self.{key} in work(), so its results would depend on "
            'how the run is split. Declare `stateful = True` or `state_scope = "scene"`, or set '
            "that attribute up in describe()."
        )


def _marks(block: Block) -> Marks:
    """For each attribute, a mark of which object it is, and one of what that holds."""
    owner: type = type(block)
    return {
        key: (_identity(value), None if block.local else _content(value))
        for key, value in vars(block).items()
        if key not in ("_warnings", "batch") and key not in cached_names(owner)
    }


def _identity(value: Any) -> Hashable:
    size = len(value) if isinstance(value, list | dict | set) else 0
    return hash(value) if isinstance(value, int | float) else id(value), size


def _content(value: Any, depth: int = 0) -> Hashable:
    if isinstance(value, np.ndarray):
        if value.dtype.hasobject:
            return None
        stride = value.nbytes // _MOST_BYTES + 1
        return crc32(value.tobytes() if stride == 1 else value.flat[::stride].tobytes())
    if isinstance(value, int | float | complex | str | bytearray | np.generic):
        return hash(bytes(value)) if isinstance(value, bytearray) else repr(value)
    if isinstance(value, _GENERATORS):
        return _generator_state(value)
    if isinstance(value, dict):
        value = list(value.values())
    elif hasattr(value, "__dict__") and not callable(value) and not _ours(value):
        cached = cached_names(value.__class__)
        value = [entry for key, entry in vars(value).items() if key not in cached]
    if depth == _DEEPEST or not isinstance(value, list | tuple | set | deque):
        return None
    return len(value), *(_content(entry, depth + 1) for entry in list(value)[-_MOST_ENTRIES:])


def _ours(value: object) -> bool:
    """The library's own objects hold no state but caches, and would only take time."""
    return type(value).__module__.startswith("afdmkit.")


def _generator_state(generator: Any) -> Hashable:
    if isinstance(generator, random.Random):
        return hash(generator.getstate())
    if isinstance(generator, np.random.RandomState):
        return _content(generator.get_state())
    return _content(generator.bit_generator.state)


def _copied(outputs: Any) -> Any:
    if isinstance(outputs, tuple | list):
        return [_copied(output) for output in outputs]
    return outputs.copy() if isinstance(outputs, np.ndarray) else outputs
