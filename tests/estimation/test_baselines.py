"""The threshold estimator, matching pursuit and the NMSE, against plain dense versions."""

from dataclasses import replace

import numpy as np
import pytest
from dense import Dense
from estimator_cases import found

from afdmkit import InputError
from afdmkit.channels import channel_matrix
from afdmkit.estimation import nmse, omp, threshold
from afdmkit.model import Afdm, Layout, Link, Ofdm, Otfs, complex_normal, embedded_guard

ON_BINS = np.array([[0.8, 0.5, 1, 2], [-0.3, 0.2, -1, 0], [0, 0.2, 0, 1]])


def embedded(waveform, k_nu=1):
    pilot = 30.0 * (np.arange(waveform.n) == 0)
    layout = Layout(pilot, ~embedded_guard(waveform, pilot != 0, 1, 2, k_nu))
    return Link(waveform, layout, noise_variance=0.01, l_max=2, k_nu=k_nu)


AFDM = embedded(Afdm.for_doppler(64, 1, 1))


@pytest.mark.parametrize("link", [AFDM, embedded(Otfs(64, 8)), embedded(Otfs(64, 16), k_nu=4)])
def test_a_threshold_keeps_the_samples_that_stand_out(link):
    _, received = link.simulate(ON_BINS, 40)
    estimates = threshold(received, link, 16, sigmas=1.5)
    pilot_region = (abs(link.echoes(np.arange(-2, 3)[:, None], np.arange(3))) > 1).any(axis=(0, 1))
    kept = np.where(pilot_region & (abs(received) > 0.15), received, 0)
    rebuilt = channel_matrix(estimates.targets, link) @ link.layout.pilot
    np.testing.assert_allclose(rebuilt, kept, atol=1e-8)
    np.testing.assert_allclose(estimates.targets[:, :3].mean(axis=0), ON_BINS, atol=0.01)


def test_noise_passes_the_threshold_as_often_as_it_should():
    noise = complex_normal(np.random.default_rng(0), (4000, 64), 0.01)
    assert found(threshold(noise, AFDM, 15, sigmas=2)).mean() == pytest.approx(
        15 * np.exp(-4), rel=0.1
    )


@pytest.mark.parametrize("window", [False, True])
def test_omp_is_the_textbook_algorithm(window):
    link = replace(AFDM, window=window)
    _, received = link.simulate([[0.8, 0.5, 0.3, 1.2], [0.3, 0, -0.7, 0.4]], 3)
    points = np.array([(k, lag) for k in range(-3, 4) for lag in range(-1, 6)]) / 2
    dense = Dense(link)
    atoms = np.array([dense.channel([[1, 0, *point]]) @ link.layout.pilot for point in points]).T
    estimates = omp(received, link, 4, oversampling=2).targets
    for frame, rows in zip(received[:, link.observed], estimates, strict=True):
        chosen, residual = [], frame
        for _ in range(4):
            chosen.append((abs(residual.conj() @ atoms) / np.linalg.norm(atoms, axis=0)).argmax())
            gains = np.linalg.lstsq(atoms[:, chosen], frame)[0]
            residual = frame - atoms[:, chosen] @ gains
        expected = np.column_stack([gains.real, gains.imag, points[chosen]])
        np.testing.assert_allclose(rows, expected, atol=1e-8)


def test_omp_stops_when_nothing_stands_out():
    link = replace(AFDM, window=True)
    _, received = link.simulate(ON_BINS[:2], 20)
    assert (found(omp(received, link, 6, false_alarm=1e-6)) == 2).all()


@pytest.mark.parametrize("waveform", [Afdm.for_doppler(32, 1, 1), Ofdm(15), Otfs(16, 4)])
@pytest.mark.parametrize("band", [{}, {"delay_model": "centered"}, {"rolloff": 0.4}])
def test_nmse_is_that_of_the_channel_matrices(waveform, band):
    link = Link(waveform, Layout.place(waveform.n, [1]), **band)
    rng = np.random.default_rng(0)
    truth, estimates = rng.normal(size=(2, 5, 3, 4)) * [1, 1, 8, 8]
    estimates[0], estimates[1, 1], estimates[2] = np.nan, np.nan, truth[2] + 1e-4
    true = channel_matrix(truth, link)
    error = channel_matrix(estimates, link) - true
    expected = (abs(error) ** 2).sum(axis=(1, 2)) / (abs(true) ** 2).sum(axis=(1, 2))
    np.testing.assert_allclose(nmse(estimates, truth, link), expected, rtol=1e-6)


@pytest.mark.parametrize(
    ("call", "words"),
    [
        (lambda y: threshold(y, replace(AFDM, noise_variance=None)), "noise variance"),
        (lambda y: threshold(y, AFDM, sigmas=np.nan), "sigmas"),
        (lambda y: omp(y, AFDM, oversampling=0.5), "from 1 to 64"),
        (lambda y: omp(y, replace(AFDM, l_max=60), oversampling=64), "Lower oversampling"),
        (lambda y: nmse(ON_BINS, ON_BINS, AFDM), "F, Q, C"),
    ],
)
def test_bad_requests_are_refused(call, words):
    with pytest.raises(InputError, match=words):
        call(np.ones(64))
