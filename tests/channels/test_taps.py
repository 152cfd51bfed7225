import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats
from scipy.special import j0

from afdmkit import InputError
from afdmkit.channels import Taps

GRID = {"n": 256, "sample_rate": 3.84e6}
SPACING_HZ = 15e3
# Paths, and the RMS and longest delay in ns, with the TDL profiles scaled to 300 ns.
STANDARD = {
    "epa": (7, 43, 410),
    "eva": (9, 357, 2510),
    "etu": (9, 991, 5000),
    "tdl_a": (23, 300, 9.6586 * 300),
    "tdl_b": (23, 300, 4.7834 * 300),
    "tdl_c": (24, 300, 8.6523 * 300),
    "tdl_d": (14, 0.9937 * 300, 12.525 * 300),
    "tdl_e": (15, 300, 20.6519 * 300),
}


def draw(taps, scenes, **options):
    rows = taps.draw(np.random.default_rng(1), scenes, **GRID, **options)
    gains = rows[..., 0] + 1j * rows[..., 1]
    return gains, -rows[..., 2] * SPACING_HZ, rows[..., 3] / GRID["sample_rate"] * 1e9


@pytest.mark.parametrize("name", STANDARD)
def test_drawn_channels_have_unit_power_and_the_standard_delay_spread(name):
    paths, spread, longest = STANDARD[name]
    taps = Taps.standard(name, 300)
    gains, _, delays = draw(taps, 20_000)
    power = abs(gains) ** 2
    mean = np.average(delays, weights=power)
    assert gains.shape[1] == paths
    assert power.sum(axis=1).mean() == pytest.approx(1, abs=0.02)
    assert delays.max() == pytest.approx(longest)
    assert taps.delay_spread_ns == pytest.approx(spread, abs=0.5)
    assert np.average((delays - mean) ** 2, weights=power) ** 0.5 == pytest.approx(spread, rel=0.01)


@pytest.mark.parametrize("spectrum", ["jakes", "uniform"])
@pytest.mark.parametrize("name", STANDARD)
def test_the_correlation_in_time_is_that_of_the_doppler_spectrum(name, spectrum):
    """Jakes gives a Bessel function and uniform a sinc; a line of sight adds a tone."""
    taps, largest = Taps.standard(name), 900
    gains, hertz, _ = draw(taps, 6000, max_doppler_hz=largest, spectrum=spectrum)
    turns = np.array([0.1, 0.3, 0.6, 1.1])
    phases = np.exp(2j * np.pi * hertz[..., None] * turns / largest)
    measured = np.einsum("sp,spt->t", abs(gains) ** 2, phases) / np.sum(abs(gains) ** 2)
    rice = {"tdl_d": 10**0.898, "tdl_e": 10**0.927}.get(name, 0)
    scattered = j0(2 * np.pi * turns) if spectrum == "jakes" else np.sinc(2 * turns)
    expected = (scattered + rice * np.exp(2j * np.pi * 0.7 * turns)) / (1 + rice)
    assert_allclose(measured, expected, atol=0.025)
    law = stats.arcsine(-1, 2) if spectrum == "jakes" else stats.uniform(-1, 2)
    assert stats.kstest(hertz[:, -1] / largest, law.cdf).pvalue > 1e-3


def test_rays_make_one_tap_fade_within_a_scene():
    gains, hertz, delays = draw(Taps([100], [0]), 8000, max_doppler_hz=100, rays=16)
    first, later = gains.sum(axis=1), (gains * np.exp(2j * np.pi * hertz * 0.0038)).sum(axis=1)
    assert_allclose(delays, 100)
    assert stats.kstest(abs(later) ** 2, stats.expon.cdf).pvalue > 1e-3
    assert abs(np.corrcoef(abs(first), abs(later))[0, 1]) < 0.1


def test_given_dopplers_and_whole_delays_are_kept():
    taps = Taps(np.arange(4) / 3.84e-3, [0] * 4, dopplers_hz=[0, 15e3, -30e3, np.nan])
    rows = taps.draw(np.random.default_rng(0), 50, **GRID, max_doppler_hz=1500)
    assert_array_equal(rows[0, :, 3], [0, 1, 2, 3])
    assert_allclose(rows[:, :3, 2], [[0, -1, 2]] * 50)
    assert 0.09 < abs(rows[:, 3, 2]).max() <= 0.1
    assert taps.extent(**GRID, max_doppler_hz=1500) == (2, 3)


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: Taps([0, 1], [0]), "one for each tap"),
        (lambda: Taps([], []), "1 to 64 taps"),
        (lambda: Taps([-1], [0]), "delays of at least 0"),
        (lambda: Taps([0], [np.nan]), "finite"),
        (lambda: Taps([0], [0], line_of_sight=13.3), "1 for a steady tap"),
        (lambda: Taps.standard("tdl_f"), "unknown profile"),
        (lambda: Taps.standard("tdl_a", -1), "delay_spread_ns"),
        (lambda: draw(Taps.standard("tdl_d"), 1, rays=5), "takes up to 4"),
        (lambda: draw(Taps([0], [0]), 1, rays=0), "at least 1"),
        (lambda: draw(Taps([0], [0]), 1, spectrum="flat"), "unknown Doppler spectrum"),
        (lambda: draw(Taps([0], [0]), 1, max_doppler_hz=-1), "max_doppler_hz"),
    ],
)
def test_bad_input_is_refused(make, message):
    with pytest.raises(InputError, match=message):
        make()
