"""Sound blocks of every sort pass, and get the inputs that they ask for."""

import subprocess
import sys

import numpy as np
import pytest

from afdmkit import Block, InputError, Port, Stream, link_of
from afdmkit.testing import check_block
from afdmkit_blocks import ArraySink, Errors, Function, Mapper


class RunningSum(Block):
    stateful = True

    def start(self):
        self._total = 0

    def work(self, items):
        sums = self._total + items.cumsum(axis=0)
        self._total = sums[-1]
        return sums


class KeepsStrongSamples(Block):
    inputs = (Port("in", "samples"),)
    variable_rate = True

    def work(self, samples):
        return samples[np.abs(samples) > 3]


class UnevenRates(Block):
    inputs = (Port("in", "symbols"), Port("sent", "bits"))
    outputs = (Port("out"), Port("facts"))

    def describe(self, symbols, bits):
        return symbols, Stream("notes", gain=2)

    def rates(self):
        return {"in": 3, "sent": 5, "out": 2}

    def work(self, symbols, bits):
        return (symbols.reshape(-1, 3)[:, :2] * bits.reshape(-1, 5)[:, :2]).ravel(), None


class Tone(Block):
    inputs = ()

    def describe(self):
        return Stream("samples", np.complex64)

    def work(self):
        time = self.batch.start + np.arange(self.batch.count)
        return np.exp(0.1j * time).astype(np.complex64)


class Warms(Block):
    inputs = (Port("in", "temperatures"),)

    def work(self, items):
        return items + 1


class Spy(ArraySink):
    def describe(self, items):
        self.stream = items
        return super().describe(items)


@pytest.mark.parametrize(
    "block",
    [RunningSum(), KeepsStrongSamples(), UnevenRates(), Tone(), Function(lambda items: -items)],
    ids=lambda block: block.name,
)
def test_sound_block_passes(block):
    check_block(block)


def test_default_input_is_a_received_link_that_settings_change():
    check_block(spy := Spy(), settings={"n": 128, "targets": [[1, 0, 0, 0]], "snr_db": 100})
    layout = link_of(spy.stream).layout
    assert spy.items.shape == (16, 128)
    np.testing.assert_allclose(np.abs(spy.items), [np.abs(layout.pilot) + layout.data] * 16, 1e-3)


@pytest.mark.parametrize(
    "kind", ["bits", "symbols", "variances", "time frames", "samples", "targets", "bound", "metric"]
)
def test_a_kind_can_be_chosen(kind):
    check_block(spy := Spy(), {"in": kind})
    assert spy.stream.kind == kind
    assert np.nanstd(spy.items) > 0


def test_truth_belongs_to_the_estimates_at_any_rate():
    class Scores(Errors):
        def work(self, estimates, truth, pseudotrue):
            outputs = super().work(estimates, truth, pseudotrue)
            assert np.median(outputs[0][:, -1]) < 0.1 or len(truth) < 4
            return outputs

    check_block(Scores())


def test_own_inputs_arrive_whole():
    items = np.arange(600.0).reshape(300, 2)
    check_block(spy := Spy(), {"in": items})
    np.testing.assert_array_equal(spy.items, items)
    assert link_of(spy.stream).n == 256
    check_block(spy, {"in": (Stream("pairs", unit="m"), items)})
    assert (spy.stream.kind, spy.stream.shape, spy.stream.facts) == ("pairs", (2,), {"unit": "m"})
    check_block(Warms(), {"in": [20, 21, 19]})


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ((Warms,), "takes a block, such as"),
        ((Warms(),), r"no stream for the input in \(temperatures\)"),
        ((Warms(), np.ones(3)), "by port name"),
        ((Warms(), {"inn": [1, 2]}), "Did you mean 'in'"),
        ((Warms(), {"in": [1]}), "two or more items"),
        ((Warms(), {"in": [[1], [1, 2]]}), "differ in length"),
        ((Spy(), {"in": "sample"}), "Did you mean 'samples'"),
        ((Spy(), None, {"snr": 3}), "Did you mean 'snr_db'"),
    ],
)
def test_misuse_is_refused(arguments, message):
    with pytest.raises(InputError, match=message):
        check_block(*arguments)


def test_tolerance_is_limited():
    with pytest.raises(InputError, match="at least 0 and below 1"):
        check_block(Tone(), tolerance=np.nan)


def test_inputs_that_the_block_cannot_use_are_explained():
    with pytest.raises(AssertionError, match="too short for two rounds, which take 4 items"):
        check_block(Mapper(), {"in": [0, 1, 1]})
    with pytest.raises(AssertionError, match=r"cannot connect(.|\n)*give `inputs` or `settings`"):
        check_block(Mapper(), {"in": "samples"})


def test_it_imports_neither_pytest_nor_a_block():
    code = "import sys, afdmkit.testing; assert not {'pytest', 'afdmkit_blocks'} & {*sys.modules}"
    subprocess.run([sys.executable, "-c", code], check=True)
