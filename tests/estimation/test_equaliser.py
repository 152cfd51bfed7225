import tracemalloc
from dataclasses import replace

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.special import erfc
from textbook import symbol_channel, waveforms

from afdmkit._errors import InputError
from afdmkit.estimation import _equaliser, _equaliser_factors, _equaliser_solvers
from afdmkit.estimation._equaliser import decide, equalise
from afdmkit.model import Afdm, Layout, Link, complex_normal, random_targets, zadoff_chu

WHOLE = np.array([[0.6, 0.3, 0.4, 0], [-0.2, 0.5, -0.8, 3], [0.1, -0.4, 0.9, 7]])
FRACTIONAL = WHOLE + np.outer([0.3, -0.45, 0.5], [0, 0, 0, 1])
SCENES = {"whole": WHOLE, "fractional": FRACTIONAL}
LAYOUTS = {
    "comb": {},
    "guarded": {"guard": 3},
    "sparse": {"guard": 9},
    "superimposed": {"superimposed": True},
}


def small_link(waveform=None, noise=0.01, delay_model="one_sided", **placing):
    waveform = waveform or waveforms(72)["afdm"]
    layout = Layout.place(waveform.n, zadoff_chu(3), power_db=20, **placing)
    return Link(waveform, layout, noise_variance=noise, delay_model=delay_model)


def dense_lmmse(received, targets, link, widely=None):
    """The filter from the received covariance, with each output's gain and error summed up."""
    channel = symbol_channel(targets, link.waveform, link.delay_model)
    clean = received - channel @ link.layout.pilot
    echoes, noise, halves = channel[:, link.layout.data], link.noise_variance, 1
    if link.layout.constellation.real if widely is None else widely:
        echoes, clean = np.vstack([echoes.real, echoes.imag]), np.hstack([clean.real, clean.imag])
        noise, halves = noise / 2, 2
    covariance = echoes @ echoes.conj().T + noise * np.eye(len(echoes))
    weights = np.linalg.solve(covariance, echoes).conj().T
    weights /= np.diag(weights @ echoes)[:, None]
    leaks = weights @ echoes - np.eye(len(weights))
    variance = np.sum(abs(leaks) ** 2, axis=1) + noise * np.sum(abs(weights) ** 2, axis=1)
    return clean @ weights.T, halves * variance


def assert_matches_dense(targets, link, tolerance=1e-9):
    received = 3 * complex_normal(np.random.default_rng(0), (3, link.n))
    symbols, variance = dense_lmmse(received, targets, link)
    result = equalise(received, targets, link)
    assert_allclose(result.symbols, symbols, rtol=0, atol=tolerance * abs(symbols).max())
    assert_allclose(result.noise_variance, np.tile(variance, (3, 1)), rtol=tolerance)


@pytest.fixture
def as_if_large(monkeypatch):
    monkeypatch.setattr(_equaliser_factors, "MAX_DENSE", 16)
    monkeypatch.setattr(_equaliser_solvers, "MAX_DENSE", 16)


@pytest.mark.parametrize("constellation", ["bpsk", "16qam"])
@pytest.mark.parametrize("layout", LAYOUTS)
@pytest.mark.parametrize("scene", SCENES)
@pytest.mark.parametrize("waveform", waveforms(72))
def test_agrees_with_a_dense_solve(waveform, scene, layout, constellation):
    link = small_link(waveforms(72)[waveform], constellation=constellation, **LAYOUTS[layout])
    assert_matches_dense(SCENES[scene], link)


@pytest.mark.parametrize("seed", range(40))
def test_agrees_with_a_dense_solve_on_random_links(seed):
    rng = np.random.default_rng(seed)
    n = int(rng.integers(12, 200))
    waveform = Afdm(n, rng.integers(6) / n, rng.random())
    layout = Layout(complex_normal(rng, (n,)) * (rng.random(n) < 0.2), rng.random(n) < rng.random())
    link = Link(
        waveform,
        replace(layout, data=layout.data | (np.arange(n) == 1)),
        noise_variance=10 ** rng.uniform(-4, 1),
        delay_model=rng.choice(["one_sided", "centered"]),
    )
    delays = rng.choice(["whole", "fractional"])
    targets = random_targets(rng, 1, rng.integers(1, 7), k_max=4, l_max=n / 5, delays=delays)[0]
    assert_matches_dense(targets - [0, 0, 0, 1], link, 1e-8)


