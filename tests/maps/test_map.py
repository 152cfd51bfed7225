"""The map against its dense equation, and what its windows and clutter removal do."""

from dataclasses import replace

import numpy as np
import pytest
from scipy.signal import get_window

from afdmkit import InputError
from afdmkit.maps import RangeDoppler, range_angle
from afdmkit.model import Link

SMALL = {"n": 32, "l_max": 3, "k_nu": 1, "pilot_length": 1, "pilot_power_db": 15}


def dense_map(mapper, received, sent):
    """The docstring's sum, one cell at a time, with SciPy's windows."""
    link, n, burst = mapper.link, mapper.link.n, mapper.link.burst
    names = {"none": "boxcar"}
    slow, fast = (names.get(name, name) for name in (mapper.doppler_window, mapper.range_window))
    slow, fast = (get_window(name, 2 * size)[1::2] for name, size in ((slow, burst), (fast, n)))
    bins = np.arange(n)
    if link.delay_model == "centered":
        bins, fast = np.fft.fftfreq(n, 1 / n), np.fft.ifftshift(fast)
    spectra = np.fft.fft(link.waveform.to_time(sent))
    samples = link.waveform.to_time(received).reshape(burst, -1, n)
    clock = np.arange(n) + (n + link.l_max) * np.arange(burst)[:, None]
    cells = np.empty((link.antennas, len(mapper.dopplers), len(mapper.delays)), complex)
    for column, delay in enumerate(mapper.delays):
        echo = slow[:, None] * np.fft.ifft(spectra * fast * np.exp(-2j * np.pi * bins * delay / n))
        for row, doppler in enumerate(mapper.dopplers):
            shifted = echo * np.exp(-2j * np.pi * doppler * clock / n)
            cells[:, row, column] = np.einsum("mn,man->a", shifted.conj(), samples)
    return cells.reshape(mapper.shape) / (slow @ abs(spectra) ** 2 @ fast / n)


@pytest.mark.parametrize(
    ("settings", "options"),
    [
        ({}, {}),
        ({"delay_model": "centered"}, {"known_data": True, "doppler_window": "blackman"}),
        (
            {"antennas": 3, "k_max": 2},
            {"known_data": True, "range_window": "hamming", "padding": 1},
        ),
        ({"delay_model": "centered"}, {"range_window": "none", "padding": 13}),
    ],
)
def test_the_map_is_the_dense_matched_filter(settings, options):
    link = Link.paper(burst=5, **SMALL | settings)
    targets = np.array([[0.8, 0.3, 0.7, 1.4, 20], [-0.2, 0.4, -0.45, 2.8, -35]])
    sent, received = link.simulate(targets[:, : len(link.columns)], 5)
    mapper = RangeDoppler(link, **options)
    (found,) = mapper(received, sent if mapper.known_data else None)
    reference = sent if mapper.known_data else np.tile(link.layout.pilot, (5, 1))
    np.testing.assert_allclose(found, dense_map(mapper, received, reference), atol=3e-3)


@pytest.mark.parametrize("rolloff", [0, 0.3])
def test_a_target_on_a_cell_shows_its_gain_there(rolloff):
    link = Link.paper(burst=16, snr_db=200, rolloff=rolloff, sample_rate=1e6, carrier=1e12)
    mapper = RangeDoppler(link, known_data=True)
    sent, received = link.simulate([[0.6, -0.8, mapper.dopplers[5], 3.5]], 16)
    (cells,) = mapper(received, sent)
    assert np.unravel_index(abs(cells).argmax(), cells.shape) == (5, 9)
    assert cells[5, 9] == pytest.approx(0.6 - 0.8j, abs=0.02 if rolloff else 1e-3)
    assert mapper.ranges[9] == pytest.approx(3.5 * 299_792_458 / 2e6)
    assert mapper.velocities[5] == pytest.approx(mapper.dopplers[5] / 256e6 * 299_792_458 / 2)


