"""Each check fails on a block with the fault that it looks for, and says what to change."""

import os
import threading
from dataclasses import dataclass

import numpy as np
import pytest

from afdmkit import Block, Estimator, Group, Pilot, Port, Stream, WaveformBlock, param
from afdmkit.model import Waveform
from afdmkit.testing import check_block


class WrongShape(Block):
    def work(self, items):
        return items[:, 1:]


class WrongType(Block):
    def describe(self, items):
        return items.derive(dtype=float)

    def work(self, items):
        return items


class WrongKind(Block):
    outputs = (Port("out", "bits"),)

    def describe(self, items):
        return items

    def work(self, items):
        return items


class PortsNotInATuple(Block):
    inputs = Port("in")


class Crashes(Block):
    def work(self, items):
        return {}["gain"]


class FindsNothing(Estimator):
    def estimate(self, frames):
        return np.full((len(frames), self.targets, 4), np.nan)


class ScalesInPlace(Block):
    def work(self, items):
        items *= 2
        return items


class UnlocksItsInput(Block):
    def work(self, items):
        items.flags.writeable = True
        items[:, 0] = 0
        return items


class ChangesFacts(Block):
    def describe(self, items):
        items.facts["noise_variance"] = 0
        return items

    def work(self, items):
        return items


class OwnGenerator(Block):
    def work(self, items):
        return items + np.random.default_rng().standard_normal(items.shape)


class RandomPilot(Pilot):
    def values(self):
        return np.exp(2j * np.pi * np.random.default_rng().random(self.length))


class NeverResets(Block):
    stateful = True
    _seen = 0

    def work(self, items):
        self._seen += len(items)
        return items * self._seen


class SeedsEveryBatch(Block):
    def work(self, items):
        return items + np.random.default_rng(0).standard_normal(items.shape)


class KeepsAGenerator(Block):
    def start(self):
        self._rng = np.random.default_rng(0)

    def work(self, items):
        return items + self._rng.standard_normal(items.shape)


class NormalisesTheBatch(Block):
    def work(self, items):
        return items / np.abs(items).max()


class SqueezesOneItem(Block):
    def work(self, items):
        return np.squeeze(items)


class TagsEveryBatch(Block):
    def work(self, items):
        self.batch.tag(0, "first")
        return items


class CountsInAnAttribute(Block):
    _seen = 0

    def work(self, items):
        self._seen += len(items)
        return items


class SumsInAnArray(Block):
    def start(self):
        self._total = np.zeros(256, complex)

    def work(self, items):
        sums = self._total + items.cumsum(axis=0)
        self._total[:] = sums[-1]
        return sums


class ReusesItsBuffer(Block):
    def describe(self, items):
        self._buffer = np.empty((1000, *items.shape), complex)
        return items

    def work(self, items):
        return np.multiply(items, 2, out=self._buffer[: len(items)])


class DropsItsRemainder(Block):
    variable_rate = True

    def work(self, items):
        return items[::2]


class AveragesWithinRounds(Block):
    inputs = (Port("in", "bits"),)

    def describe(self, bits):
        return bits.derive("shares", float)

    def rates(self):
        return {"in": 2000}

    def work(self, bits):
        return np.full(self.batch.count, bits.mean())


class KeepsTheLastBatch(Block):
    outputs = ()

    def work(self, items):
        self.energy = np.sum(np.abs(items) ** 2)


class HidesAFault(Group):
    def build(self, graph):
        inner = NormalisesTheBatch()
        return {"in": inner, "out": inner}


class TableAsAFact(Block):
    def describe(self, items):
        return items.derive(gains={"lna": 2})

    def work(self, items):
        return items


class Scales(Block):
    factor: float = param(1.0)

    def work(self, items):
        return self.factor * items


def set_from_outside():
    block = Scales()
    block.factor = 2.0
    return block


class OwnConstructor(Block):
    def __init__(self, factor):
        super().__init__()
        self._factor = factor

    def work(self, items):
        return self._factor * items


class HoldsALock(Block):
    def describe(self, items):
        self._lock = threading.Lock()
        return items

    def work(self, items):
        return items


