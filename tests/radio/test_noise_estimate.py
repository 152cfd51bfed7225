"""The manual's table of how much the receiver takes for noise that is not."""

from dataclasses import replace

import numpy as np
import pytest
from radio_recordings import record, synchronise
from scipy import signal

from afdmkit.model import Link, complex_normal

SIGNALS = {
    "QPSK": {},
    "16-QAM": {"constellation": "16qam"},
    "20 ppm": {"ppm": 20},
    "filtered": {"cutoff": 0.9},
}


def estimate_over_truth(snr_db, seed, constellation="qpsk", ppm=0, cutoff=None):
    link = Link.paper(snr_db=snr_db, constellation=constellation, delay_model="centered")
    echoes = record(replace(link, noise_variance=0), 10, 100, ppm=ppm, seed=seed)
    if cutoff:
        echoes = np.convolve(echoes, signal.firwin(33, cutoff), "same")
    noise = np.sqrt(link.noise_variance) * complex_normal(np.random.default_rng(seed), echoes.shape)
    return np.median(synchronise(echoes + noise, link, 10).noise_variance) / link.noise_variance


@pytest.mark.slow
@pytest.mark.parametrize("name", SIGNALS)
def test_the_estimate_is_right_at_a_low_snr_and_never_far_too_low(name):
    ratios = [
        np.median([estimate_over_truth(snr_db, seed, **SIGNALS[name]) for seed in range(5)])
        for snr_db in (0, 10, 20, 30)
    ]
    print(name, np.round(ratios, 1))
    assert ratios[0] == pytest.approx(1, abs=0.15)
    assert min(ratios) > 0.85
    if name == "QPSK":
        assert max(ratios) < 1.1
