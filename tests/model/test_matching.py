from itertools import permutations

import numpy as np
import pytest
from numpy.testing import assert_array_equal

from afdmkit.model import match_targets


def best_assignment(estimates, truth):
    """Every way to pair as many as can be paired, tried in turn."""
    found, wanted = (np.flatnonzero(~np.isnan(rows[:, 2])) for rows in (estimates, truth))

    def cost(choice):
        pairs = [(target, row) for target, row in zip(wanted, choice, strict=True) if row >= 0]
        return sum(np.sum((truth[target, 2:] - estimates[row, 2:]) ** 2) for target, row in pairs)

    rows = np.full(len(truth), -1)
    options = [*found, *[-1] * (len(wanted) - len(found))]
    rows[wanted] = min(permutations(options, len(wanted)), key=cost)
    return rows


@pytest.mark.parametrize("targets", [1, 2, 4])
@pytest.mark.parametrize("steps", [1, 3, 4])
def test_matching_agrees_with_brute_force(steps, targets):
    rng = np.random.default_rng(10 * steps + targets)
    estimates, truth = rng.normal(size=(60, steps, 4)), rng.normal(size=(60, targets, 4))
    estimates[rng.random((60, steps)) < 0.25] = np.nan
    truth[rng.random((60, targets)) < 0.1] = np.nan
    expected = [best_assignment(*pair) for pair in zip(estimates, truth, strict=True)]
    assert_array_equal(match_targets(estimates, truth), expected)
    shared = [best_assignment(frame, truth[0]) for frame in estimates]
    assert_array_equal(match_targets(estimates, truth[0]), shared)


def test_no_frames_give_no_matches():
    assert match_targets(np.zeros((0, 2, 4)), np.zeros((3, 4))).shape == (0, 3)