@pytest.mark.parametrize("delay", [7, 40])
@pytest.mark.parametrize("layout", ["comb", "sparse"])
def test_a_chirp_periodic_prefix_is_exact_for_whole_delays(layout, delay):
    link = small_link(Afdm(67, 0.0371), **LAYOUTS[layout])
    targets = np.vstack([WHOLE[:2], [0.1, -0.4, 0.9, delay]])
    assert_matches_dense(targets, link)
    sent, received = replace(link, noise_variance=0).simulate(targets, 2)
    symbols = equalise(received, targets, replace(link, noise_variance=0)).symbols
    assert_allclose(symbols, sent[:, link.layout.data], atol=1e-5)


@pytest.mark.parametrize("delay_model", ["one_sided", "centered"])
@pytest.mark.parametrize("noise", [1e-2, 1e-4])
@pytest.mark.parametrize("waveform", ["afdm", "ofdm", "otfs"])
def test_conjugate_gradients_solve_exactly_with_close_variances(
    as_if_large, waveform, noise, delay_model
):
    link = small_link(waveforms(320)[waveform], noise, delay_model, guard=2)
    _, received = link.simulate(FRACTIONAL, 2)
    symbols, variance = dense_lmmse(received, FRACTIONAL, link)
    result = equalise(received, FRACTIONAL, link)
    assert_allclose(
        result.symbols / (1 + result.noise_variance), symbols / (1 + variance), atol=1e-8
    )
    assert_allclose(result.noise_variance[0], variance, rtol=0.1 if waveform == "ofdm" else 0.03)


def test_long_bpsk_frames_are_equalised_linearly(as_if_large):
    link = small_link(constellation="bpsk")
    _, received = link.simulate(WHOLE, 2)
    symbols, variance = dense_lmmse(received, WHOLE, link, widely=False)
    result = equalise(received, WHOLE, link)
    assert_allclose(result.symbols, symbols.real, atol=1e-9)
    assert_allclose(result.noise_variance[0], variance, rtol=1e-9)


@pytest.mark.parametrize("constellation", ["bpsk", "16qam"])
def test_symbols_are_unbiased_and_have_the_stated_variance(constellation):
    link = small_link(waveforms(72)["ofdm"], 0.1, constellation=constellation)
    sent, received = link.simulate(FRACTIONAL, 8000)
    data, result = sent[:, link.layout.data], equalise(received, FRACTIONAL, link)
    errors = (result.symbols - data) / np.sqrt(result.noise_variance)
    assert abs(np.mean(errors * data.conj(), axis=0)).max() < 4 / np.sqrt(8000)
    expected = 0.5 if constellation == "bpsk" else 1
    assert_allclose(np.mean(abs(errors) ** 2, axis=0), expected, rtol=4 * np.sqrt(2 / 8000))


def test_one_path_gives_the_error_rate_of_plain_noise():
    link, target = small_link(noise=0.25), [[0.6, -0.8, 0.7, 2.4]]
    sent, received = link.simulate(target, 2000)
    demap = link.layout.constellation.demap
    wrong = demap(decide(received, target, link)) != demap(sent[:, link.layout.data])
    expected = erfc(np.sqrt(1 / (2 * 0.25))) / 2
    assert abs(wrong.mean() - expected) < 4 * np.sqrt(expected / wrong.size)


@pytest.mark.parametrize("constellation", ["bpsk", "qpsk", "16qam", "64qam"])
def test_decisions_are_the_points_nearest_to_the_symbols(constellation):
    link = small_link(noise=0.1, constellation=constellation)
    _, received = link.simulate(FRACTIONAL, 20)
    received[0] = np.nan
    points = link.layout.constellation.points
    symbols = equalise(received, FRACTIONAL, link).symbols
    expected = points[abs(symbols[..., None] - points).argmin(axis=-1)]
    expected[0] = 0
    assert_array_equal(decide(received, FRACTIONAL, link), expected)


@pytest.mark.parametrize("noise", [1, 1e-2, 1e-6])
@pytest.mark.parametrize("constellation", ["bpsk", "qpsk"])
def test_decisions_with_targets_for_each_frame_are_those_of_a_dense_solve(constellation, noise):
    link, rng = small_link(noise=noise, constellation=constellation), np.random.default_rng(5)
    scenes, received = random_targets(rng, 30, delays="fractional"), complex_normal(rng, (30, 72))
    alphabet = link.layout.constellation
    symbols = [dense_lmmse(y[None], s, link)[0][0] for y, s in zip(received, scenes, strict=True)]
    expected = alphabet.map(alphabet.demap(np.array(symbols)))
    received[3], scenes[7], expected[[3, 7]] = np.nan, np.nan, 0
    assert_array_equal(decide(received, scenes, link), expected)


