from dataclasses import replace

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.optimize import least_squares
from scipy.signal import resample
from textbook import time_channel, transform, waveforms
from threadpoolctl import threadpool_limits

from afdmkit._errors import InputError
from afdmkit.bounds import mcrb
from afdmkit.design import _pilot, _search, design_pilot, squared_bias
from afdmkit.design._objective import BiasObjective
from afdmkit.design._peaks import PeakLimited, Peaks
from afdmkit.model import Afdm, Layout, Link, complex_normal, random_targets, zadoff_chu

SMALL = Link.paper(n=64, l_max=4, k_nu=1, pilot_length=7)
BANDS = [{"delay_model": "one_sided"}, {"delay_model": "centered"}, {"rolloff": 0.5}]


@pytest.fixture
def brief_search(monkeypatch):
    monkeypatch.setattr(_search, "_STARTS", 1)
    monkeypatch.setattr(_search, "_EXCHANGES", 3)
    monkeypatch.setattr(_pilot, "_DESIGN_SCENES", 300)
    monkeypatch.setattr(_pilot, "_CHECK_SCENES", 60)


def with_design(link, design):
    return replace(link, layout=Layout.place(link.n, design.values, design.indices))


def unseen(link, count, delays="distinct"):
    return random_targets(np.random.default_rng(99), count, l_max=link.l_max, delays=delays)


def median_mcrb(link, scenes):
    return np.nanmedian(np.trace(mcrb(scenes, link).matrix, axis1=1, axis2=2))


def test_squared_bias_is_that_of_dense_fits_made_one_at_a_time():
    scene = np.array([[0.9, 0.3, 0.4, 1], [-0.2, 0.4, -0.5, 3.3]])
    pilot = transform(SMALL.waveform).conj().T @ SMALL.layout.pilot
    residual, expected = time_channel(scene, SMALL.waveform) @ pilot, 0

    def misfit(row, frame):
        return (frame - time_channel([row], SMALL.waveform) @ pilot).view(float)

    for target in scene:
        fit = least_squares(misfit, target, args=(residual,), xtol=1e-13, ftol=1e-13)
        residual, expected = fit.fun.view(complex), expected + np.sum((fit.x - target) ** 2)
    assert_allclose(squared_bias(replace(SMALL, noise_variance=None), [scene]), expected, rtol=1e-4)


def test_a_target_that_is_never_found_has_infinite_bias():
    assert squared_bias(SMALL, [[[1, 0, 0, 1], [0, 0, 0, 3]]]) == [np.inf]


@pytest.mark.parametrize(
    ("band", "delay"), [*((band, 2) for band in BANDS), ({"rolloff": 0.5}, 2.5)], ids=str
)
def test_the_objective_is_the_bias_that_a_faint_neighbour_causes(band, delay):
    link = replace(SMALL, **band)
    turns = 1e-2 * np.exp(0.5j * np.pi * np.arange(4))
    scenes = np.array([[[0.6, 0.5, 0, delay], [h.real, h.imag, 2 / 3, 3.5]] for h in turns])
    pilot = link.waveform.to_time(link.layout.pilot)
    value, _ = BiasObjective(link, scenes, 10)(pilot / np.linalg.norm(pilot))
    bias = _pilot.sequential_bounds(scenes, link, keep_flagged=True).bias[:, 0]
    assert np.exp(value) == pytest.approx(np.mean(np.sum(bias**2, axis=1)), rel=2e-3)


@pytest.mark.parametrize("band", BANDS, ids=str)
def test_gradients_agree_with_finite_differences_under_every_penalty(band):
    link, rng = replace(SMALL, **band), np.random.default_rng(0)
    bias = BiasObjective(link, unseen(link, 50, "fractional"), variance_ratio=1)
    objective = PeakLimited(bias, Peaks(64, 4), papr_db=2, weight=10)
    pilot = (1 + 0.4 * complex_normal(rng, (64,))) * np.hanning(64)
    pilot /= np.linalg.norm(pilot)
    for step in 1e-7 * complex_normal(rng, (5, 64)):
        change = (objective(pilot + step)[0] - objective(pilot - step)[0]) / 2
        assert 2 * np.vdot(objective(pilot)[1], step).real == pytest.approx(change, rel=1e-5)


@pytest.mark.parametrize(
    "delay_model", ["one_sided", pytest.param("centered", marks=pytest.mark.slow)]
)
@pytest.mark.parametrize("waveform", ["afdm", "ofdm", "ocdm", "otfs"])
def test_designs_beat_zadoff_chu_at_equal_energy(brief_search, monkeypatch, waveform, delay_model):
    monkeypatch.setattr(_pilot, "_CHECK_SCENES", 200)
    layout = Layout.place(64, zadoff_chu(21))
    link = replace(SMALL, waveform=waveforms(64)[waveform], layout=layout, delay_model=delay_model)
    design = design_pilot(link, 21)
    scenes = np.concatenate([unseen(link, 100), unseen(link, 100, "fractional")])
    assert np.sum(abs(design.values) ** 2) == pytest.approx(21)
    assert (np.diff(design.indices) > 0).all()
    designed = with_design(link, design)
    assert np.median(squared_bias(designed, scenes)) < np.median(squared_bias(link, scenes))
    assert design.score.squared_bias < design.zadoff_chu.squared_bias
    assert design.score.mcrb < 1.5 * design.zadoff_chu.mcrb < np.inf
    assert design.score.mcrb == pytest.approx(median_mcrb(designed, scenes), rel=0.5)