class DependsOnItsProcess(Block):
    def work(self, items):
        return items * os.getpid()


def waveform(forward, backward):
    @dataclass(frozen=True)
    class Transform(Waveform):
        def to_time(self, symbols):
            return forward(symbols)

        def from_time(self, samples):
            return backward(samples)

    class FaultyWaveform(WaveformBlock):
        def build(self):
            return Transform(self.n)

    return FaultyWaveform()


def negate_in_place(values):
    return np.negative(values, out=values)


DECLARED = "declared shapes and types"
UNCHANGED = "inputs left unchanged"
BATCH = "independence of batch size"


@pytest.mark.parametrize(
    ("block", "check", "advice"),
    [
        (WrongShape(), DECLARED, "shape (16, 256)"),
        (WrongType(), DECLARED, "must return float64"),
        (WrongKind(), DECLARED, "out (bits) is described as DAFT frames"),
        (PortsNotInATuple(), DECLARED, "tuples of ports"),
        (Crashes(), DECLARED, "KeyError: 'gain' (test_faulty_blocks.py, line"),
        (FindsNothing(), DECLARED, "only NaN"),
        (waveform(np.fft.ifft, np.fft.fft), DECLARED, "not unitary"),
        (waveform(np.negative, np.positive), DECLARED, "does not undo to_time"),
        (waveform(np.ravel, np.ravel), DECLARED, "last axis"),
        (waveform(negate_in_place, np.negative), UNCHANGED, "Copy it first"),
        (ScalesInPlace(), UNCHANGED, "copy one"),
        (UnlocksItsInput(), UNCHANGED, "copy an array"),
        (ChangesFacts(), UNCHANGED, "'noise_variance'"),
        (OwnGenerator(), "repeatability", "self.batch.draw()"),
        (RandomPilot(), "repeatability", "the fact 'pilot'"),
        (NeverResets(), "repeatability", "start()"),
        (SeedsEveryBatch(), BATCH, "self.batch.draw()"),
        (KeepsAGenerator(), BATCH, "random generator"),
        (NormalisesTheBatch(), BATCH, "item axis"),
        (SqueezesOneItem(), BATCH, "shape (1, 256)"),
        (TagsEveryBatch(), BATCH, "Tag(position=7, key='first'"),
        (CountsInAnAttribute(), BATCH, "stateful = True"),
        (SumsInAnArray(), BATCH, "stateful = True"),
        (ReusesItsBuffer(), BATCH, "Return a new array"),
        (DropsItsRemainder(), BATCH, "shape (9, 256) in place of (8, 256)"),
        (AveragesWithinRounds(), BATCH, "batches of 1 "),
        (KeepsTheLastBatch(), BATCH, "'energy'"),
        (HidesAFault(), BATCH, "item axis"),
        (TableAsAFact(), "survival of recording", "the fact 'gains' is a dict"),
        (set_from_outside(), "survival of recording", "stored parameters"),
        (OwnConstructor(2), "survival of recording", "a replay could not build it"),
        (HoldsALock(), "survival of a worker process", "locks"),
        (DependsOnItsProcess(), "survival of a worker process", "in another process"),
    ],
    ids=lambda value: type(value).__name__ if isinstance(value, Block) else "",
)
def test_fault_is_named(block, check, advice):
    with pytest.raises(AssertionError) as failure:
        check_block(block)
    assert str(failure.value).startswith(f"{type(block).__name__} fails the check of {check}: ")
    assert advice in str(failure.value)


def test_a_source_that_ignores_its_position_fails():
    class Ramp(Block):
        inputs = ()

        def describe(self):
            return Stream("samples", float)

        def work(self):
            return np.arange(self.batch.count, dtype=float)

    with pytest.raises(AssertionError, match=r"batch size.*self\.batch\.start"):
        check_block(Ramp())


def test_tolerance_decides_what_is_rounding():
    class Drifts(Block):
        def work(self, items):
            return items * (1 + 1e-8 * len(items))

    check_block(Drifts(), tolerance=1e-6)
    with pytest.raises(AssertionError, match="raise `tolerance`"):
        check_block(Drifts())
