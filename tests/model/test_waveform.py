import numpy as np
import pytest
from numpy.testing import assert_allclose
from textbook import chirp, dft, transform, waveforms

from afdmkit._errors import InputError
from afdmkit.model import Afdm, Otfs, complex_normal
from afdmkit.model._waveform import whole_doppler

WAVEFORMS = waveforms(48) | {"odd": Afdm(37, 0.0371, -1.3)}


@pytest.mark.parametrize("name", WAVEFORMS)
def test_transforms_are_the_dense_unitary_matrix(name):
    waveform = WAVEFORMS[name]
    matrix = transform(waveform)
    frames = complex_normal(np.random.default_rng(0), (2, 3, waveform.n))
    frames.flags.writeable = False
    assert_allclose(matrix @ matrix.conj().T, np.eye(waveform.n), atol=1e-12)
    assert_allclose(waveform.from_time(frames), frames @ matrix.T, atol=1e-12)
    assert_allclose(waveform.to_time(frames), frames @ matrix.conj(), atol=1e-12)


@pytest.mark.parametrize("prefix", [0, 5, 37])
@pytest.mark.parametrize("name", WAVEFORMS)
def test_demodulation_undoes_modulation(name, prefix):
    waveform = WAVEFORMS[name]
    symbols = complex_normal(np.random.default_rng(prefix), (3, waveform.n))
    samples = waveform.modulate(symbols, prefix)
    assert samples.shape == (3, prefix + waveform.n)
    assert_allclose(waveform.demodulate(samples, prefix), symbols, atol=1e-12)


@pytest.mark.parametrize("name", ["afdm", "ocdm", "odd"])
def test_the_prefix_continues_the_chirps_to_negative_time(name):
    waveform = WAVEFORMS[name]
    n, time, index = waveform.n, np.arange(-9, waveform.n)[:, None], np.arange(waveform.n)
    turns = waveform.c1 * time**2 + waveform.c2 * index**2 + time * index / n
    chirps = np.exp(2j * np.pi * turns) / np.sqrt(n)
    assert_allclose(waveform.modulate(np.eye(n), 9), chirps.T, atol=1e-10)


def test_ofdm_is_the_fourier_transform():
    assert_allclose(Afdm(16, 0, 0).from_time(np.eye(16)), dft(16), atol=1e-14)


def test_an_otfs_symbol_is_a_rotating_pulse_train():
    samples = Otfs(24, 6).to_time(np.eye(24)[1 * 6 + 2])
    expected = np.zeros(24, complex)
    expected[2::6] = np.array([1, 1j, -1, -1j]) / 2
    assert_allclose(samples, expected, atol=1e-15)


def test_chirps_keep_their_digits_in_long_frames():
    n = 4096
    symbols = Afdm(n, 0, np.pi).from_time(np.eye(1, n)[0]) * np.sqrt(n)
    # Both parts of the split rate multiply every square without rounding.
    coarse, squares = float(np.float32(np.pi)), np.arange(n) ** 2
    assert_allclose(symbols, chirp(coarse, squares) * chirp(np.pi - coarse, squares), atol=1e-13)


@pytest.mark.parametrize(
    ("n", "spacing", "cyclic"),
    [(64, 5, True), (250, 11, True), (65, 5, False), (65, 4, True), (64, 5.001, False)],
)
def test_when_the_prefix_is_cyclic(n, spacing, cyclic):
    assert Afdm(n, spacing / (2 * n)).cyclic is cyclic


@pytest.mark.parametrize(("k_max", "bins"), [(0, 0), (0.001, 1), (1.0007, 1), (1.02, 2), (2.5, 3)])
def test_doppler_rounds_up_unless_nearly_whole(k_max, bins):
    assert whole_doppler(k_max) == bins
    assert Afdm.for_doppler(64, k_max, 2).c1 == (2 * (bins + 2) + 1) / 128


def test_overlap_warnings():
    afdm = Afdm.for_doppler(256, 1, 4)
    assert afdm.overlap_warning(1, 22, 4) is None
    assert "span 264 subcarriers" in afdm.overlap_warning(1, 23, 4)
    assert f"Raise c1 to {13 / 512:.10g}" in afdm.overlap_warning(2, 10, 4)
    assert Afdm(256, 0).overlap_warning(1, 0, 4) is None
    assert Otfs(256, 16).overlap_warning(7, 15, 4) is None
    assert "16 delay by 16 Doppler" in Otfs(256, 16).overlap_warning(8, 15, 4)
    assert "Change delay_bins" in Otfs(256, 16).overlap_warning(1, 16, 4)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: Afdm(1, 0), "n must be from 2 to 65536"),
        (lambda: Otfs(65538, 2), "n must be from 2 to 65536"),
        (lambda: Afdm.for_doppler(0, 1, 4), "n must be from 2"),
        (lambda: Afdm.for_doppler(16, np.nan, 4), "k_max must be finite"),
        (lambda: Afdm(16, np.nan), "c1 and c2 must be finite"),
        (lambda: Afdm(16, 0, np.inf), "c1 and c2 must be finite"),
        (lambda: Otfs(16, 5), "must divide n = 16"),
        (lambda: Otfs(16, 0), "must divide n = 16"),
        (lambda: Afdm(16, 0).modulate(np.ones(15)), "frames of 16 symbols"),
        (lambda: Afdm(16, 0).modulate(np.ones(16), 17), "prefix must be from 0 to n = 16"),
        (lambda: Afdm(16, 0).demodulate(np.ones(16), 2), "frames of 18 samples"),
        (lambda: Afdm(15, 0.1).require_cyclic("this"), "this needs .* N = 15 and c1 = 0.1"),
    ],
)
def test_bad_input_is_refused(call, message):
    with pytest.raises(InputError, match=message):
        call()
