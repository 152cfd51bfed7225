import dataclasses

import numpy as np
import pytest
from bounds_cases import REFERENCE, SMALL_LINKS, assert_close, reference, small_scene
from dense import Dense

from afdmkit.bounds import crb, crb_known_data, mcrb
from afdmkit.model import Layout, Link, random_targets


@pytest.mark.parametrize("name", REFERENCE)
def test_reference_values(name):
    targets, link = reference(name)
    m = np.flatnonzero(link.layout.data)
    sent = link.layout.frame(np.exp(1j * np.pi * (1 / 4 + m * (m + 1) // 2 % 7 % 4 / 2)))
    assert_close(crb(targets, link).matrix, REFERENCE[name]["crb_unknown_data"])
    assert_close(crb_known_data(targets, sent, link).matrix, REFERENCE[name]["crb_known_data"])
    assert_close(mcrb(targets, link).matrix, REFERENCE[name]["mcrb_case1"])


@pytest.mark.parametrize("name", SMALL_LINKS)
def test_dense_equations(name):
    link, scenes = SMALL_LINKS[name], np.array([small_scene(seed) for seed in range(3)])
    dense, sent = Dense(link), link.simulate(scenes[0], len(scenes))[0]
    for bound, expected in [
        (crb(scenes, link), map(dense.crb, scenes)),
        (mcrb(scenes, link), map(dense.mcrb, scenes)),
        (crb_known_data(scenes, sent, link), map(dense.crb_known_data, scenes, sent)),
        (crb_known_data(scenes, None, link), (dense.crb_known_data(s, None) for s in scenes)),
    ]:
        assert bound.flags == ("",) * 3
        assert_close(bound.matrix, list(expected), 1e-9)


def test_one_scene_under_layouts_in_turn_reuses_only_what_they_share():
    link, targets = SMALL_LINKS["afdm"], small_scene(0)
    for indices, power_db in [([0, 9, 20], 10), ([0, 9, 20], 30), ([1, 9, 20], 30)]:
        layout = Layout.place(link.n, [1, 1j, -1], indices, power_db=power_db)
        placed = dataclasses.replace(link, layout=layout)
        assert_close(crb(targets, placed).matrix, Dense(placed).crb(targets), 1e-9)


@pytest.mark.parametrize("name", ["afdm", "odd_centered", "bpsk_window", "pulse"])
def test_dense_derivatives_match_finite_differences(name):
    dense, targets = Dense(SMALL_LINKS[name]), small_scene(4)
    derivatives = dense.derivatives(targets)
    for parameter, step in enumerate(1e-6 * np.eye(8).reshape(8, 2, 4)):
        pairs = zip(dense.moments(targets + step), dense.moments(targets - step), strict=True)
        for (above, below), exact in zip(pairs, derivatives, strict=True):
            if exact is not None:
                np.testing.assert_allclose((above - below) / 2e-6, exact[parameter], atol=1e-6)


@pytest.mark.parametrize("name", SMALL_LINKS)
def test_more_knowledge_never_raises_the_bound(name):
    link, targets = SMALL_LINKS[name], small_scene(5)
    known, unknown = crb_known_data(targets, None, link).matrix, crb(targets, link).matrix
    for lower, upper in [(known, unknown), (unknown, mcrb(targets, link).matrix)]:
        assert np.linalg.eigvalsh(upper - lower).min() > -1e-9 * upper.trace()


def test_the_crb_does_not_depend_on_what_was_computed_before():
    scenes, link = random_targets(np.random.default_rng(0), 10, l_max=5), SMALL_LINKS["afdm"]
    first = crb(scenes[0], link).matrix
    for other in [*SMALL_LINKS.values(), dataclasses.replace(link, noise_variance=0.5)]:
        crb(scenes[0], other)
    np.testing.assert_array_equal(crb(scenes[0], link).matrix, first)
    crb(scenes[1:], link)
    np.testing.assert_array_equal(crb(scenes[0], link).matrix, first)
    assert np.isfinite(first).all()


def test_the_high_snr_floor_is_a_plateau():
    links = [Link.paper(snr_db=snr) for snr in (0, 10, 20, 30, 40)]
    traces = [crb([[0.8, 0.5, 0.3, 4]], link).matrix.trace() for link in links]
    np.testing.assert_allclose(traces, [2.4e-3, 1.1e-3, 9.1e-4, 5.0e-4, 9.2e-5], rtol=0.04)
