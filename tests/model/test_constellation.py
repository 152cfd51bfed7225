import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.special import erfc

from afdmkit._errors import InputError
from afdmkit.model import Constellation, complex_normal

NAMES = ["bpsk", "qpsk", "16qam", "64qam"]


def labels(alphabet):
    width = alphabet.bits_per_symbol
    return np.array([[int(bit) for bit in f"{number:0{width}b}"] for number in range(2**width)])


@pytest.mark.parametrize("name", NAMES)
def test_points_have_unit_power_and_gray_labels(name):
    alphabet = Constellation(name)
    points, bits = alphabet.points, labels(alphabet)
    assert_allclose([points.mean(), np.mean(abs(points) ** 2)], [0, 1], atol=1e-15)
    assert_allclose(np.mean(points**2), alphabet.real, atol=1e-15)
    assert_array_equal(alphabet.map(bits)[:, 0], points)
    distances = abs(points[:, None] - points)
    spacing = 2 if name == "bpsk" else np.sqrt(6 / (len(points) - 1))
    assert np.sum(distances < spacing - 1e-12) == len(points)
    first, second = np.nonzero(np.isclose(distances, spacing))
    assert set((bits[first] != bits[second]).sum(axis=1)) == {1}


def test_the_first_bits_pick_the_real_part():
    assert_allclose(Constellation("16qam").map([0, 1, 1, 0]) * np.sqrt(10), [1 - 3j])


@pytest.mark.parametrize("shape", [(3, 2, 60), (0, 12), (2, 0)])
@pytest.mark.parametrize("name", NAMES)
def test_demapping_undoes_mapping(name, shape):
    alphabet, bits = Constellation(name), np.random.default_rng(0).integers(2, size=shape)
    symbols = alphabet.map(bits) + 0.1 - 0.1j
    assert_array_equal(alphabet.demap(symbols), bits)
    assert_array_equal(alphabet.log_likelihood_ratios(symbols, 0.01) < 0, bits)


@pytest.mark.parametrize("name", NAMES)
def test_soft_bits_follow_bayes_rule(name):
    alphabet, rng = Constellation(name), np.random.default_rng(1)
    symbols, variance = complex_normal(rng, (30,)), rng.uniform(0.2, 2, 30)
    density = np.exp(-(abs(symbols[:, None] - alphabet.points) ** 2) / variance[:, None])
    expected = np.log((density @ (1 - labels(alphabet))) / (density @ labels(alphabet)))
    assert_allclose(alphabet.log_likelihood_ratios(symbols, variance), expected.ravel(), atol=1e-12)


def test_soft_bits_at_the_extremes():
    symbols, variance = np.array([0.5, 0.5, np.nan]), np.array([1e-9, np.inf, 1])
    ratios = Constellation("bpsk").log_likelihood_ratios(symbols, variance)
    assert_allclose(ratios, [2e9, 0, np.nan])


def test_the_16qam_error_rate_is_the_closed_form():
    alphabet, rng, noise = Constellation("16qam"), np.random.default_rng(2), 0.2
    bits = rng.integers(2, size=200_000)
    noisy = alphabet.map(bits) + np.sqrt(noise) * complex_normal(rng, (50_000,))
    expected = erfc(np.array([1, 3, 5]) / np.sqrt(10 * noise)) @ [3, 2, -1] / 8
    assert abs(np.mean(alphabet.demap(noisy) != bits) - expected) < 4 * np.sqrt(expected / 200_000)


@pytest.mark.parametrize(("name", "kurtosis"), [("qpsk", 1), ("16qam", 1.32), ("gaussian", 2)])
def test_draws_have_the_alphabets_moments(name, kurtosis):
    values = Constellation(name).draw(np.random.default_rng(3), (200, 500))
    moments = [np.mean(power) for power in (values, values**2, abs(values) ** 2, abs(values) ** 4)]
    assert_allclose(moments, [0, 0, 1, kurtosis], atol=0.015, rtol=0.02)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: Constellation("QPKS"), "Did you mean 'qpsk'"),
        (lambda: Constellation("gaussian").demap(np.ones(2)), "carry no bits"),
        (lambda: Constellation().map([0, 1, 0]), "groups of 2, got 3"),
        (lambda: Constellation().map([0, 2]), "integers 0 and 1"),
        (lambda: Constellation().map([0, -1]), "integers 0 and 1"),
        (lambda: Constellation().map([0, 0.5]), "integers 0 and 1"),
        (lambda: Constellation().log_likelihood_ratios(np.ones(2), 0), "variance above 0"),
    ],
)
def test_bad_input_is_refused(call, message):
    with pytest.raises(InputError, match=message):
        call()
