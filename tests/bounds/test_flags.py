import dataclasses

import numpy as np
import pytest
from bounds_cases import SMALL_LINKS, assert_close, small_scene

from afdmkit._errors import InputError
from afdmkit.bounds import crb, crb_known_data, mcrb, sequential_bounds
from afdmkit.model import Afdm, Layout, Link, random_targets

LINK = SMALL_LINKS["afdm"]
OFDM_COMB = dataclasses.replace(Link.paper(), waveform=Afdm(256, 0, 0))
TIE = [[0.5, 0, 0.2, 4], [0, -0.495, -0.1, 5], [0.3, 0, 0.5, 9]]


def matrix_of(function):
    return lambda targets, link: dataclasses.astuple(function(targets, link))


def propagated(targets, link):
    bounds = sequential_bounds(targets, link)
    return bounds.propagated_mse, bounds.flags


BOUNDS = {
    "crb": matrix_of(crb),
    "known": matrix_of(lambda targets, link: crb_known_data(targets, None, link)),
    "mcrb": matrix_of(mcrb),
    "sequential": propagated,
}
BAD_SCENES = [
    ("coincident", [[1, 0, 0.2, 3], [0, 0.5, 0.2, 3]]),
    ("zero gain", [[1, 0, 0.2, 3], [0, 0, 0.5, 1]]),
    ("zero gain", [[0, 0, 0.2, 3], [0, 0, 0.5, 1]]),
    ("zero gain", [[1e-200, 0, 0.2, 3], [0, 1e-200, 0.5, 1]]),
    ("not finite", [[np.nan, 0, 0.2, 3], [0, 1, 0.5, 1]]),
    ("not finite", [[1, 0, np.inf, 3], [0, 1, 0.5, 1]]),
    ("not finite", [[1e200, 0, 0.2, 3], [0, 1e200, 0.5, 1]]),
    ("on an edge", [[1, 0, 1.5, 3], [0, 0.5, 0.5, 1]]),
    ("on an edge", [[1, 0, 0.2, 3], [0, 0.5, 0.2, 39]]),
]


@pytest.mark.parametrize("link", ["afdm", "bpsk_window"])
@pytest.mark.parametrize("bound", BOUNDS)
def test_a_bad_scene_is_flagged_and_leaves_its_neighbours_alone(bound, link):
    bound, link = BOUNDS[bound], SMALL_LINKS[link]
    scenes = np.array([small_scene(0), *(scene for _, scene in BAD_SCENES), small_scene(1)])
    before = scenes.copy()
    matrices, flags = bound(scenes, link)
    for flag, (reason, _) in zip(flags[1:-1], BAD_SCENES, strict=True):
        assert flag.startswith(reason)
    assert np.isnan(matrices[1:-1]).all()
    assert flags[0] == flags[-1] == ""
    assert_close(matrices[-1], bound(scenes[-1], link)[0], 1e-10)
    np.testing.assert_array_equal(scenes, before)


@pytest.mark.parametrize("prior", ["none", "delay", "doppler_delay"])
def test_bad_scenes_keep_their_flags_when_their_numbers_are_kept(prior):
    scenes = [scene for _, scene in BAD_SCENES[:7]]
    assert all(sequential_bounds(scenes, LINK, prior, keep_flagged=True).flags)


@pytest.mark.parametrize("bound", BOUNDS)
def test_targets_too_close_to_resolve(bound):
    matrix, (flag,) = BOUNDS[bound]([[1, 0, 0.2, 3], [0.5, 0, 0.2, 3.00001]], LINK)
    assert flag.startswith(("ill-conditioned", "nothing left"))
    assert np.isnan(matrix).all()


@pytest.mark.parametrize("bound", BOUNDS)
def test_pilots_that_cannot_identify_a_target_matter_unless_the_data_are_known(bound):
    no_pilot = dataclasses.replace(LINK, layout=Layout.place(36, []))
    for link, reason in [(no_pilot, "no pilot"), (OFDM_COMB, "aliased pilot")]:
        matrix, (flag,) = BOUNDS[bound](small_scene(0), link)
        assert flag.partition(":")[0] == ("" if bound == "known" else reason)
        assert np.isnan(matrix).all() == (bound != "known")


def test_known_data_on_the_same_comb_do_not_resolve_an_alias():
    link = dataclasses.replace(
        OFDM_COMB, layout=Layout.place(256, [1] * 3, guard=99, superimposed=True)
    )
    assert crb_known_data(small_scene(0), None, link).flags[0].startswith("aliased pilot")


def test_a_known_delay_resolves_a_delay_alias():
    assert sequential_bounds([[1, 0, 0.2, 3]], OFDM_COMB, "delay").flags == ("",)


