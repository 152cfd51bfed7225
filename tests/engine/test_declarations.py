"""What a block declares or leaves out: its state, the facts it keeps, and what was set."""

from functools import cached_property

import numpy as np
import pytest
from chains import SMALL, assert_identical, through
from stream_blocks import Odd

import afdmkit
import afdmkit_blocks as blocks
from afdmkit import Block, Graph, InputError, RunError
from afdmkit.capture._reader import contents_of


def transmitter(waveform, pilot):
    framer, modulator, head = blocks.Framer(), blocks.Modulator(), blocks.Head(2)
    graph = Graph().connect(waveform, pilot, framer["layout"])
    return graph.connect(blocks.Bits(), blocks.Mapper(), framer, modulator, head).record("s", head)


def test_a_second_run_follows_what_was_assigned_since_the_first():
    afdm, pilot = blocks.Afdm(), blocks.ZadoffChu(indices=[1, 9])
    graph = transmitter(afdm, pilot)
    afdmkit.run(graph)
    afdm.c1, pilot.indices = 13 / 512, [1, 9, 30, 70]
    anew = transmitter(blocks.Afdm(c1=13 / 512), blocks.ZadoffChu(indices=[1, 9, 30, 70]))
    assert_identical(afdmkit.run(graph), afdmkit.run(anew))
    afdm.c1 = "steep"
    with pytest.raises(InputError, match="c1 must be"):
        afdmkit.run(graph)


def test_a_plugins_cached_value_follows_its_parameters():
    class Scale(Block):
        taps: list[float] = afdmkit.param([1.0])

        @cached_property
        def factor(self):
            return sum(self.taps)

        def work(self, items):
            return self.factor * items

    block = Scale()
    assert through([1.0], block).items == [1]
    block.taps.append(2.0)
    assert through([1.0], block).items == [3]
    block.taps = [5.0]
    assert block.factor == 5


class Keeper:
    def __init__(self):
        self.total = 0.0


def in_an_array(block, items):
    block._array += items.sum()
    return items + block._array[0]


def in_a_nested_list(block, items):
    block._nested["sums"][0] += items.sum()
    return items + block._nested["sums"][0]


def in_an_object(block, items):
    block._keeper.total += items.sum()
    return items + block._keeper.total


def unseen_in_the_output(block, items):
    block._array += len(items)
    return items


def as_a_running_maximum(block, items):
    np.maximum(block._array, items.max(), out=block._array)
    return np.full(len(items), block._array[0])


class Remembers(Block):
    how: object

    def describe(self, items):
        self._array, self._nested, self._keeper = np.zeros(1), {"sums": [0.0]}, Keeper()
        return items

    def work(self, items):
        return self.how(self, items)


@pytest.mark.parametrize(
    "how", [in_an_array, in_a_nested_list, in_an_object, unseen_in_the_output, as_a_running_maximum]
)
def test_state_that_is_changed_in_place_is_refused(how):
    with pytest.raises(RunError, match=r"changes self\._.*stateful = True"):
        through(np.arange(1.0, 41), Remembers(how), batch=5)


def test_scratch_space_is_no_state():
    def doubled(block, items):
        block._array[0] = items[0]
        return 2 * items

    assert through(np.arange(1.0, 9), Remembers(doubled), batch=2).items.sum() == 72


def test_a_generator_of_its_own_gets_a_warning():
    class Hiss(Block):
        def start(self):
            self._rng = np.random.default_rng(0)

        def work(self, items):
            return self._rng.random(len(items))

    with pytest.warns(UserWarning, match=r"draws from self\._rng"):
        through(np.ones(4), Hiss())


def test_calling_a_block_honours_its_limit_and_its_last_items():
    class Pairs(Odd):
        def finish(self):
            return np.array([-1])

    assert blocks.Head(2)([1, 2, 3, 4]).tolist() == [1, 2]
    assert Pairs()([1, 2, 3]).tolist() == [1, 3, -1]