def test_frames_are_independent_and_bad_ones_are_erased():
    link = small_link()
    _, received = link.simulate(WHOLE, 8)
    targets = np.array([WHOLE] * 3 + [FRACTIONAL] * 5)
    received[1, 5], received[7, 0] = np.nan, np.inf
    targets[3], targets[4, 0, 2], targets[5, :, :2] = np.nan, np.nan, 0
    before = received.copy(), targets.copy()
    result = equalise(received, targets, link)
    assert not result.symbols[[1, 3, 5, 7]].any()
    assert np.isposinf(result.noise_variance[[1, 3, 5, 7]]).all()
    for frame, scene in {0: WHOLE, 2: WHOLE, 4: FRACTIONAL[1:], 6: FRACTIONAL}.items():
        symbols, variance = dense_lmmse(received[[frame]], scene, link)
        assert_allclose(result.symbols[frame], symbols[0], atol=1e-9)
        assert_allclose(result.noise_variance[frame], variance, rtol=1e-9)
    assert_array_equal(received, before[0])
    assert_array_equal(targets, before[1])


def test_equal_targets_share_one_factorisation(monkeypatch):
    factored = []

    def counting(targets, link, noise):
        factored.append(targets)
        return _equaliser_solvers.solver_for(targets, link, noise)

    monkeypatch.setattr(_equaliser, "solver_for", counting)
    targets = np.array([WHOLE] * 3 + [FRACTIONAL] * 4)
    targets[:, 2] = np.nan
    equalise(np.ones((7, 72)), targets, small_link())
    assert len(factored) == 2


def test_a_subcarrier_in_a_null_is_erased():
    link = Link(Afdm(16, 0, 0), Layout.place(16, []), noise_variance=0.01)
    result = equalise(np.ones((1, 16)), [[1, 0, 0, 0], [-1, 0, 0, 1]], link)
    assert result.symbols[0, 0] == 0
    assert_array_equal(np.isinf(result.noise_variance[0]), np.arange(16) == 0)


@pytest.mark.parametrize("scale", [1e-100, 1e100])
def test_the_overall_scale_does_not_matter(scale):
    link = small_link()
    _, received = link.simulate(FRACTIONAL, 2)
    scaled = equalise(
        received * scale, FRACTIONAL * [scale, scale, 1, 1], small_link(noise=0.01 * scale**2)
    )
    assert_allclose(scaled.symbols, equalise(received, FRACTIONAL, link).symbols, atol=1e-10)


def test_paths_lost_in_the_noise_erase_the_frame():
    result = equalise(np.ones((1, 72)), [[1e-200, 0, 0, 0]], small_link())
    assert not result.symbols.any()
    assert np.isinf(result.noise_variance).all()


@pytest.mark.parametrize("constellation", ["qpsk", "16qam"])
def test_empty_inputs_give_empty_outputs(constellation):
    link = small_link(constellation=constellation)
    assert decide(np.zeros((0, 72)), WHOLE, link).shape == (0, 69)
    assert decide(np.ones((2, 72)), WHOLE, small_link(guard=72)).shape == (2, 0)


@pytest.mark.parametrize("scene", SCENES)
def test_long_frames_decode_without_a_full_matrix(scene):
    link, targets = Link.paper(n=4096), SCENES[scene] + np.outer([1, 0, 0], [1, 0, 0, 0])
    sent, received = link.simulate(targets, 2)
    tracemalloc.start()
    try:
        decisions = decide(received, targets, link)
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert_array_equal(decisions, sent[:, link.layout.data])
    assert peak < 4096**2 * 16 / 4


@pytest.mark.parametrize(
    ("received", "targets", "link", "message"),
    [
        (np.ones((2, 72)), WHOLE, small_link(noise=None), "Set the link's noise_variance"),
        (np.ones(72), WHOLE, small_link(), r"shape \(F, 72\)"),
        (np.ones((2, 82)), WHOLE, small_link(), r"shape \(F, 72\)"),
        (np.full((2, 72), "a"), WHOLE, small_link(), r"shape \(F, 72\)"),
        (np.ones((2, 72)), [WHOLE] * 3, small_link(), "2 frames need as many sets"),
        (np.ones((2, 72)), [[1, 0, np.inf, 0]], small_link(), "hold infinity"),
        (np.ones((2, 67)), FRACTIONAL, small_link(Afdm(67, 0.03)), "N = 67 and c1 = 0.03"),
        (np.ones((2, 67)), [[1, 0, 0, -1]], small_link(Afdm(67, 0.03)), "outside the prefix"),
        (np.ones((1, 8192)), WHOLE, small_link(Afdm(8192, 0), guard=600), "at most 2048"),
        (
            np.ones((1, 2048)),
            [[1, 0, 0, 0.5], [1, 0, 500, 0]],
            small_link(Afdm(2048, 0)),
            "too far apart",
        ),
    ],
)
def test_bad_input_is_refused(received, targets, link, message):
    with pytest.raises(InputError, match=message):
        equalise(received, targets, link)
