"""Finding and following frames in simulated recordings."""

import pickle
import tracemalloc
from dataclasses import replace

import numpy as np
import pytest
from radio_recordings import PATHS, estimates, join, medians, record, synchronise, transmit
from scipy import signal

from afdmkit._errors import InputError
from afdmkit.model import Afdm, Layout, Link, Otfs, complex_normal, propagate, random_targets
from afdmkit.radio import Synchroniser


def paper(**settings):
    return Link.paper(**{"delay_model": "centered", **settings})


LINK = paper()
PERIOD = 266
LINKS = {
    "3 pilots": LINK,
    "1 pilot": paper(pilot_length=1),
    "64 pilots": paper(pilot_length=64),
    "noisy": paper(snr_db=-5),
    "short": paper(n=64, l_max=4, k_nu=1),
    "odd": paper(n=255),
    "ocdm": replace(paper(pilot_length=16), waveform=Afdm(256, 1 / 512, 1 / 512)),
    "otfs": replace(LINK, waveform=Otfs(256, 16)),
}
MODES = [{}, {"carrier_offset": "auto"}, {"start": 500}, {"start": 500, "carrier_offset": "auto"}]


def noise(count, seed=0):
    return 0.1 * complex_normal(np.random.default_rng(seed), (count,))


def said(frames, words):
    return any(words in note for note in frames.notes)


def numbers(frames, first=500):
    """Which of the sent frames these are."""
    return np.round((frames.start - first) / PERIOD).astype(int).tolist()


def check_scene(link, seed, auto):
    """All frames of a random scene are found, with its paths inside the search box."""
    rng = np.random.default_rng(seed)
    prefix, count = int(link.l_max), min([3, 1, 8, 2][seed % 4], int(link.l_max))
    paths = random_targets(rng, 1, count, l_max=link.l_max)[0]
    paths[:, :2] /= np.linalg.norm(paths[:, :2])
    offset = rng.uniform(-1, 1) * link.n * getattr(link.waveform, "c1", 0.01) * auto
    before = int(rng.integers(3000))
    samples = record(link, prefix, 12, paths, before=before, offset=offset, seed=seed)
    frames = synchronise(samples, link, prefix, carrier_offset="auto" if auto else 0)
    assert len(frames) == 12
    assert not said(frames, "may be wrong")
    clear = paths[np.hypot(paths[:, 0], paths[:, 1]) > 0.2]
    delays = clear[:, 3:] + before + (prefix + link.n) * np.arange(12) - frames.start
    assert -0.5 < delays.min() <= delays.max() < link.l_max + 0.5
    assert np.abs(clear[:, 2:3] + frames.carrier_offset - offset).max() < 1.25


@pytest.mark.parametrize("auto", [False, True])
@pytest.mark.parametrize("name", LINKS)
def test_any_link(name, auto):
    check_scene(LINKS[name], 2 * auto, auto)


@pytest.mark.slow
@pytest.mark.parametrize("name", LINKS)
def test_any_link_in_many_scenes(name):
    for seed in range(4, 28):
        check_scene(LINKS[name], seed, auto=seed % 3 > 0)


@pytest.mark.parametrize("lead", [0, 0.3, 0.5, 0.7])
def test_paths_that_fill_the_prefix_stay_in_the_box(lead):
    paths = [[0.6, 0, 0.9, lead], [0, 0.6, -0.9, lead + 10]]
    found = medians(synchronise(record(LINK, 10, 24, paths), LINK, 10), LINK, 2, delay=False)
    assert abs(found[0, 1]) < 0.3
    np.testing.assert_allclose(found - [0, found[0, 1]], [[0.9, 0], [-0.9, 10]], atol=0.05)


def test_a_weak_earliest_path_sets_the_start():
    samples = record(LINK, 10, 12, [[0.1, 0, 0.2, 0], [1, 0, -0.5, 9]])
    assert synchronise(samples, LINK, 10).start[0] == 500


def test_dopplers_are_centred_as_a_group():
    samples = record(LINK, 10, 12, [[1, 0, -1, 0], [0.3, 0, 1, 5]], offset=2)
    frames = synchronise(samples, LINK, 10, carrier_offset="auto")
    np.testing.assert_allclose(frames.carrier_offset, 2, atol=0.06)


