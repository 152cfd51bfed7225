"""Why `ml` misses the CRB at high SNR: each frame's data carries its own amount of information."""

import numpy as np
import pytest

from afdmkit import bounds, estimation
from afdmkit.model import Link, propagate

TARGET = np.array([[0.8, 0.5, 0.3, 4]])


def information(sent, link):
    """Each frame's Fisher matrix (F, 4, 4), from how a wrong target would spread that frame.

    Undoing the true channel leaves noise alone on the pilots' subcarriers, and data on the others.
    """
    waveform = link.waveform

    def received(symbols, targets):
        return waveform.demodulate(propagate(waveform.modulate(symbols, 10), targets, waveform), 10)

    gain = np.hypot(*TARGET[0, :2])
    undo = received(np.eye(link.n), TARGET).conj().T / gain
    steps = 1e-6 * np.eye(4)
    slopes = [
        (received(sent, TARGET + d) - received(sent, TARGET - d)) @ undo / 2e-6 for d in steps
    ]
    slopes = np.stack(slopes, axis=1)
    variances = link.noise_variance + gain**2 * link.layout.data
    return 2 * ((slopes.conj() / variances) @ slopes.mT).real


@pytest.mark.parametrize(
    ("pilots", "frames", "excess"),
    [
        (3, 600, 2.5),
        *(
            pytest.param(pilots, 8000, excess, marks=pytest.mark.slow)
            for pilots, excess in ((3, 2.5), (8, 1.25), (16, 1.05))
        ),
    ],
)
def test_ml_reaches_each_frames_own_bound_whose_mean_is_above_the_crb(pilots, frames, excess):
    link = Link.paper(pilot_length=pilots, snr_db=40, constellation="gaussian")
    sent, received = link.simulate(TARGET, frames)
    errors = ((estimation.ml(received, link, 1).targets - TARGET) ** 2).sum(axis=(1, 2))
    matrices, crb = information(sent, link), bounds.crb(TARGET, link).matrix.trace()
    own = np.linalg.inv(matrices).trace(axis1=1, axis2=2)
    quarters = np.argsort(own).reshape(4, -1)
    print(errors.mean() / crb, own.mean() / crb, errors[quarters].mean(axis=1) / crb)
    assert np.linalg.inv(matrices.mean(axis=0)).trace() == pytest.approx(crb, rel=0.06)
    assert own.mean() / crb == pytest.approx(excess, rel=0.1)
    scatter = 8 / np.sqrt(frames)
    np.testing.assert_allclose(errors[quarters].mean(axis=1), own[quarters].mean(axis=1), scatter)
