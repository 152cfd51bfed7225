"""CFAR's false alarms, counted, and the targets that it lists."""

import numpy as np
import pytest

from afdmkit import InputError
from afdmkit.maps import Cfar, RangeDoppler
from afdmkit.model import Link, match_targets

SMALL = {"n": 64, "l_max": 6, "k_nu": 1, "pilot_length": 1, "pilot_power_db": 20}
CASES = [
    (64, {}),
    (16, {}),
    (32, {"doppler_window": "none", "range_window": "none", "padding": 1}),
    (64, {"doppler_window": "blackman", "known_data": True}),
    (32, {"doppler_window": "hamming", "remove_clutter": True, "known_data": True}),
    (33, {"remove_clutter": True}),
]


def alarm_ratios(burst, options, rate, frames):
    """The share of cells over the threshold, as a multiple of the rate, for each method.

    With clutter removal there is clutter, whose data then raise the noise of a pilot's map.
    """
    link = Link.paper(burst=burst, snr_db=7, **SMALL)
    mapper = RangeDoppler(link, **options)
    scene = [[3 * mapper.remove_clutter, 0, 0, 2.5]]
    detectors, shares = [Cfar(mapper, rate, method=method) for method in ("os", "ca")], []
    for seed in range(frames // 8192):
        sent, received = link.simulate(scene, 8192 // burst * burst, seed)
        maps = mapper(received, sent if mapper.known_data else None)
        shares.append([np.mean(abs(maps) ** 2 > one.thresholds(maps)) for one in detectors])
    return np.mean(shares, axis=0) / rate


@pytest.mark.parametrize(("burst", "options"), CASES)
def test_false_alarms_hold(burst, options):
    ratios = alarm_ratios(burst, options, 3e-3, 8192)
    assert ((ratios > 0.65) & (ratios < 1.4)).all(), ratios


@pytest.mark.slow
@pytest.mark.parametrize(("burst", "options"), CASES)
def test_rare_false_alarms_hold(burst, options):
    ratios = alarm_ratios(burst, options, 1e-5, 40 * 8192)
    print(ratios.round(2))
    assert ((ratios > 0.5) & (ratios < 2)).all(), ratios


@pytest.mark.parametrize("known_data", [False, True])
@pytest.mark.parametrize("window", ["none", "hann"])
@pytest.mark.parametrize("delay_model", ["one_sided", "centered"])
def test_a_strong_target_is_listed_once_at_any_speed(known_data, window, delay_model):
    link = Link.paper(burst=32, snr_db=40, pilot_power_db=40, delay_model=delay_model)
    mapper = RangeDoppler(link, known_data=known_data, range_window=window, doppler_window=window)
    truth = np.random.default_rng(1).uniform([0.5, -1, -1, 0], [1, 1, 1, 10], (12, 1, 4))
    sent, received = link.simulate(truth.repeat(32, axis=0), 12 * 32)
    found = Cfar(mapper, 1e-8).targets(mapper(received, sent if known_data else None), 2)
    assert np.isnan(found[:, 1]).all()
    errors = abs(found[:, :1] - truth).max(axis=(0, 1)) / [1, 1, *link.resolution]
    assert (errors < [0.1, 0.1, 0.03, 0.03]).all(), errors


def test_weak_targets_beside_a_strong_one_are_found_with_their_angles():
    link = Link.paper(burst=64, antennas=4, snr_db=0, delay_model="centered")
    truth = np.array([[1, 0, 0.3, 4.2, 25], [0, 0.03, 0.42, 4.2, -40], [0.03, 0, -0.9, 8.6, 5]])
    sent, received = link.simulate(truth, 64)
    mapper = RangeDoppler(link, known_data=True)
    found = Cfar(mapper, 1e-8).targets(mapper(received, sent), 4)
    assert np.isnan(found[0, 3]).all()
    errors = abs(found[0, match_targets(found, truth, link)[0]] - truth)
    assert (errors < [0.02, 0.02, 0.002, 0.15, 2]).all(), errors


def test_the_ordered_statistic_finds_a_target_that_the_mean_hides():
    link = Link.paper(burst=64, snr_db=0)
    mapper = RangeDoppler(link)
    maps = mapper(link.simulate([[1, 0, 0.1, 4], [0.2, 0, 0.22, 4]], 64)[1])
    counts = [
        np.isfinite(Cfar(mapper, method=m).targets(maps)[0, :, 0]).sum() for m in ("os", "ca")
    ]
    assert counts == [2, 1]


def test_nothing_is_listed_in_the_clutter_notch():
    link = Link.paper(burst=64, snr_db=20)
    mapper = RangeDoppler(link, remove_clutter=True)
    scene = [[3, 0, 0, 1], [1, 0, 0.008, 7], [0.3, 0, 0.2, 4]]
    (found,) = Cfar(mapper, 1e-8).targets(mapper(link.simulate(scene, 64)[1]), 2)
    np.testing.assert_allclose(found[:, 2:], [[0.2, 4], [np.nan] * 2], atol=0.05)


def test_empty_and_spoilt_maps_hold_no_targets():
    mapper = RangeDoppler(Link.paper(burst=16, **SMALL))
    maps = np.multiply.outer([0, np.nan], np.ones(mapper.shape, complex))
    assert np.isnan(Cfar(mapper).targets(maps)).all()
    empty, spoilt = Cfar(mapper).thresholds(maps)
    assert not empty.any() and np.isnan(spoilt).all()


@pytest.mark.parametrize("method", ["os", "ca"])
def test_a_peak_is_listed_if_and_only_if_it_passes_the_textbook_threshold(method):
    """The four training cells have the powers 1, 4, 9 and 16, so the third in rank is 9."""
    mapper = RangeDoppler(Link.paper(burst=16, **SMALL), doppler_window="none", padding=1)
    cfar, cells = Cfar(mapper, 1e-2, method=method, training=4), np.zeros(mapper.shape, complex)
    cells[[8, 9, 11, 12], 3] = 4, 1j, -3, 2
    threshold = cfar.thresholds(cells)[10, 3]
    if method == "ca":
        assert (1 + threshold / 7.5 / 4) ** -4 == pytest.approx(1e-2)
    else:
        assert np.prod(1 / (1 + threshold / 9 / np.array([4, 3, 2]))) == pytest.approx(1e-2)
    for share, count in ((0.99, 0), (1.01, 1)):
        cells[10, 3] = share * np.sqrt(threshold)
        offsets = cfar.targets([cells])[0, :, 2] - mapper.dopplers[10]
        assert (abs(offsets) < mapper.link.resolution[0] / 2).sum() == count


@pytest.mark.parametrize(
    ("burst", "options", "message"),
    [
        (4, {}, "Raise burst"),
        (32, {"false_alarm": 0}, "1e-30 to 0.5"),
        (32, {"method": "go"}, "os"),
        (32, {"training": 1}, "from 3 to 256"),
    ],
)
def test_mistakes_are_named(burst, options, message):
    with pytest.raises(InputError, match=message):
        Cfar(RangeDoppler(Link.paper(burst=burst)), **options)
