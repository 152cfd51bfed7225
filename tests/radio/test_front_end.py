"""The resampler, the tuner, DC removal and the I/Q swap, against closed forms."""

import math

import numpy as np
import pytest

import afdmkit
from afdmkit import Graph, InputError, Stream, Tag, radio
from afdmkit.model import Link, complex_normal
from afdmkit_blocks import (
    Afdm,
    ArraySink,
    ArraySource,
    DcRemoval,
    Ofdm,
    Preamble,
    Resampler,
    SwapIq,
    Tuner,
    ZadoffChu,
)

RATE = 1e6
STEPS = [4, 1.25, 20 / 15.36, math.pi, 1.3000001, 37.77, 1 / 4, 1 / 1.3, 1 / math.e]


class Tagged(ArraySource):
    marks: list = afdmkit.param([])

    def describe(self, like):
        return super().describe(like).derive(sample_rate=RATE, carrier=1e9)

    def work(self):
        self.batch.tag_from([Tag(*mark) for mark in self.marks])
        return super().work()


def through(samples, block, marks=(), batch=None):
    sink = ArraySink()
    source = Tagged(samples, kind="samples", marks=list(marks))
    afdmkit.run(Graph().connect(source, block, sink), batch=batch, workers=1)
    return sink


def resampled(samples, step, rolloff=0, cuts=()):
    resampler = radio.Resampler(step, rolloff)
    return np.concatenate([*map(resampler.push, np.split(samples, cuts)), resampler.flush()])


def noise(count, seed=0):
    return complex_normal(np.random.default_rng(seed), (count,))


