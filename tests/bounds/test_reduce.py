import numpy as np
import pytest
from bounds_cases import reference

from afdmkit._errors import InputError
from afdmkit.bounds import reduce, reduce_physical, sequential_bounds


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


def test_refusals():
    with pytest.raises(InputError, match="4P"):
        reduce(np.eye(6))
    with pytest.raises(InputError, match="positive"):
        reduce_physical(np.eye(4), 256, 0, 1e9)
    with pytest.raises(InputError, match="negative variance"):
        reduce_physical(-np.eye(4), 256, 1e6, 1e9)
