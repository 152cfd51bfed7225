"""Small blocks with every kind of rate and state, each beside its whole-array arithmetic."""

import os
import signal
import sys
import time

import cloudpickle
import numpy as np

from afdmkit import Block, Graph, Port, Stream, param
from afdmkit_blocks import SceneMean

# Workers cannot import the tests.
cloudpickle.register_pickle_by_value(sys.modules[__name__])


class Count(Block):
    """0, 1, 2 and so on: `scenes` scenes of `length` items, or without end."""

    inputs = ()
    scenes: int | None = None
    length: int | None = None

    def describe(self):
        return Stream("items", float)

    def limit(self):
        return self.scenes and self.scenes * self.length

    def rounds_per_scene(self):
        return self.length

    def work(self):
        return self.batch.start + np.arange(self.batch.count, dtype=float)


class Gain(Block):
    factor: float = param(1.0, changeable=True)

    def work(self, items):
        return self.factor * items


class Hash(Block):
    """Scrambles whole numbers, keeps them small, and tags the multiples of 7."""

    def work(self, items):
        hashed = (31 * items + 17) % 101
        for place in np.flatnonzero(hashed % 7 == 0):
            self.batch.tag(place, "seven", hashed[place])
        return hashed


class Sum(Block):
    size: int

    def rates(self):
        return {"in": self.size}

    def work(self, items):
        return items.reshape(-1, self.size).sum(axis=1)


class Add(Block):
    inputs = (Port("a"), Port("b"))

    def work(self, a, b):
        return a + b


class Total(Block):
    state_scope = "stream"
    weight: float = param(1.0, changeable=True)

    def start(self):
        self._total = 0

    def work(self, items):
        totals = self._total + self.weight * items.cumsum()
        self._total = totals[-1]
        return totals


class SceneTotal(Total):
    state_scope = "scene"


class Odd(Block):
    """Keeps the odd items, with their tags."""

    variable_rate = True

    def work(self, items):
        kept = items % 2 == 1
        for tag in self.batch.tags:
            if kept[tag.position]:
                self.batch.tag(kept[: tag.position].sum(), tag.key, tag.value)
        return items[kept]


class Fail(Block):
    """Passes items on until position `at`, and there crashes or presses Ctrl-C in `process`."""

    at: int
    process: int = 0

    def work(self, items):
        if self.batch.start <= self.at < self.batch.start + len(items):
            if not self.process:
                raise ZeroDivisionError("planted")
            os.kill(self.process, signal.SIGINT)
        return items


class Arrivals(Block):
    """A live source: a few items at each call, and nothing at every third."""

    inputs = ()
    variable_rate = True
    last: float = float("inf")
    step: float = param(1.0, changeable=True)

    def describe(self):
        return Stream("items", float, step=self.step)

    def start(self):
        self._next, self._calls = 0, 0
        self.open = True

    def work(self):
        self._calls += 1
        time.sleep(0.001)
        items = np.arange(self._next, min(self._next + 5 * (self._calls % 3), self.last), 1.0)
        self._next += len(items)
        if self._next >= self.last:
            self.batch.end_stream()
        return self.step * items

    def on_exit(self):
        self.open = False


class Process(Block):
    def work(self, items):
        return np.full(len(items), float(os.getpid()))


def scene_totals(scenes):
    """A graph with state that lasts a scene, and a metric to stop on."""
    total, mean = SceneTotal(), SceneMean(frames=4)
    graph = Graph().connect(Count(scenes=scenes, length=4), Hash(), total, mean)
    return graph.record("out", total).record("mean", mean)


def until(condition, seconds=60):
    """The first true value of `condition`. The limit only keeps a fault from hanging the tests."""
    deadline = time.monotonic() + seconds
    while not (value := condition()):
        assert time.monotonic() < deadline
        time.sleep(0.002)
    return value