@pytest.mark.parametrize("step", STEPS)
@pytest.mark.parametrize("rolloff", [0, 0.25])
def test_tones_keep_their_time_and_get_the_pulses_gain(step, rolloff):
    width = max(step, 1)
    for frequency in (0, 0.21, -0.44, *[0.55] * (rolloff > 0 and step > 1)):
        turns = frequency / width
        found = resampled(np.exp(2j * np.pi * turns * np.arange(int(300 * width))), step, rolloff)
        times = np.arange(len(found)) * step
        expected = 0
        # Going up, the pulse's skirt also passes the tone's images.
        for image in (0, -1, 1) if step < 1 else (0,):
            edge = abs(frequency + image) - (1 - rolloff) / 2
            gain = np.cos(np.pi / 2 * np.clip(edge / rolloff, 0, 1)) if rolloff else image == 0
            expected = expected + gain * np.exp(2j * np.pi * (turns + image) * times)
        middle = slice(len(found) // 4, -len(found) // 4)
        assert len(found) == math.ceil(int(300 * width) / step - 1e-9)
        np.testing.assert_allclose(found[middle], expected[middle], atol=8e-3 if rolloff else 1e-3)


@pytest.mark.parametrize("ratio", [1.5, 4, math.pi])
@pytest.mark.parametrize("rolloff", [0.05, 0.25, 0.5])
def test_shaping_then_matched_filtering_gives_the_samples_back(ratio, rolloff):
    sent = np.pad(noise(2000), 100)
    shaped = resampled(sent, 1 / ratio, rolloff)
    assert np.sum(np.abs(shaped) ** 2) / ratio == pytest.approx(np.sum(np.abs(sent) ** 2), 1e-3)
    error = resampled(shaped, ratio, rolloff)[: len(sent)] - sent
    assert np.mean(np.abs(error) ** 2) < 3e-5


@pytest.mark.parametrize("down", [4, 1.25, 20 / 15.36, math.pi])
@pytest.mark.parametrize("origin", [1000, 1003])
def test_an_output_falls_on_the_origin(down, origin):
    block = Resampler(down=down, origin=origin)
    found = through(np.exp(0.3j * np.arange(3000)), block, batch=701).items
    times = origin % down + down * np.arange(len(found))
    assert np.abs(times - origin).min() < 1e-9
    np.testing.assert_allclose(found[50:-50], np.exp(0.3j * times[50:-50]), atol=1e-3)


def test_a_neighbouring_channel_is_rejected():
    tone = np.exp(2j * np.pi * 0.62 / 4 * np.arange(4000))
    assert np.abs(resampled(tone, 4)[100:-100]).max() < 3e-4


@pytest.mark.parametrize("seed", range(12))
def test_pieces_of_any_size_give_the_same_samples(seed):
    rng = np.random.default_rng(seed)
    step = STEPS[seed] if seed < len(STEPS) else np.exp(rng.uniform(-3, 3))
    samples = noise(3000, seed)
    cuts = np.sort([*rng.integers(3000, size=20), *range(500, 600)])
    whole = resampled(samples, step, 0.2)
    np.testing.assert_allclose(resampled(samples, step, 0.2, cuts), whole, atol=1e-12)


@pytest.mark.parametrize("batch", [None, 97])
@pytest.mark.parametrize("down", [4, math.e])
def test_a_gap_keeps_true_time_and_tags_follow_their_samples(down, batch):
    times = np.delete(np.arange(6000), np.arange(2001, 2504))
    marks = [(2001, "gap", 503), (4000, "padding", 301), (5000, "gap", None), (5200, "note", "a")]
    sink = through(np.exp(0.1j * times), Resampler(down=down), marks, batch)
    before, resumed = math.ceil(2001 / down), math.ceil(2504 / down)
    lost = resumed - before
    place = {at: math.ceil((at + 503) / down) - lost for at in (4000, 4301, 5000, 5200)}
    assert sink.tags == [
        (before, "gap", lost),
        (place[4000], "padding", place[4301] - place[4000]),
        (place[5000], "gap", None),
        (place[5200], "note", "a"),
    ]
    assert len(sink.items) == math.ceil(6000 / down) - lost
    after = np.arange(before + 40, before + 400)
    np.testing.assert_allclose(sink.items[after], np.exp(0.1j * (after + lost) * down), atol=1e-3)


def test_silence_stays_exact_and_an_invalid_sample_stays_local():
    samples = noise(8000)
    samples[1000:2000], samples[5000] = 0, np.inf
    found = resampled(samples, math.pi, 0.25)
    assert not found[340:615].any()
    assert np.abs(np.flatnonzero(~np.isfinite(found)) - 5000 / math.pi).max() < 45


def test_rates_are_described_and_an_aliased_pulse_is_refused():
    samples = Stream("samples", complex, sample_rate=RATE)
    facts = Resampler(down=4, rolloff=0.2).describe(samples).facts
    assert facts == {"sample_rate": RATE / 4, "decimation": 4, "rolloff": 0.2}
    with pytest.raises(InputError, match="Raise oversampling"):
        Resampler(up=1.1, rolloff=0.2).describe(samples)


@pytest.mark.parametrize(
    "block", [Resampler(), Tuner(), SwapIq(swap=False), DcRemoval(), DcRemoval(remove=False)]
)
def test_neutral_settings_change_nothing(block):
    samples, marks = noise(70_000), [(5, "gap", 3), (69_999, "padding", 1)]
    sink = through(samples, block, marks, batch=9000)
    np.testing.assert_array_equal(sink.items, samples)
    assert sink.tags == marks


@pytest.mark.parametrize("batch", [None, 333])
def test_the_tuner_follows_true_time_across_a_gap(batch):
    times = np.delete(np.arange(3000), np.arange(1000, 1077))
    tuner = Tuner(offset=2e5, carrier_offset=-123.0)
    sent = np.exp(2j * np.pi * (2e5 - 123) / RATE * times)
    np.testing.assert_allclose(through(sent, tuner, [(1000, "gap", 77)], batch).items, 1)
    facts = tuner.describe(Stream("samples", complex, sample_rate=RATE, carrier=1e9)).facts
    assert (facts["carrier"], facts["removed_offset"]) == (1e9 + 2e5, -123)
    with pytest.raises(InputError, match="outside this recording"):
        through(sent, Tuner(offset=1e9))


@pytest.mark.parametrize("batch", [None, 5000])
def test_a_dc_offset_is_removed_around_dropouts_and_glitches(batch):
    clean = noise(100_000)
    samples = clean + np.where(np.arange(100_000) < 2**16, 2 - 1j, 0.5j)
    samples[100:9000], samples[20_000], samples[40_000] = 0, np.nan, 1e9
    with pytest.warns(UserWarning, match="DC offset"):
        found = through(samples, DcRemoval(), batch=batch).items
    assert not found[100:9000].any()
    kept = np.delete(np.arange(100_000), [*range(100, 9000), 20_000, 40_000])
    assert np.abs(found - clean)[kept].max() < 0.02


def test_pauses_show_an_offset_that_the_signal_hides():
    clean = noise(30_000) * np.where(np.arange(30_000) % 3000 < 900, 0.01, 1)
    with pytest.warns(UserWarning, match="DC offset"):
        found = through(clean + 0.03, DcRemoval()).items
    assert np.abs(found - clean).max() < 5e-4


def test_a_pilot_at_zero_frequency_is_no_dc_offset():
    layout = ZadoffChu().describe(Ofdm().describe())
    link = afdmkit.link_of(layout, noise_variance=0.01)
    samples = link.waveform.modulate(link.simulate([[1, 0, 0, 2]], 200)[1], 10).ravel()
    sink, removal = ArraySink(), DcRemoval()
    graph = Graph().connect(ArraySource(samples, kind="samples"), removal, sink)
    afdmkit.run(graph.connect(Ofdm(), ZadoffChu(), removal["layout"]), workers=1)
    assert abs(samples.mean()) > 1
    np.testing.assert_array_equal(sink.items, samples)


def test_a_slow_signal_is_no_dc_offset():
    link = Link.paper()
    frames = link.waveform.modulate(link.simulate([[1, 0, 0, 2]], 8)[1], 10)
    samples = resampled(frames.ravel(), 1 / 200, 0.25)
    np.testing.assert_array_equal(through(samples, DcRemoval(oversampling=200)).items, samples)


def test_a_preamble_is_the_same_by_name_by_list_and_by_file(tmp_path):
    m = np.arange(139)
    once = np.exp(-1j * np.pi * 25 * m * (m + 1) / 139)
    (3 * once).astype("<c8").tofile(tmp_path / "p.cf32")
    layout = ZadoffChu().describe(Afdm().describe())
    for block in (
        Preamble(sequence="Zadoff_Chu"),
        Preamble(sequence=np.tile(once, 2)),
        Preamble(sequence=tmp_path / "p.cf32", repeats=2),
    ):
        found = block.describe(layout).facts["preamble"]
        np.testing.assert_allclose(found, np.tile(once, 2), atol=1e-6)
    assert "preamble" not in Preamble().describe(layout).facts
    for wrong, message in (("zadof", "no known sequence"), ([0, 0], "not all zero"), ([], "2 to")):
        with pytest.raises(InputError, match=message):
            Preamble(sequence=wrong).describe(layout)