def test_a_recording_with_nothing_around_its_frames_loses_none():
    assert len(synchronise(record(LINK, 10, 12, before=0, after=0), LINK, 10)) == 12


def test_one_frame_is_enough():
    assert synchronise(record(LINK, 10, 1, after=3000), LINK, 10).start.tolist() == [502]


def test_a_transmitter_that_repeats_one_frame_without_noise():
    link = paper(pilot_length=1)
    frames = synchronise(np.tile(transmit(link, 10, 1, np.random.default_rng(0)), 30), link, 10)
    np.testing.assert_array_equal(frames.start, PERIOD * np.arange(30))
    assert frames.notes == ()


def test_changing_scenes_lose_no_frame_and_no_path():
    rng = np.random.default_rng(1)
    scenes = random_targets(rng, 8)
    scenes[..., :2] /= np.linalg.norm(scenes[..., :2], axis=-1, keepdims=True)
    paths = scenes.repeat(20, axis=0)
    samples = propagate(transmit(LINK, 10, 160, rng).reshape(160, -1), paths, LINK.waveform).ravel()
    frames = synchronise(samples + noise(len(samples)), LINK, 10)
    assert numbers(frames, 0) == list(range(160))
    delays = paths[..., 3] + (PERIOD * np.arange(160) - frames.start)[:, None]
    assert -0.5 < delays.min() <= delays.max() < 10.5


def test_fading_loses_no_frame():
    samples = record(LINK, 10, 150, [[0.7, 0, 0.3, 2], [0.7, 0, -0.1, 2]])
    assert numbers(synchronise(samples, LINK, 10)) == list(range(150))


def check_drift(link, prefix, count, paths, ppm):
    frames = synchronise(record(link, prefix, count, paths, ppm=ppm), link, prefix)
    assert len(frames) == count
    assert not said(frames, "Lock")
    truth = np.array(paths)[:, 2:]
    arrivals = (500 + truth[0, 1] + (prefix + link.n) * np.arange(count)) * (1 + ppm / 1e6)
    leads = arrivals - frames.start
    assert -0.6 < leads.min() <= leads.max() < 2
    some = replace(frames, samples=frames.samples[::5])
    errors = np.abs(estimates(some, link, len(paths)) - truth + [0, truth[0, 1]])
    assert np.median(errors, axis=0).max() < 0.05
    assert errors.max() < 0.3


@pytest.mark.parametrize("ppm", [-100, 100])
def test_clock_drift_is_followed(ppm):
    check_drift(LINK, 10, 400, PATHS, ppm)


@pytest.mark.slow
@pytest.mark.parametrize("ppm", [-20, 20])
def test_5000_frames_of_clock_drift(ppm):
    check_drift(paper(pilot_length=16), 16, 5000, PATHS, ppm)
    check_drift(LINK, 10, 5000, [[0.7, 0, 0.8, 0], [0, 0.7, -0.8, 10]], ppm)


@pytest.mark.parametrize("mode", MODES)
def test_neither_pushes_nor_scale_nor_pickling_matter(mode):
    samples = np.concatenate([record(LINK, 10, 280), noise(8 * PERIOD - 600), record(LINK, 10, 5)])
    whole = synchronise(samples, LINK, 10, **mode)
    assert len(whole) >= 285
    synchroniser = pickle.loads(pickle.dumps(Synchroniser(LINK, 10, **mode)))
    edges = np.sort([*range(600), *np.random.default_rng(0).integers(len(samples), size=200)])
    scale = 2.0**-200
    pieces = [synchroniser.push(piece) for piece in np.split(scale * samples, edges)]
    split = join([*pieces, synchroniser.flush()])
    assert split.notes == whole.notes
    np.testing.assert_array_equal(split.flags, whole.flags)
    np.testing.assert_array_equal(split.start, whole.start)
    np.testing.assert_allclose(split.samples / scale, whole.samples, atol=1e-9)
    np.testing.assert_allclose(split.noise_variance / scale**2, whole.noise_variance, rtol=1e-6)


