"""The pulse against its time-domain form, and against an oversampled radio link."""

from dataclasses import replace

import numpy as np
import pytest
from numpy.testing import assert_allclose
from textbook import pulse_taps, symbol_channel, waveforms

from afdmkit import InputError
from afdmkit.bounds import ambiguity
from afdmkit.estimation import joint
from afdmkit.model import Afdm, Link, complex_normal, propagate, random_targets
from afdmkit.model._echoes import Echoes, energies
from afdmkit.model._ramps import Band

OVERSAMPLING = 8


def radio_link(stream, target, rolloff, n):
    """Shape a long stream, delay and shift it, filter it again, and keep one sample per chip."""
    pulses = np.zeros(OVERSAMPLING * len(stream), complex)
    pulses[::OVERSAMPLING] = OVERSAMPLING * stream
    frequency = np.fft.fftfreq(len(pulses), 1 / OVERSAMPLING)
    root = np.cos(np.pi / 2 * np.clip((abs(frequency) - 0.5) / rolloff + 0.5, 0, 1))
    real, imaginary, doppler, delay = target
    echo = np.fft.ifft(np.fft.fft(pulses) * root * np.exp(-2j * np.pi * frequency * delay))
    echo *= np.exp(-2j * np.pi * doppler * np.arange(len(echo)) / (OVERSAMPLING * n))
    return complex(real, imaginary) * np.fft.ifft(np.fft.fft(echo) * root)[::OVERSAMPLING]


def model_error_db(link, doppler, delay, prefix=10, frames=200):
    """What the model leaves of a stream of frames through `radio_link`, relative to the echo."""
    sent = link.waveform.modulate(link.simulate([[1, 0, 0, 0]], frames)[0], prefix)
    heard = radio_link(sent.ravel(), [1, 0, doppler, delay], link.rolloff, link.n)
    starts = prefix + sent.shape[1] * np.arange(frames)[:, None]
    heard = heard.reshape(sent.shape) * np.exp(2j * np.pi * doppler * starts / link.n)
    model = propagate(sent, [[1, 0, doppler, delay]], link.waveform, rolloff=link.rolloff)
    inner = np.s_[1:-1, prefix:]
    return 10 * np.log10(energies((heard - model)[inner]).sum() / energies(heard[inner]).sum())


@pytest.mark.parametrize("rolloff", [0.2, 0.55, 1])
@pytest.mark.parametrize("n", [2, 17, 36])
def test_the_response_and_its_derivatives_are_those_of_the_sampled_pulse(n, rolloff):
    band = Band(n, "centered", rolloff)
    for delay in (-0.3, 0, 1, 1.5, 4.81):
        expected = [np.fft.fft(pulse_taps(delay, n, rolloff, order)) for order in range(3)]
        assert_allclose(band.derivatives(delay, 3), expected, atol=2e-6)
        assert_allclose(band.response(delay), expected[0], atol=2e-7)


@pytest.mark.parametrize(
    "band", [Band(15, "one_sided"), Band(16, "centered"), Band(16, "centered", 0.4)]
)
def test_correlating_by_fft_is_correlating_with_each_response(band):
    products, steps = complex_normal(np.random.default_rng(0), (band.n,)), np.arange(-9, 9)
    expected = band.response(steps / 4).conj() @ products / band.n
    assert_allclose(band.correlate(products, 4)[steps], expected, atol=1e-13)


def test_an_echos_energy_and_its_derivatives_follow_the_fractional_delay():
    link, rng, step = Link.paper(n=64, rolloff=0.6), np.random.default_rng(0), 1e-4
    echoes, points = Echoes.of(complex_normal(rng, (5, 64)), link), rng.uniform(0, 3, (5, 1, 2))
    below, here, above = (
        np.log(energies(echoes.at(points + np.array([0, offset])))[:, 0] / echoes.energy) / 2
        for offset in (-step, 0, step)
    )
    expected = here, (above - below) / (2 * step), (above - 2 * here + below) / step**2
    assert_allclose(echoes.log_norm(points[:, 0, 1]), expected, atol=1e-6)


@pytest.mark.parametrize("name", waveforms(40))
def test_the_chain_is_the_dense_channel(name):
    waveform, rng = waveforms(40)[name], np.random.default_rng(0)
    scene = random_targets(rng, 1, k_max=3, delays="fractional")[0]
    scene[0, 3] = 4
    sent = complex_normal(rng, (2, 40))
    echoes = propagate(waveform.modulate(sent, 10), scene, waveform, rolloff=0.33)
    expected = sent @ symbol_channel(scene, waveform, rolloff=0.33).T
    assert_allclose(waveform.demodulate(echoes, 10), expected, atol=1e-9)


def test_echoes_and_the_ambiguity_function_are_the_dense_ones():
    link, places = Link.paper(n=64, k_nu=1, rolloff=0.33), [(0.3, 2.4), (-0.7, 5.9)]
    first, second = (
        symbol_channel([[1, 0, *place]], link.waveform, rolloff=0.33) @ link.layout.pilot
        for place in places
    )
    assert_allclose(link.echoes(*places[0]), first, atol=1e-7)
    assert ambiguity(link, *places[0], *places[1]) == pytest.approx(np.vdot(first, second))


@pytest.mark.parametrize(
    ("doppler", "delay", "error_db"), [(0, 5.5, -59), (1, 5.5, -40), (0, 0.5, -37), (0, 9.5, -32)]
)
def test_the_model_is_close_to_an_oversampled_link(doppler, delay, error_db):
    """These are the figures in docs/model.md."""
    measured = model_error_db(Link.paper(rolloff=0.25), doppler, delay)
    assert measured == pytest.approx(error_db, abs=1)


def test_a_fractional_delay_on_an_oversampled_link_makes_no_ghost():
    link = Link.paper(rolloff=0.25)
    sent = link.waveform.modulate(link.simulate([[1, 0, 0, 0]], 30)[0], 10)
    heard = radio_link(sent.ravel(), [0.8, 0, 0.25, 2.25], 0.25, link.n).reshape(sent.shape)
    received = link.waveform.demodulate(heard, 10)
    targets = joint(received, link, 3, false_alarm=1e-3).targets
    assert np.isnan(targets[:, 1:]).all()
    assert_allclose(np.median(targets[:, 0, 2:], axis=0), [0.25, 2.25], atol=0.01)
    unaware = joint(received, replace(link, rolloff=0), 3, false_alarm=1e-3).targets
    assert np.isfinite(unaware[:, 1, 0]).mean() > 0.5


def test_a_pulse_makes_the_spectrum_centered():
    assert Link.paper(rolloff=0.25).delay_model == "centered"
    assert Link.paper(rolloff=0).delay_model == "one_sided"


@pytest.mark.parametrize("rolloff", [-0.1, 1.01, 25, np.nan, "0.25", None])
def test_a_bad_rolloff_is_refused(rolloff):
    with pytest.raises(InputError, match=r"rolloff must be from 0 \(no pulse\) to 1"):
        Link.paper(rolloff=rolloff)
    with pytest.raises(InputError, match="rolloff must be"):
        propagate(np.ones((1, 20)), [[1, 0, 0, 1]], Afdm(16, 0), rolloff=rolloff)