def test_a_known_doppler_and_delay_may_lie_on_an_edge():
    link, scene = dataclasses.replace(LINK, search_margin=0), [[1, 0, 0.2, 0]]
    assert sequential_bounds(scene, link).flags[0].startswith("on an edge")
    assert sequential_bounds(scene, link, "delay").flags == ("",)


def test_a_pseudotrue_point_on_an_edge():
    link, scene = Link.paper(search_margin=0), [[1, 0, 0.99, 3], [0, 0.6, 0.2, 3]]
    bounds = sequential_bounds(scene, link)
    assert "pseudotrue point lies on the edge" in bounds.flags[0]
    assert np.abs(bounds.pseudotrue[:, 2]).max() == 1


def test_a_near_tie_loses_only_its_variances_and_on_request_not_those():
    bounds = sequential_bounds(TIE, Link.paper())
    kept = sequential_bounds(TIE, Link.paper(), keep_flagged=True)
    assert bounds.flags == kept.flags
    assert bounds.flags[0].startswith("near tie")
    for field in dataclasses.fields(bounds)[:-1]:
        value, whole = getattr(bounds, field.name), getattr(kept, field.name)
        assert np.isfinite(whole).all()
        if field.name in ("mcrb", "propagated"):
            assert np.isnan(value).all()
        else:
            np.testing.assert_array_equal(value, whole)


def test_steps_before_a_near_tie_keep_their_variance():
    scene = [[2, 0, 0, 0], [0.3, 0, 0.2, 4], [0, 0.3, -0.1, 8]]
    bounds = sequential_bounds(scene, Link.paper(pilot_length=1))
    assert bounds.flags[0].startswith("near tie")
    assert np.isfinite(bounds.mcrb).all(axis=(1, 2)).tolist() == [True, False, False]
    assert (
        np.isfinite(bounds.propagated).sum() == np.isfinite(bounds.propagated[:4, :4]).sum() == 16
    )


def test_nearly_every_random_scene_has_an_lb():
    lb = sequential_bounds(random_targets(np.random.default_rng(0), 300), Link.paper()).lb
    assert np.isnan(lb).any(axis=(1, 2, 3)).mean() <= 0.01


def test_a_strong_pilot_breaks_a_near_tie():
    assert sequential_bounds(TIE, Link.paper(pilot_power_db=50)).flags == ("",)


def test_a_step_that_finds_nothing_has_no_target():
    bounds = sequential_bounds([[0, 0, 0.5, 1], [1, 0, 0.2, 3]], LINK)
    assert bounds.target_of_step.tolist() == [1, -1]
    np.testing.assert_allclose(bounds.pseudotrue, [[1, 0, 0.2, 3], [np.nan] * 4], atol=1e-8)


@pytest.mark.parametrize("noise_variance", [0, 1e-12])
def test_extreme_snr_flags_only_the_bound_that_inverts_the_covariance(noise_variance):
    link = dataclasses.replace(LINK, noise_variance=noise_variance)
    assert crb(small_scene(0), link).flags[0].startswith("extreme SNR")
    assert mcrb(small_scene(0), link).flags == ("",)


def test_a_bad_known_frame_flags_its_scene():
    sent = np.array([LINK.layout.pilot, np.full(36, np.nan), np.zeros(36), np.full(36, 1e200)])
    flags = crb_known_data([small_scene(0)] * 4, sent, LINK).flags
    reasons = [flag.partition(":")[0] for flag in flags]
    assert reasons == ["", "not finite", "ill-conditioned", "not finite"]


@pytest.mark.parametrize("bound", BOUNDS)
def test_an_empty_batch(bound):
    matrices, flags = BOUNDS[bound](np.empty((0, 2, 4)), LINK)
    assert (matrices.shape, flags) == ((0, 8, 8), ())


@pytest.mark.parametrize("bound", BOUNDS)
def test_refusals(bound):
    scene = small_scene(0)
    for targets, change, message in [
        (scene, {"noise_variance": None}, "noise_variance"),
        (scene, {"waveform": Afdm(36, 0.1234)}, "cyclic prefix"),
        (scene[0], {}, "rows of four"),
        (scene[None, None], {}, r"\(S, P, 4\)"),
    ]:
        with pytest.raises(InputError, match=message):
            BOUNDS[bound](targets, dataclasses.replace(LINK, **change))


def test_refusals_of_single_bounds():
    scene = small_scene(0)
    with pytest.raises(InputError, match="N x N"):
        crb(scene, Link.paper(n=4096))
    with pytest.raises(InputError, match="GiB"):
        crb(np.tile(scene, (32, 1)), Link.paper(n=2048))
    with pytest.raises(InputError, match="one whole frame"):
        crb_known_data(scene, np.ones(30), LINK)
    with pytest.raises(InputError, match="unknown prior"):
        sequential_bounds(scene, LINK, "doppler")
