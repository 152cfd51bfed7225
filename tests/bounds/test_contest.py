"""The chances of noisy peaks against draws, and the thinning of outcomes."""

import numpy as np
import pytest
from bounds_cases import SMALL_LINKS, small_scene
from scipy import special, stats

from afdmkit.bounds import true_moments
from afdmkit.bounds._branches import Branches, SearchTree, thinned
from afdmkit.bounds._contest import Contest
from afdmkit.model import complex_normal


def chances(heights, variances, covariances, free):
    arrays = np.array(
        [heights, variances, covariances, 0 * np.array(heights), np.ones(len(heights))]
    )
    return Contest(*arrays[:2].real, arrays[2], *arrays[3:].real, free).win_probabilities()


@pytest.mark.parametrize("snr", [0.5, 4, 20, 60])
@pytest.mark.parametrize("sidelobe", [0, 0.3, 0.72, 0.95])
def test_a_sidelobe_in_white_noise_wins_as_the_marcum_formula_says(snr, sidelobe):
    a, b = np.sqrt(snr / 2 * (1 + np.array([-1, 1]) * np.sqrt(1 - sidelobe**2)))
    marcum = stats.ncx2.sf(b**2, 2, a**2 + 1e-12)
    expected = marcum - np.exp(-((a - b) ** 2) / 2) * special.i0e(a * b) / 2
    found = chances(np.sqrt(snr) * np.array([1, sidelobe]), [1, 1], [1, sidelobe], 2)
    assert found[1] == pytest.approx(expected, rel=0.1)
    assert found.sum() == pytest.approx(1)


@pytest.mark.parametrize("seed", range(4))
def test_peaks_that_move_in_unequal_noise(seed):
    rng = np.random.default_rng(seed)
    mixing, heights = complex_normal(rng, (2, 2)), np.array([2.5, 1.5])
    peaks = complex_normal(rng, (100_000, 2, 2)) @ mixing.T
    peaks[:, 0] += heights
    covariance = mixing @ mixing.conj().T
    found = chances(heights, covariance.diagonal(), covariance[:, 0], 4)
    assert found[1] == pytest.approx((abs(peaks) ** 2).sum(axis=1).argmax(axis=1).mean(), rel=0.06)


@pytest.mark.parametrize("name", ["afdm", "bpsk"])
@pytest.mark.parametrize("delays", [[1.3, 3.8], [0, 4]])
def test_the_noise_of_peaks_has_the_true_covariance(name, delays):
    link, scene = SMALL_LINKS[name], small_scene(0)
    scene[:, 3] = delays
    filters = complex_normal(np.random.default_rng(0), (3, link.n))
    start = Branches(np.zeros(1, int), np.ones(1), np.empty((1, 0, 4)), np.zeros((1, link.n)))
    search = SearchTree(scene[None], link, link.noise_variance, "joint", "none")
    variances, covariances, _ = search._noise(start, slice(1), link.waveform.to_time(filters)[None])
    expected = filters.conj() @ true_moments(scene, link).covariance @ filters.T
    np.testing.assert_allclose(variances[0], expected.diagonal().real)
    np.testing.assert_allclose(covariances[0], expected[:, 0])


def test_peaks_of_noise_alone_are_equally_likely():
    found = chances(np.zeros(30), np.ones(30), np.eye(30)[0], 4)
    np.testing.assert_allclose(found, 1 / 30, rtol=0.02)


def test_an_exact_alias_is_an_even_contest():
    np.testing.assert_allclose(chances([9, 9], [1, 1], [1, 1], 4), 0.5, atol=0.01)


@pytest.mark.parametrize("seed", range(20))
def test_thinning_keeps_the_likely_outcomes_and_the_total(seed):
    rng = np.random.default_rng(seed)
    probability = special.softmax(rng.normal(0, seed / 4, 60))
    numbers, weights = thinned(probability, 6)
    assert len(set(numbers)) == 6 and weights.sum() == pytest.approx(1)
    sizes = np.sqrt(probability)
    for likely in np.flatnonzero(sizes > sizes.sum() / 6):
        assert weights[numbers == likely] == pytest.approx([probability[likely]], rel=1e-4)
