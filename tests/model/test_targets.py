import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats

from afdmkit._errors import InputError
from afdmkit.model import bin_sizes, random_targets, weakest_path
from afdmkit.model._targets import as_targets, gains, pack_targets


def draw(scenes=2000, count=3, **options):
    return random_targets(np.random.default_rng(0), scenes, count, **options)


def test_gains_dopplers_and_fractional_delays_have_their_distributions():
    rows = draw(count=4, k_max=2, l_max=7.5, delays="fractional").reshape(-1, 4)
    laws = [stats.norm(0, 8**-0.5)] * 2 + [stats.uniform(-2, 4), stats.uniform(0, 7.5)]
    for column, law in zip(rows.T, laws, strict=True):
        assert stats.kstest(column, law.cdf).pvalue > 1e-3
    assert_allclose(np.corrcoef(rows.T), np.eye(4), atol=4 / np.sqrt(len(rows)))


@pytest.mark.parametrize(("delays", "repeats"), [("distinct", 0), ("whole", 1 - 5 * 4 / 6**2)])
def test_whole_delays_are_uniform_and_repeat_only_if_allowed(delays, repeats):
    drawn = draw(l_max=5.9, delays=delays)[..., 3]
    values, counts = np.unique(drawn[:, 0], return_counts=True)
    assert_array_equal(values, range(6))
    assert stats.chisquare(counts).pvalue > 1e-3
    assert np.mean([len(set(scene)) < 3 for scene in drawn]) == pytest.approx(repeats, rel=0.1)


def test_rows_pack_and_unpack():
    rows = draw(5)
    assert_array_equal(pack_targets(gains(rows), rows[..., 2], rows[..., 3]), rows)
    assert as_targets([[1, 2, 3, 4]]).dtype == float


def test_the_weakest_path_is_a_ratio_of_powers():
    scenes = np.array([[[3, 4, 0, 0], [0, -1, 0, 1]], np.zeros((2, 4))])
    assert_allclose(weakest_path(scenes), [1 / 25, np.nan])


def test_bin_sizes_follow_the_radar_equations():
    n, rate, carrier, light = 256, 3.84e6, 24e9, 299_792_458
    velocity, distance = bin_sizes(n, rate, carrier)
    assert 2 * velocity * carrier / light == pytest.approx(rate / n)
    assert 2 * distance / light == pytest.approx(1 / rate)
    assert bin_sizes(n, rate, carrier, bistatic=True) == (2 * velocity, 2 * distance)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: as_targets([[1, 0, 0, 0], [1]]), "differ in length"),
        (lambda: as_targets([1, 0, 0, 0]), r"shape \(4,\)"),
        (lambda: as_targets([[1, 0, 0]]), r"shape \(1, 3\)"),
        (lambda: as_targets([[1j, 0, 0, 0]]), "got complex128"),
        (lambda: as_targets(np.ones((0, 4))), "1 to 64 targets, not 0"),
        (lambda: as_targets(np.ones((65, 4))), "1 to 64 targets, not 65"),
        (lambda: draw(count=0), "1 to 64 targets, not 0"),
        (lambda: draw(-1), "scenes must be finite and at least 0"),
        (lambda: draw(k_max=np.nan), "k_max must be finite"),
        (lambda: draw(l_max=-1), "l_max must be finite"),
        (lambda: draw(l_max=1), "3 targets cannot have distinct whole delays"),
        (lambda: draw(delays="real"), "distinct, whole or fractional"),
        (lambda: bin_sizes(256, 1e6, 0), "finite and above 0"),
    ],
)
def test_bad_input_is_refused(call, message):
    with pytest.raises(InputError, match=message):
        call()
