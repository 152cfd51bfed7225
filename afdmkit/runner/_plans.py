"""The plans of a sweep's points, in little memory however many they are."""

import pickle
from collections import OrderedDict
from contextlib import suppress

import cloudpickle
from zlib_ng import zlib_ng

from afdmkit.engine._plan import Plan
from afdmkit.runner._outline import PlanOutline

# A plan with its blocks takes a few hundred kilobytes, and about ten when it is stowed.
_KEPT_AS_THEY_ARE = 256
_KEPT_UNSTOWED = 64
# A low level of zlib's nine: a plan shrinks to a ninth in under a millisecond.
_COMPRESSION = 2


class Plans:
    """A list of plans, and of their `outlines`.

    A long sweep stows its plans as bytes, which take milliseconds to unpack. So what concerns
    every point is asked of the outlines, and changes to a stowed plan do not last.
    """

    def __init__(self) -> None:
        self.outlines: list[PlanOutline] = []
        self._plans: list[Plan | bytes] = []
        self._unstowed: OrderedDict[int, Plan] = OrderedDict()

    def append(self, plan: Plan) -> None:
        outline = PlanOutline.of(plan)
        repeated = self.outlines and outline == self.outlines[-1]
        self.outlines.append(self.outlines[-1] if repeated else outline)
        self._plans.append(plan)
        # Local sources hold files and large arrays, and some other blocks cannot be pickled.
        if len(self) > _KEPT_AS_THEY_ARE and not any(node.block.local for node in plan.nodes):
            with suppress(Exception):
                self._plans[-1] = zlib_ng.compress(cloudpickle.dumps(plan), _COMPRESSION)

    def pickled(self, point: int) -> bytes | None:
        """A stowed plan as a worker takes it, or None if the plan is not stowed."""
        stowed = self._plans[point]
        return None if isinstance(stowed, Plan) else zlib_ng.decompress(stowed)

    def __len__(self) -> int:
        return len(self._plans)

    def __getitem__(self, point: int) -> Plan:
        stowed = self._plans[point]
        if isinstance(stowed, Plan):
            return stowed
        if point not in self._unstowed:
            self._unstowed[point] = pickle.loads(zlib_ng.decompress(stowed))
            if len(self._unstowed) > _KEPT_UNSTOWED:
                self._unstowed.popitem(last=False)
        return self._unstowed[point]
