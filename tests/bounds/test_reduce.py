import warnings

import numpy as np
import pytest
from bounds_cases import reference

from afdmkit._errors import InputError
from afdmkit.bounds import mcrb, reduce, reduce_physical, sequential_bounds
from afdmkit.model import Link


def test_steps_reduce_to_the_papers_sums():
    lb = sequential_bounds(*reference("default")).lb
    parts = [lb[:, :2, :2].trace(0, 1, 2).sum(), lb[:, 2, 2].sum(), lb[:, 3, 3].sum()]
    np.testing.assert_allclose(reduce(lb).sum(axis=0), [*parts, sum(parts)])


def test_the_papers_largest_bins_are_its_largest_range_and_velocity():
    matrix = np.diag([0, 0, 1, 100, 0, 0, 4, 1])
    errors = reduce_physical(matrix, 256, 15.36e6, 50e9)
    np.testing.assert_allclose(errors, [[97.7, 648 / 3.6], [9.77, 1296 / 3.6]], rtol=2e-3)
    bistatic = reduce_physical(matrix, 256, 15.36e6, 50e9, bistatic=True)
    np.testing.assert_allclose(bistatic, 2 * errors)


def test_four_targets_with_angles_are_never_silently_read_as_five_without():
    scene = [[1, 0, 0.3, 0.5, -30], [0, 1, -0.4, 1.5, 10], [1, 1, 0, 2.5, 40], [1, 0, 0.6, 3, 0]]
    bound = mcrb(scene, Link.paper(n=64, l_max=3, antennas=2))
    by_column = bound.matrix.diagonal().reshape(4, 5).sum(axis=0)
    expected = [by_column[:2].sum(), *by_column[2:], by_column.sum()]
    with warnings.catch_warnings(action="error"):
        np.testing.assert_allclose(reduce(bound), expected)
        np.testing.assert_allclose(reduce(bound.matrix, columns=5), expected)
        angles = reduce_physical(bound, 64, 1e6, 1e9)[:, 2]
    np.testing.assert_allclose(angles**2, bound.matrix.diagonal()[4::5])
    with pytest.warns(UserWarning, match="could be 4 targets with angles"):
        reduce_physical(bound.matrix, 64, 1e6, 1e9)
    with pytest.raises(InputError, match="have 5 columns"):
        reduce(bound, columns=4)


def test_five_targets_without_angles_keep_their_sums():
    with pytest.warns(UserWarning, match="read as 5 targets") as caught:
        assert reduce(np.eye(20)).tolist() == [10, 5, 5, 20]
    assert caught[0].filename == __file__
    with warnings.catch_warnings(action="error"):
        assert reduce(np.eye(20), columns=4).tolist() == [10, 5, 5, 20]
        assert reduce(np.eye(16)).tolist() == [8, 4, 4, 16]


def test_refusals():
    with pytest.raises(InputError, match="4P"):
        reduce(np.eye(6))
    with pytest.raises(InputError, match="positive"):
        reduce_physical(np.eye(4), 256, 0, 1e9)
    with pytest.raises(InputError, match="negative variance"):
        reduce_physical(-np.eye(4), 256, 1e6, 1e9)