@pytest.mark.parametrize("mode", MODES[:3])
@pytest.mark.parametrize(("value", "length"), [(np.nan, 1), (np.inf, 600), (0, 40), (0, 5000)])
def test_damage_costs_only_the_frames_it_touches(mode, value, length):
    samples = record(LINK, 10, 50)
    first = 500 + 12 * PERIOD + 100
    samples[first : first + length] = value
    frames = synchronise(samples, LINK, 10, **mode)
    assert numbers(frames) == [*range(12), *range(13 + (99 + length) // PERIOD, 50)]
    assert np.isfinite(frames.samples).all()
    assert said(frames, "frames hold invalid" if "start" in mode else "Lock was lost")


@pytest.mark.parametrize("name", ["3 pilots", "1 pilot"])
@pytest.mark.parametrize("cut", [60, 130, 200])
def test_a_signal_that_stops_and_starts_within_frames(name, cut):
    link = LINKS[name]
    first = record(link, 10, 20)[: 500 + 15 * PERIOD + cut]
    second = record(link, 10, 20, before=0, seed=1)[cut:]
    frames = synchronise(np.concatenate([first, noise(1234), second]), link, 10)
    again = len(first) + 1234 - cut
    expected = [*(502 + PERIOD * np.arange(15)), *(again + 2 + PERIOD * np.arange(1, 20))]
    assert frames.start.tolist() == expected
    assert said(frames, f"regained at sample {expected[15]}")


@pytest.mark.parametrize("lost", [7, 100, 240])
def test_samples_that_a_radio_dropped_cost_one_frame_at_most(lost):
    samples = np.delete(record(LINK, 10, 40), 500 + 20 * PERIOD + 20 + np.arange(lost))
    starts = set(synchronise(samples, LINK, 10).start)
    assert starts >= {502 + PERIOD * frame - lost * (frame > 20) for frame in {*range(40)} - {20}}
    assert len(starts) <= 40


@pytest.mark.parametrize("offset", [0, "auto"])
@pytest.mark.parametrize("kind", ["white", "narrow", "tone", "clicks", "zeros", "nan"])
def test_no_frames_without_a_signal(kind, offset):
    samples = noise(40_000)
    samples = {
        "white": samples,
        "narrow": np.convolve(samples, np.ones(30), "same"),
        "tone": samples + 5,
        "clicks": samples * np.where(np.arange(len(samples)) % 977, 1, 1000),
        "zeros": 0 * samples,
        "nan": np.nan * samples,
    }[kind]
    frames = synchronise(samples, LINK, 10, carrier_offset=offset)
    assert frames.samples.shape == (0, PERIOD)
    assert said(frames, "No AFDM signal")


def test_a_known_start_keeps_frames_of_noise_and_says_so():
    frames = synchronise(noise(30 * PERIOD + 5), LINK, 10, start=0)
    assert len(frames) == 30
    assert said(frames, "No AFDM signal was found in 30 of 30 frames")
    assert said(frames, "The last 5 samples")
    np.testing.assert_allclose(frames.noise_variance, 0.01, rtol=0.05)


def test_a_pilot_too_weak_for_one_frame_still_counts_as_signal():
    link = paper(pilot_power_db=10)
    frames = synchronise(record(link, 10, 60, after=0), link, 10, start=500)
    assert (len(frames), frames.notes) == (60, ())


def test_a_start_beyond_the_end_is_reported():
    assert said(synchronise(noise(1000), LINK, 10, start=10**12), "before the next frame starts")


@pytest.mark.parametrize("missing", [0, 30, 1000])
@pytest.mark.parametrize(("start", "told"), [(None, False), (500, True), (500, False)])
def test_no_frame_is_cut_across_a_gap(start, told, missing):
    samples, gap = record(LINK, 10, 30), 500 + 10 * PERIOD + 100
    synchroniser = Synchroniser(LINK, 10, start=start)
    parts = [synchroniser.push(samples[:gap]), synchroniser.flush(missing if told else None)]
    frames = join([*parts, synchroniser.push(samples[gap + missing :]), synchroniser.flush()])
    later = np.arange(11 + (100 + missing) // PERIOD, 30)
    assert frames.start[10:].tolist() == list((500 if told else 502) + PERIOD * later - missing)
    assert said(frames, "not absolute") == (start is not None and not told)


@pytest.mark.parametrize("snr_db", [0, 10, 20])
def test_the_noise_level_leaves_out_the_data(snr_db):
    link = paper(snr_db=snr_db)
    frames = synchronise(7 * record(link, 10, 30), link, 10)
    np.testing.assert_allclose(frames.noise_variance, 49 * link.noise_variance, rtol=0.25)


@pytest.mark.parametrize("mode", [{}, {"start": 0}, {"start": 10**9}])
@pytest.mark.parametrize("sending", [True, False])
def test_memory_does_not_grow(mode, sending):
    samples = record(LINK, 10, 256, before=0, after=0) if sending else noise(256 * PERIOD)
    synchroniser, held = Synchroniser(LINK, 10, **mode), []
    synchroniser.push(np.tile(samples, 2))
    tracemalloc.start()
    for _ in range(6):
        synchroniser.push(samples)
        held.append(tracemalloc.get_traced_memory()[0])
    tracemalloc.stop()
    assert held[-1] - held[1] < samples.nbytes


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"prefix": -1}, "prefix must be"),
        ({"prefix": 257}, "from 0 to n = 256"),
        ({"start": 1.5}, "start must be a whole number"),
        ({"preamble": np.zeros(8)}, "not all zero"),
        ({"preamble": [1, np.nan]}, "finite samples"),
        ({"preamble_gap": -1}, "preamble_gap must be"),
        ({"oversampling": 0}, "oversampling must be"),
        ({"carrier": 5e9}, "sample_rate must be"),
        ({"carrier_offset": "automatic"}, "'auto' or from -128 to 128"),
        ({"carrier_offset": np.nan}, "'auto' or from -128 to 128"),
        ({"link": replace(LINK, layout=Layout.place(256, []))}, "has none"),
        ({"link": paper(n=65536, l_max=100)}, "Lower k_max or l_max"),
    ],
)
def test_bad_settings_are_refused(settings, message):
    with pytest.raises(InputError, match=message):
        Synchroniser(**{"link": LINK, "prefix": 10, **settings})


