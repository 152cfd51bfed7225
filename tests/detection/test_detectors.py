import itertools

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.special import softmax
from scipy.stats import norm
from textbook import symbol_channel, waveforms

from afdmkit import InputError
from afdmkit.channels import Taps, channel_matrix
from afdmkit.detection import (
    lmmse_decisions,
    matched_filter_bound,
    message_passing,
    mrc,
    single_tap,
)
from afdmkit.estimation import equalise
from afdmkit.model import Afdm, Layout, Link, Ofdm, complex_normal

CONSTELLATIONS = ["bpsk", "qpsk", "16qam", "64qam"]
PATHS = np.array([[0.8, 0.1, 0.3, 0], [-0.2, 0.3, -0.6, 1.4], [0.1, -0.3, 0.9, 3.7]])


def link_for(waveform, noise, constellation="qpsk", pilots=(), **options):
    layout = Layout.place(waveform.n, pilots, constellation=constellation)
    return Link(waveform, layout, noise_variance=noise, l_max=0, k_max=0, **options)


def plain_message_passing(frame, channel, points, noise, iterations, damping):
    """The published algorithm, with a probability for every edge and point. Returns beliefs."""
    edges = list(zip(*np.nonzero(abs(channel) > 1e-9), strict=True))
    chances = {edge: np.full(len(points), 1 / len(points)) for edge in edges}
    for _ in range(iterations):
        scores = {}
        for row, column in edges:
            mean, variance = 0, noise
            for other in (edge for edge in edges if edge[0] == row and edge[1] != column):
                echoes = channel[other] * points
                mean += chances[other] @ echoes
                variance += chances[other] @ abs(echoes) ** 2 - abs(chances[other] @ echoes) ** 2
            misses = frame[row] - mean - channel[row, column] * points
            scores[row, column] = -(abs(misses) ** 2) / variance
        totals = np.zeros((channel.shape[1], len(points)))
        np.add.at(totals, [column for _, column in edges], list(scores.values()))
        for edge in edges:
            new = np.exp(totals[edge[1]] - scores[edge] - (totals[edge[1]] - scores[edge]).max())
            chances[edge] = damping * new / new.sum() + (1 - damping) * chances[edge]
    return totals - totals[:, :1]


@pytest.mark.parametrize("constellation", CONSTELLATIONS)
def test_message_passing_is_the_published_algorithm_on_a_sparse_channel(constellation):
    link = link_for(Afdm(16, 3 / 32), 0.15, constellation)
    paths = [[0.5, 0.2, 0, 0], [-0.3, 0.4, 1, 1], [0.1, -0.5, -1, 2]]
    channel, points = channel_matrix(paths, link), link.layout.constellation.points
    frame = link.simulate(paths, 1)[1]
    found = message_passing(frame, channel, link, iterations=4)
    scores = -(abs(found.symbols.T - points) ** 2) / found.noise_variance.T
    beliefs = [plain_message_passing(frame[0], channel, points, 0.15, n, 0.6) for n in (1, 2, 3, 4)]
    confident = (softmax(beliefs, axis=2).max(axis=2) > 0.99).sum(axis=1)
    chosen = confident.argmax() if confident.any() else 3
    assert chosen > 0
    assert_allclose(scores - scores[:, :1], beliefs[chosen], atol=1e-9)


def test_sharing_one_message_among_weak_edges_costs_little():
    link = link_for(Afdm(64, 5 / 128), 0.1, delay_model="centered")
    scenes = Taps.standard("etu").draw(
        np.random.default_rng(0), 60, n=64, sample_rate=1e6, max_doppler_hz=8e3
    )
    sent, received = link.simulate(scenes, len(scenes))
    channels, demap = channel_matrix(scenes, link), link.layout.constellation.demap
    few, every = (
        np.sum(demap(message_passing(received, channels, link, edges=edges).symbols) != demap(sent))
        for edges in (16, 64)
    )
    linear = np.sum(demap(lmmse_decisions(received, scenes, link)) != demap(sent))
    assert few < 1.1 * every
    assert few < 0.8 * linear


@pytest.mark.parametrize("constellation", CONSTELLATIONS)
@pytest.mark.parametrize("waveform", waveforms(72))
def test_mrc_tends_to_the_lmmse_estimate(waveform, constellation):
    link = link_for(waveforms(72)[waveform], 0.1, constellation, pilots=[1, 1j])
    channel = symbol_channel(PATHS, link.waveform, "one_sided")
    received = link.simulate(PATHS, 2)[1]
    data = received - channel @ link.layout.pilot
    found = mrc(data, channel[:, link.layout.data], link, iterations=500)
    assert_allclose(found, equalise(received, PATHS, link).symbols, atol=2e-3)


def test_mrc_cancels_each_symbol_before_it_combines_the_next():
    link, rng = link_for(Ofdm(8), 0.3), np.random.default_rng(0)
    channel, frame, symbols = (
        complex_normal(rng, (8, 8)),
        complex_normal(rng, (8,)),
        np.zeros(8) * 1j,
    )
    for _, place in itertools.product(range(2), range(8)):
        column, symbols[place] = channel[:, place], 0
        symbols[place] = np.vdot(column, frame - channel @ symbols) / (
            np.vdot(column, column) + 0.3
        )
    gram = channel.conj().T @ channel
    gains = np.linalg.solve(gram + 0.3 * np.eye(8), gram).diagonal()
    assert_allclose(mrc([frame], channel, link, iterations=2)[0], symbols / gains)


