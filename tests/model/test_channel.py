import numpy as np
import pytest
from numpy.testing import assert_allclose
from textbook import symbol_channel, time_channel, waveforms

from afdmkit._errors import InputError
from afdmkit.model import Afdm, complex_normal, propagate, random_targets
from afdmkit.model._channel import CyclicChannel
from afdmkit.model._ramps import Band

MODELS = ["one_sided", "centered"]


@pytest.mark.parametrize("delay_model", MODELS)
@pytest.mark.parametrize("delays", ["whole", "fractional"])
@pytest.mark.parametrize("name", waveforms(40))
def test_the_chain_is_the_dense_channel(name, delays, delay_model):
    waveform, rng = waveforms(40)[name], np.random.default_rng(0)
    scenes = random_targets(rng, 3, k_max=3, delays=delays)[[0, 0, 1, 2, 2]]
    sent = complex_normal(rng, (5, 40))
    echoes = propagate(waveform.modulate(sent, 10), scenes, waveform, delay_model)
    expected = [
        symbol_channel(scene, waveform, delay_model) @ frame
        for scene, frame in zip(scenes, sent, strict=True)
    ]
    assert_allclose(waveform.demodulate(echoes, 10), expected, atol=1e-12)


def test_whole_delays_are_exact_with_a_chirp_periodic_prefix():
    waveform, rng = Afdm(37, 0.0371), np.random.default_rng(1)
    targets, sent = random_targets(rng, 1)[0], complex_normal(rng, (2, 37))
    received = waveform.demodulate(propagate(waveform.modulate(sent, 10), targets, waveform), 10)
    assert_allclose(received, sent @ symbol_channel(targets, waveform).T, atol=1e-12)


def test_a_whole_bin_path_shifts_afdm_symbols_by_its_doppler_and_delay():
    waveform, doppler, delay = Afdm.for_doppler(64, 1, 1), -1, 3
    echo = propagate(waveform.modulate(np.eye(64)[[30]], 3), [[1, 0, doppler, delay]], waveform)
    assert_allclose(abs(waveform.demodulate(echo, 3)[0]), np.eye(64)[30 + 1 - 5 * 3], atol=1e-12)


def test_time_starts_after_the_prefix_and_nothing_arrives_early():
    echo = propagate(np.ones((1, 11)), [[0, 2, 0.3, 2]], Afdm(8, 0))[0]
    time = np.arange(-3, 8)
    assert_allclose(echo, (time >= -1) * 2j * np.exp(-2j * np.pi * 0.3 * time / 8))


@pytest.mark.parametrize(("delay_model", "frequency"), [("one_sided", 13), ("centered", -3)])
def test_a_fractional_delay_delays_a_tone_at_the_models_frequency(delay_model, frequency):
    time = np.arange(-4, 16)
    tone, delayed = (np.exp(2j * np.pi * frequency * (time - lag) / 16) for lag in (0, 1.4))
    assert_allclose(propagate([tone], [[1, 0, 0, 1.4]], Afdm(16, 0), delay_model)[0], delayed)


@pytest.mark.parametrize("delay_model", MODELS)
@pytest.mark.parametrize("n", [2, 17, 36, 50])
def test_the_cyclic_channel_and_its_adjoint_are_the_dense_ones(n, delay_model):
    rng = np.random.default_rng(n)
    scenes, frames = rng.uniform(-5, 5, (3, 4, 4)), complex_normal(rng, (3, n))
    channel = CyclicChannel(scenes, Band(n, delay_model))
    dense = np.array([time_channel(scene, Afdm(n, 0), delay_model) for scene in scenes])
    assert_allclose(channel.apply(frames), np.einsum("fij,fj->fi", dense, frames), atol=1e-11)
    matched = np.einsum("fji,fj->fi", dense.conj(), frames)
    assert_allclose(channel.adjoint(frames), matched, atol=1e-11)


def test_no_frames_give_no_echoes():
    assert propagate(np.zeros((0, 20)), [[1, 0, 0, 1.5]], Afdm(16, 0)).shape == (0, 20)


@pytest.mark.parametrize(
    ("shape", "targets", "c1", "delay_model", "message"),
    [
        ((20,), [[1, 0, 0, 0]], 0, "centered", r"shape \(F, prefix \+ 16\)"),
        ((2, 15), [[1, 0, 0, 0]], 0, "centered", r"shape \(F, prefix \+ 16\)"),
        ((2, 20), np.ones((3, 1, 4)), 0, "centered", "2 frames need as many sets"),
        ((2, 20), [[np.nan, 0, 0, 0]], 0, "centered", "must be finite"),
        (
            (2, 20),
            [[1, 0, 0, 5]],
            0,
            "centered",
            "delay of 5 samples is outside the prefix, 0 to 4",
        ),
        ((2, 20), [[1, 0, 0, -0.5]], 0, "centered", "outside the prefix"),
        ((2, 20), [[1, 0, 0, 0.5]], 0.1, "centered", "fractional delay needs a cyclic prefix"),
        ((2, 20), [[1, 0, 0, 0.5]], 0, "centred", "Did you mean 'centered'"),
    ],
)
def test_bad_input_is_refused(shape, targets, c1, delay_model, message):
    with pytest.raises(InputError, match=message):
        propagate(np.ones(shape), targets, Afdm(16, c1), delay_model)