def test_bad_calls_are_refused():
    with pytest.raises(InputError, match="one row of numbers"):
        Synchroniser(LINK, 10).push(np.zeros((100, 2)))
    with pytest.raises(InputError, match="missing must be"):
        Synchroniser(LINK, 10).flush(-1)


def test_a_receiver_filter_and_a_direct_current_do_not_displace_the_paths():
    samples = signal.lfilter(signal.firwin(63, 0.9), 1, record(LINK, 10, 60, offset=1)) + 1
    frames = synchronise(samples, LINK, 10, carrier_offset="auto")
    assert numbers(frames) == list(range(60))
    np.testing.assert_allclose(
        medians(frames, LINK, doppler=True), [[0, 0], [1, 3], [0.25, 7]], atol=0.1
    )


def test_a_direct_current_does_not_pass_for_a_pilot_of_impulses():
    link = replace(LINKS["1 pilot"], waveform=Otfs(256, 16))
    samples = record(link, 10, 20, before=5000, after=5000) + 0.5
    assert numbers(synchronise(samples, link, 10), 5000) == list(range(20))


def test_clock_drift_does_not_count_as_noise():
    link = paper(pilot_length=16)
    frames = synchronise(record(link, 16, 100, ppm=20), link, 16)
    assert frames.noise_variance.max() < 4 * link.noise_variance


def test_the_noise_level_when_every_frame_has_the_same_data():
    sent = np.tile(transmit(LINK, 10, 1, np.random.default_rng(0)), 30)
    frames = synchronise(sent + noise(len(sent), seed=1), LINK, 10)
    np.testing.assert_allclose(frames.noise_variance, 0.01, rtol=0.15)


def test_the_long_stretches_of_a_fast_signal_lose_no_more_frames_than_short_ones():
    samples = np.tile(record(LINK, 10, 500, before=0, after=0), 16)
    samples = np.delete(samples, slice(7000 * PERIOD + 50, 7000 * PERIOD + 90))
    slow, fast = (synchronise(samples, LINK, 10, sample_rate=rate) for rate in (1e6, 15.36e6))
    assert len(fast.start) >= 7999
    np.testing.assert_array_equal(fast.start, slow.start)
