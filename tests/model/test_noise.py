import numpy as np
import pytest
from scipy import stats

from afdmkit.model import complex_normal

NOISE = complex_normal(np.random.default_rng(0), (500, 800))


@pytest.mark.parametrize("angle", [0, 0.3, np.pi / 2])
def test_every_projection_is_gaussian(angle):
    projection = (NOISE * np.exp(1j * angle)).real.ravel()
    assert stats.kstest(projection, "norm", (0, np.sqrt(0.5))).pvalue > 0.01


def test_it_is_circular_and_white():
    values, error = NOISE.ravel(), 4 / np.sqrt(NOISE.size)
    phases = values / np.abs(values)
    assert all(abs(np.mean(phases**order)) < error for order in (1, 2, 3, 4, 256, 2048))
    for lag in (1, 2, 3, 4, 800):
        assert abs(np.mean(values[lag:] * values[:-lag].conj())) < error
        assert abs(np.mean(values[lag:] * values[:-lag])) < error
    assert abs(np.mean(phases * np.abs(values) ** 2)) < 2 * error


@pytest.mark.parametrize("shape", [(0,), (3, 0), (1,), (2, 3, 5)])
def test_any_shape_and_any_generator(shape):
    assert complex_normal(np.random.Generator(np.random.MT19937(0)), shape).shape == shape
