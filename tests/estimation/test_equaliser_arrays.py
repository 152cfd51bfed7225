"""The equaliser over bursts and arrays."""

import numpy as np
import pytest
from radar_cases import SHAPES, DenseRadar, small_scene

import afdmkit
from afdmkit import InputError
from afdmkit.estimation import equalise


@pytest.mark.parametrize("name", ["afdm", "pulse", "bpsk"])
@pytest.mark.parametrize(("antennas", "burst"), SHAPES)
def test_it_is_the_dense_lmmse_estimate(name, antennas, burst):
    targets, link = small_scene(name, antennas, burst)
    received, dense = link.simulate(targets, burst)[1], DenseRadar(link)
    leak = dense.leak(targets)
    weights = leak.T @ np.linalg.inv(dense.covariance(targets))
    data = np.concatenate([received.ravel().real, received.ravel().imag]) - dense.mean(targets)
    gains = np.diag(weights @ leak)
    parts = weights @ data / gains
    symbols = parts if name == "bpsk" else [1, 1j] @ parts.reshape(2, -1) / np.sqrt(2)
    variances = (1 / gains - 1)[: len(symbols)] * (2 if name == "bpsk" else 1)
    for given in (targets, targets[None], targets[None].repeat(burst, axis=0)):
        found = equalise(received, given, link)
        assert np.allclose(found.symbols.ravel(), symbols)
        assert np.allclose(found.noise_variance.ravel(), variances)


def ber(tmp_path, source, detector="lmmse", **settings):
    (tmp_path / "data.toml").write_text(f"""
        extends = "radar"
        connect = [
            "demodulator -> detector -> demapper -> ber",
            "{source} -> detector.targets",
            "bits -> ber.sent",
        ]
        [blocks]
        detector = {{ type = "{detector}" }}
        demapper = {{ type = "demapper" }}
        ber = {{ type = "ber" }}
        [metrics]
        ber = "ber"
    """)
    small = {"n": 32, "l_max": 3, "k_nu": 1, "pilot_length": 1, "scenes": 1, "frames": 64}
    small |= {"bounds": "off", "burst": 4, "targets": [[1, 0, 0.4, 2, 30]], "snr_db": 0}
    with afdmkit.run(tmp_path / "data.toml", small | settings, workers=1) as capture:
        return capture.metric("ber").item()


@pytest.mark.parametrize("source", ["repeat", "estimator"])
def test_four_antennas_gain_six_decibels(tmp_path, source):
    # QPSK has a BER of Q(sqrt(SNR)).
    assert ber(tmp_path, source, antennas=1) == pytest.approx(0.159, abs=0.02)
    assert ber(tmp_path, source, antennas=4) == pytest.approx(0.0228, abs=0.008)


def test_other_detectors_take_bursts_and_refuse_arrays(tmp_path):
    assert ber(tmp_path, "repeat", "mrc", antennas=1, snr_db=20) == 0
    with pytest.raises(InputError, match="mrc needs antennas = 1"):
        ber(tmp_path, "repeat", "mrc")
