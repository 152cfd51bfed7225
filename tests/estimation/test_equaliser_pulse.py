"""With a pulse, the equaliser is still the dense LMMSE equaliser, whichever factor it uses."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from textbook import symbol_channel

from afdmkit.estimation import _equaliser_factors, equalise
from afdmkit.model import Link


@pytest.mark.parametrize("rolloff", [0.3, 1])
@pytest.mark.parametrize(
    ("delays", "guard", "largest_dense"),
    [((0.5, 3.3), 0, 1024), ((0, 3), 0, 1024), ((0.5, 3.3), 60, 1024), ((0.5, 3.3), 0, 16)],
    ids=["dense", "whole delays", "few data", "banded in frequency"],
)
def test_the_symbols_are_the_dense_ones(monkeypatch, rolloff, delays, guard, largest_dense):
    monkeypatch.setattr(_equaliser_factors, "MAX_DENSE", largest_dense)
    link = Link.paper(n=384, guard=guard, rolloff=rolloff)
    targets = [[0.8, 0.2, 0.3, delays[0]], [-0.1, 0.4, -0.6, delays[1]]]
    received = link.simulate(targets, 1)[1]
    channel = symbol_channel(targets, link.waveform, rolloff=rolloff)
    leak = channel[:, link.layout.data]
    inverse = np.linalg.inv(leak.conj().T @ leak + link.noise_variance * np.eye(leak.shape[1]))
    lmmse = inverse @ leak.conj().T @ (received[0] - channel @ link.layout.pilot)
    unbiased = lmmse / (1 - link.noise_variance * inverse.diagonal().real)
    # Past the largest dense factor, the variances, and so the symbols' gains, are approximate.
    tolerance = 1e-7 if largest_dense > link.n else 2e-2
    assert_allclose(equalise(received, targets, link).symbols[0], unbiased, rtol=tolerance)