def test_single_tap_divides_ofdm_by_the_channel_diagonal():
    link = link_for(Ofdm(64), 0.05, rolloff=0.25)
    received = link.simulate(PATHS, 3)[1]
    expected = received / channel_matrix(PATHS, link).diagonal()
    assert_allclose(single_tap(received, PATHS, link), expected, atol=1e-10)


@pytest.mark.parametrize("waveform", waveforms(72))
def test_single_tap_is_lmmse_without_doppler(waveform):
    link, still = link_for(waveforms(72)[waveform], 0.1, "16qam"), PATHS * [1, 1, 0, 1]
    received = link.simulate(still, 3)[1]
    expected = equalise(received, still, link).symbols
    assert_allclose(single_tap(received, still, link), expected, atol=1e-9)


def test_single_tap_takes_leakage_as_noise():
    link = link_for(Afdm(32, 3 / 64), 0.01)
    spectral = symbol_channel(PATHS, Afdm(32, 0, 0), "one_sided")
    weights = spectral.diagonal().conj() / (np.sum(abs(spectral) ** 2, axis=0) + 0.01)
    to_symbols = link.waveform.from_time(Ofdm(32).to_time(np.eye(32))).T
    received = link.simulate(PATHS, 2)[1]
    filtered = received @ (to_symbols * weights @ to_symbols.conj().T).T
    gains = abs(to_symbols) ** 2 @ (weights * spectral.diagonal())
    assert_allclose(single_tap(received, PATHS, link), filtered / gains, atol=1e-10)


@pytest.mark.parametrize("constellation", CONSTELLATIONS)
def test_the_bound_is_the_error_rate_of_a_receiver_told_the_other_symbols(constellation):
    link = link_for(Afdm(32, 0, 0), 0.4, constellation, pilots=[1])
    sent, received = link.simulate(PATHS, 6000)
    channel = symbol_channel(PATHS, link.waveform, "one_sided")
    told = sent + (received - sent @ channel.T) @ channel.conj() / np.sum(abs(channel) ** 2, axis=0)
    demap = link.layout.constellation.demap
    wrong = demap(told[:, 1:]) != demap(sent[:, 1:])
    assert matched_filter_bound(PATHS, link) == pytest.approx(wrong.mean(), rel=0.03)


def test_the_bound_keeps_its_digits_far_into_the_tail():
    found = matched_filter_bound([[[1, 0, 0.2, 1.5]], [[0, 0, 0, 0]]], link_for(Ofdm(8), 0.01))
    assert_allclose(found, [norm.sf(10), 0.5], rtol=1e-9)


@pytest.mark.parametrize("rolloff", [0, 0.3])
@pytest.mark.parametrize("doppler_hz", [0, 2e3, 15e3, 90e3])
def test_lmmse_decisions_over_many_taps_are_those_of_a_dense_solve(doppler_hz, rolloff):
    link = link_for(Afdm(64, 5 / 128), 0.02, pilots=[1], delay_model="centered", rolloff=rolloff)
    scenes = Taps.standard("tdl_c", 600).draw(
        np.random.default_rng(2), 12, n=64, sample_rate=1e6, max_doppler_hz=doppler_hz
    )
    received = complex_normal(np.random.default_rng(3), (12, 64))
    matrices = channel_matrix(scenes, link)
    channels, data = matrices[..., 1:], received - matrices @ link.layout.pilot
    adjoints = channels.conj().mT
    exact = np.linalg.solve(adjoints @ channels + 0.02 * np.eye(63), adjoints @ data[..., None])
    demap = link.layout.constellation.demap
    assert_array_equal(demap(lmmse_decisions(received, scenes, link)), demap(exact[..., 0]))
    soft = equalise(received, scenes, link)
    assert_allclose(soft.symbols / (1 + soft.noise_variance), exact[..., 0], atol=1e-8)


@pytest.mark.parametrize("detector", [message_passing, mrc])
def test_bad_input_is_refused(detector):
    link, frames, channel = link_for(Ofdm(8), 0.1), np.ones((2, 8)), np.eye(8)
    for arguments, options, message in (
        ((frames, channel[:, :7], link), {}, "a column for each data symbol"),
        ((frames[0], channel, link), {}, r"frames \(F, 8\)"),
        ((frames * np.nan, channel, link), {}, "must be finite"),
        ((frames, channel, link_for(Ofdm(8), None)), {}, "noise_variance"),
        ((frames, channel, link), {"iterations": 0}, "at least 1"),
    ):
        with pytest.raises(InputError, match=message):
            detector(*arguments, **options)


def test_no_frames_and_no_channel_are_served():
    link = link_for(Ofdm(8), 0)
    assert message_passing(np.ones((0, 8)), np.eye(8), link).symbols.shape == (0, 8)
    assert mrc(np.ones((0, 8)), np.eye(8), link).shape == (0, 8)
    assert not message_passing(np.ones((1, 8)), np.zeros((8, 8)), link).symbols.any()
    assert not mrc(np.ones((1, 8)), np.zeros((8, 8)), link).any()
