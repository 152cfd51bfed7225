"""The two tables on near ties in the manual: where to draw the line, and how often it is met."""

import numpy as np
import pytest

from afdmkit.bounds import _sequential, predict_errors, reduce, sequential_bounds
from afdmkit.estimation import sequential
from afdmkit.model import Link, match_targets, random_targets

pytestmark = pytest.mark.slow


def near_ties(bounds):
    return np.array([flag.startswith("near tie") for flag in bounds.flags])


def scenes_with_a_lead(link, least, most, monkeypatch):
    """16 scenes whose narrowest lead is between `least` and `most` standard deviations."""
    scenes = random_targets(np.random.default_rng(1), 3000)
    powers = (scenes[..., :2] ** 2).sum(axis=2)
    scenes = scenes[powers.min(axis=1) >= 0.03 * powers.max(axis=1)]
    under = {}
    for limit in (least, most):
        monkeypatch.setattr(_sequential, "_TIE_DEVIATIONS", limit)
        under[limit] = near_ties(sequential_bounds(scenes, link))
    return scenes[under[most] & ~under[least]][:16]


def swaps_and_excess(scene, link):
    """The share of frames found in another order, and the worst step's variance over its bound."""
    bounds = sequential_bounds(scene, link, keep_flagged=True)
    found = sequential(link.simulate(scene, 600)[1], link, 3).targets
    order = match_targets(found, bounds.pseudotrue)
    swapped = (order != np.arange(3)).any(axis=1)
    matched = np.take_along_axis(found, order[..., None], axis=1)
    expected = bounds.propagated.diagonal().reshape(3, 4).sum(axis=1)
    return swapped.mean(), (matched.var(axis=0).sum(axis=1) / expected).max()


@pytest.mark.parametrize(
    ("least", "most"), [(0, 0.5), (1, 1.5), (2, 2.5), (2.5, 3), (3, 4), (4, 6)]
)
def test_the_variance_leaves_its_bound_at_leads_under_three_deviations(least, most, monkeypatch):
    cases = [
        (scene, link)
        for link in (Link.paper(pilot_length=3), Link.paper(pilot_length=16))
        for scene in scenes_with_a_lead(link, least, most, monkeypatch)
    ]
    swaps, excess = np.transpose([swaps_and_excess(*case) for case in cases])
    too_high = [case for case, factor in zip(cases, excess, strict=True) if factor > 1.3]
    print(f"lead {least} to {most}: {swaps.mean():.2%} swapped, {len(too_high)} of 32 too high")
    assert len(cases) == 32
    assert (swaps.mean() < 0.001) == (least >= 3)
    if least >= 3:
        assert all(predict_errors(*case, "sequential").warnings[0] for case in too_high)
    elif most <= 1.5:
        assert len(too_high) > 32 / 3


@pytest.mark.parametrize(("pilots", "power_db"), [(1, 30), (3, 30), (16, 30), (64, 30), (3, 0)])
def test_ties_hardly_move_the_median_and_other_flags_are_rare(pilots, power_db):
    link = Link.paper(pilot_length=pilots, pilot_power_db=power_db)
    scenes = random_targets(np.random.default_rng(0), 1000)
    bounds = sequential_bounds(scenes, link, keep_flagged=True)
    tied, totals = near_ties(bounds), reduce(bounds.mcrb)[..., -1].sum(axis=1)
    others = np.mean((np.array(bounds.flags) != "") & ~tied)
    shift = np.nanmedian(totals[~tied]) / np.nanmedian(totals) - 1
    print(f"{pilots} at {power_db} dB: {tied.mean():.1%} tied, {others:.1%} other, {shift:+.1%}")
    assert abs(shift) < 0.1
    assert others < 0.01