@pytest.mark.parametrize(
    ("window", "sidelobe_db"), [("none", -13.3), ("hann", -31.5), ("blackman", -58.1)]
)
def test_sidelobes_in_velocity_are_the_textbooks(window, sidelobe_db):
    link = Link.paper(burst=64, **SMALL | {"pilot_power_db": 150})
    mapper = RangeDoppler(link, doppler_window=window, padding=16)
    (cells,) = abs(mapper(link.simulate([[1, 0, 0, 2]], 64)[1]))
    cut = cells[len(cells) // 2 :, mapper.delays == 2].ravel()[: 16 * 8]
    first_null = np.flatnonzero(np.diff(cut) > 0)[0]
    assert 20 * np.log10(cut[first_null:].max()) == pytest.approx(sidelobe_db, abs=0.3)


def test_clutter_goes_with_the_floor_that_its_data_make():
    link = Link.paper(burst=64, snr_db=60, delay_model="centered")
    scene = [[1000, 0, 0, 2.3], [0, 300, 0, 6.7], [0.5, 0, 0.3, 4]]
    sent, received = link.simulate(scene, 64)
    mapper = RangeDoppler(link, known_data=True)
    assert np.median(abs(mapper(received, sent))) > 0.5
    (cells,) = abs(replace(mapper, remove_clutter=True)(received, sent))
    row, column = np.unravel_index(cells.argmax(), cells.shape)
    assert (mapper.dopplers[row], mapper.delays[column]) == pytest.approx((0.3, 4), abs=0.005)
    assert cells.max() == pytest.approx(0.5, rel=0.05)
    assert cells[len(cells) // 2].max() < 1e-3


def test_the_pilots_map_is_that_of_known_frames_with_no_data():
    link = Link.paper(burst=6, **SMALL)
    received = link.simulate([[2, 0, 0, 1], [1, 0, 0.4, 2.5]], 6)[1]
    mapper, pilots = RangeDoppler(link, remove_clutter=True), np.tile(link.layout.pilot, (6, 1))
    known = replace(mapper, known_data=True)(received, pilots)
    np.testing.assert_allclose(mapper(received), known, atol=1e-5)


def test_range_angle_separates_two_targets_in_one_cell():
    link = Link.paper(burst=8, antennas=16)
    mapper, angles = RangeDoppler(link), np.arange(-90, 91)
    doppler = mapper.dopplers[22]
    maps = mapper(link.simulate([[1, 0, doppler, 4, -30], [0, 0.5, doppler, 4, 30]], 8)[1])
    power = range_angle(maps, link, angles)[0][:, mapper.delays == 4].ravel()
    assert power[[60, 120]] == pytest.approx([1, 0.25], rel=0.05)
    assert power[90] < 1e-3


def test_a_burst_with_nan_spoils_only_its_own_map():
    link = Link.paper(burst=4, **SMALL)
    received = link.simulate([[1, 0, 0, 1]], 8)[1]
    received[5, 3] = np.nan
    first, second = RangeDoppler(link)(received)
    assert np.isfinite(first).all() and np.isnan(second).all()


@pytest.mark.parametrize("value", [0, np.nan])
def test_a_burst_whose_sent_frames_are_silent_or_unknown_gives_nan(value):
    link = Link.paper(burst=4, **SMALL)
    sent, received = link.simulate([[1, 0, 0, 1]], 8)
    sent[4:] = value
    first, second = RangeDoppler(link, known_data=True)(received, sent)
    assert np.isfinite(first).all() and np.isnan(second).all()


@pytest.mark.parametrize(
    ("attempt", "message"),
    [
        (lambda link: RangeDoppler(replace(link, burst=1)), "Set burst"),
        (lambda link: RangeDoppler(link, range_window="han"), "hann"),
        (lambda link: RangeDoppler(link, padding=0), "from 1 to 16"),
        (lambda link: RangeDoppler(replace(link, burst=2**19), padding=16), "the limit"),
        (lambda link: RangeDoppler(link)(np.ones((5, 32))), "whole bursts of 4"),
        (lambda link: RangeDoppler(link, known_data=True)(np.ones((4, 32))), "sent frames"),
        (lambda link: RangeDoppler(link).ranges, "sample_rate and carrier"),
        (lambda link: range_angle(np.ones((3, 3)), link, [0]), "several antennas"),
    ],
)
def test_mistakes_are_named(attempt, message):
    with pytest.raises(InputError, match=message):
        attempt(Link.paper(burst=4, **SMALL))
