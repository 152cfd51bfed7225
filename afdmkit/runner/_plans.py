"""The plans of a sweep's points, in little memory however many they are."""

import pickle
from collections import OrderedDict
from collections.abc import Iterator
from contextlib import suppress

import cloudpickle
from zlib_ng import zlib_ng

from afdmkit.engine._plan import Plan

# A plan with its blocks takes a few hundred kilobytes, and about ten when it is stowed.
_KEPT_AS_THEY_ARE = 256
_KEPT_UNSTOWED = 64


class Plans:
    """A list of plans. A long sweep stows them as bytes, so changes to those do not last."""

    def __init__(self) -> None:
        self._plans: list[Plan | bytes] = []
        self._unstowed: OrderedDict[int, Plan] = OrderedDict()

    def append(self, plan: Plan) -> None:
        self._plans.append(plan)
        # Local sources hold files and large arrays, and some other blocks cannot be pickled.
        if len(self) > _KEPT_AS_THEY_ARE and not any(node.block.local for node in plan.nodes):
            with suppress(Exception):
                self._plans[-1] = zlib_ng.compress(cloudpickle.dumps(plan), 2)

    def __len__(self) -> int:
        return len(self._plans)

    def __iter__(self) -> Iterator[Plan]:
        return (self[point] for point in range(len(self)))

    def __getitem__(self, point: int) -> Plan:
        stowed = self._plans[point]
        if isinstance(stowed, Plan):
            return stowed
        if point not in self._unstowed:
            self._unstowed[point] = pickle.loads(zlib_ng.decompress(stowed))
            if len(self._unstowed) > _KEPT_UNSTOWED:
                self._unstowed.popitem(last=False)
        return self._unstowed[point]