def test_the_synchroniser_can_be_called():
    link = afdmkit.run("link", {"scenes": 1, "frames": 4, "targets": [[1, 0, 0, 0]]})
    facts = link.stream("y").description.facts
    samples = blocks.Modulator()(link["y"], **facts).ravel()
    frames = blocks.Synchroniser(first=0)(samples, **facts)[0]
    assert frames.shape == (4, 266)


def test_a_group_can_be_called():
    facts = {"waveform": blocks.Ofdm(n=4, l_max=1, k_max=0, k_nu=0), "k_max": 0, "l_max": 1}
    sent = np.zeros(32, np.uint8)
    rate, per_frame = blocks.Ber(frames=2)(np.arange(32) < 4, sent, **facts)
    assert (rate.tolist(), per_frame.tolist()) == ([0.25, 0], [0.5, 0, 0, 0])


class Attenuator(Block):
    def work(self, items):
        return 0.1 * items


class LoudNoise(blocks.Noise):
    def work(self, signal):
        return 2 * super().work(signal)


class Monitor(Attenuator):
    keeps_facts = "all"


class KeepsTheNoise(Attenuator):
    keeps_facts = ("noise_variance",)


@pytest.mark.parametrize("block", [Attenuator, LoudNoise, KeepsTheNoise, Monitor])
@pytest.mark.parametrize(
    "ends", [("mapper", "framer.data"), ("channel", "noise"), ("noise", "demodulator")]
)
@pytest.mark.filterwarnings("ignore::UserWarning")
def test_bounds_warn_of_a_block_that_does_not_say_what_it_keeps(block, ends):
    graph = Graph.load("isac").connect(ends[0], block(), ends[1])
    notes = afdmkit.run(graph, SMALL | {"scenes": 1}).notes
    assert (f"crb: this bound is for the link without {block.name}." in notes) != (block is Monitor)


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"snr_db": 20, "ebn0_db": 5}, "Set only one"),
        ({"pilot": "single", "pilot_length": 3}, "has 1 values"),
        ({"pilot.indices": [1, 5], "pilot_length": 3}, "3"),
    ],
)
def test_a_value_equal_to_its_default_counts_as_set(settings, message, tmp_path):
    with pytest.raises(InputError, match=message):
        afdmkit.run("link", settings)
    lines = [
        f"{'settings' if '.' in name else 'variables'}.{name} = {value!r}"
        for name, value in settings.items()
    ]
    (tmp_path / "mine.toml").write_text("\n".join(['extends = "link"', *lines]))
    with pytest.raises(InputError, match=message):
        afdmkit.run(tmp_path / "mine.toml")


def test_a_block_knows_what_was_set():
    noise = blocks.Noise()
    assert not noise.is_set("snr_db") and blocks.Noise(snr_db=20).is_set("snr_db")
    noise.snr_db = 20.0
    assert noise.is_set("snr_db")


def test_the_capture_holds_the_length_that_was_sent():
    found = afdmkit.run("link", {"pilot": "single", "scenes": 1, "frames": 1})
    assert contents_of(found).manifest.points[0].blocks["pilot"]["length"] == 1


def test_numpy_numbers_serve_as_options():
    plain = {"seed": 1, "batch": 10, "workers": 1, "duration": 1000}
    stop = {"metric": "weakest_path", "confidence": np.float32(0.5), "min_scenes": np.int64(20)}
    found = afdmkit.run("link", SMALL, stop=stop, **{k: np.int64(v) for k, v in plain.items()})
    assert_identical(found, afdmkit.run("link", SMALL, **plain))


@pytest.mark.parametrize("option", [{"seed": 10**5000}, {"settings": {"snr_db": 10**5000}}])
def test_a_huge_number_is_refused_in_words(option):
    with pytest.raises(InputError, match="thousands of digits"):
        afdmkit.run("link", **option)


def test_a_limit_is_allowed_by_ge_and_le_and_not_by_gt():
    class Limited(afdmkit.Block):
        closed: float = afdmkit.param(1.0, ge=0, le=2)
        open: float = afdmkit.param(1.0, gt=0)

    assert [Limited(closed=value).closed for value in (0, 2)] == [0, 2]
    with pytest.raises(InputError, match="above 0, not 0"):
        Limited(open=0)