def test_the_number_of_blas_threads_does_not_change_the_design(brief_search):
    designs = []
    for threads in (1, 2):
        with threadpool_limits(threads):
            designs.append(design_pilot(Link.paper(), 8))
    assert_array_equal(designs[0].values, designs[1].values)


def test_the_seed_decides_the_design(brief_search):
    first, again, other = (design_pilot(SMALL, 5, seed=seed) for seed in (1, 1, 2))
    assert_array_equal(first.indices, again.indices)
    assert_array_equal(first.values, again.values)
    assert not np.allclose(first.values, other.values)


def test_without_positions_the_pilots_stay_on_the_comb(brief_search):
    assert_array_equal(design_pilot(SMALL, 5, positions=False).indices, [0, 12, 24, 36, 48])


@pytest.mark.parametrize(("limit", "oversampling"), [(2, 1), (3.5, 4)])
def test_the_papr_limit_holds(brief_search, limit, oversampling):
    design = design_pilot(SMALL, 7, papr_db=limit, oversampling=oversampling)
    pilot = transform(SMALL.waveform).conj().T @ with_design(SMALL, design).layout.pilot
    # Half a bin up, the band is symmetric and `resample` has no Nyquist bin to split.
    doubled = np.tile(pilot, 2) * np.exp(1j * np.pi * np.arange(128) / 64)
    power = abs(resample(doubled, 128 * oversampling)) ** 2
    assert design.papr_db == pytest.approx(10 * np.log10(power.max() / power.mean()))
    assert design.papr_db <= limit < design.zadoff_chu.papr_db


def test_a_design_removes_the_aliases_of_a_short_ofdm_comb(brief_search):
    design = design_pilot(replace(SMALL, waveform=Afdm(64, 0, 0)), 4)
    assert design.score.mcrb < design.zadoff_chu.mcrb == np.inf


def test_zadoff_chu_is_kept_when_the_search_does_worse(brief_search, monkeypatch):
    poor = _search.Candidate(np.array([0, 5, 10]), np.full(3, 3**-0.5 + 0j), 0, np.zeros(64))
    monkeypatch.setattr(_pilot, "_optimise", lambda *_: poor)
    design = design_pilot(SMALL, 3)
    assert_array_equal(design.values, zadoff_chu(3))
    assert design.score == design.zadoff_chu


@pytest.mark.parametrize("length", [1, 16])
def test_the_shortest_and_longest_pilots(brief_search, length):
    design = design_pilot(Link.paper(n=16, l_max=1, k_nu=1), length, papr_db=length - 1)
    assert len(set(design.indices)) == length
    assert design.score.squared_bias <= design.zadoff_chu.squared_bias < np.inf


@pytest.mark.parametrize(
    ("link", "options", "message"),
    [
        (SMALL, {"length": 0}, "length must be a whole number from 1 to 64"),
        (SMALL, {"length": 2.5}, "length must be a whole number"),
        (SMALL, {"oversampling": 0}, "oversampling must be a whole number from 1 to 16"),
        (SMALL, {"targets": 1}, "targets must be a whole number from 2 to 16"),
        (SMALL, {"seed": -1}, "seed must be a whole number"),
        (SMALL, {"papr_db": -1}, "papr_db must be finite and at least 0"),
        (SMALL, {"variance_ratio": 0.5}, "variance_ratio must be finite and at least 1"),
        (SMALL, {"delays": "fraction"}, "Did you mean 'fractional'"),
        (SMALL, {"guard": -1}, "guard must be from 0"),
        (SMALL, {"papr_db": 0.1, "oversampling": 4}, r"the lowest was \d.\d\d dB"),
        (replace(SMALL, waveform=Afdm(64, 0)), {"length": 1}, "The best is an aliased pilot"),
        (replace(SMALL, noise_variance=None), {}, "needs the link's noise_variance"),
        (replace(SMALL, k_max=0, l_max=0), {}, "needs a range of targets"),
        (Link.paper(n=65), {}, "pilot design needs a cyclic prefix"),
        (Link.paper(n=8192), {}, "too large for pilot design"),
        (Link.paper(n=4096, k_max=4, l_max=40), {}, "too large for pilot design"),
    ],
)
def test_bad_requests_are_refused(brief_search, link, options, message):
    with pytest.raises(InputError, match=message):
        design_pilot(link, **{"length": 3} | options)


@pytest.mark.slow
@pytest.mark.parametrize(("length", "gain"), [(16, 2.5), (32, 4)])
def test_the_median_bias_on_the_papers_link_falls_at_no_cost_in_variance(length, gain):
    link = Link.paper(pilot_length=length)
    designed = with_design(link, design_pilot(link, length))
    for delays, least in (("distinct", gain), ("fractional", 2)):
        scenes = unseen(link, 1000, delays)
        before, after = (np.median(squared_bias(each, scenes)) for each in (link, designed))
        assert before > least * after
        assert median_mcrb(designed, scenes) < 1.1 * median_mcrb(link, scenes)
