import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from afdmkit._errors import InputError
from afdmkit.model import Layout, complex_normal, zadoff_chu


@pytest.mark.parametrize(("length", "root"), [(2, 1), (3, 2), (16, 15), (51, 50), (63, 25)])
def test_zadoff_chu_is_its_formula_and_has_no_sidelobes(length, root):
    values, m = zadoff_chu(length, root), np.arange(length)
    assert_allclose(values, np.exp(-1j * np.pi * root * m * (m + length % 2) / length), atol=1e-11)
    assert_allclose(abs(np.fft.fft(values)), np.sqrt(length))
    assert_array_equal(zadoff_chu(length), zadoff_chu(length, length - 1))


def test_the_default_comb_and_its_cyclic_guards():
    layout = Layout.place(14, [1, 1j, -1], power_db=20, guard=1)
    assert_allclose(layout.pilot, [10, 0, 0, 0, 10j, 0, 0, 0, -10, 0, 0, 0, 0, 0])
    assert_array_equal(np.flatnonzero(layout.data), [2, 6, 10, 11, 12])


@pytest.mark.parametrize("seed", range(30))
def test_frames_hold_pilots_data_and_guards_where_they_belong(seed):
    rng = np.random.default_rng(seed)
    n, length, guard, superimposed = (
        int(value) for value in rng.integers([6, 0, 0, 0], [40, 6, 5, 2])
    )
    places, values = rng.choice(n, length, replace=False), complex_normal(rng, (length,))
    layout = Layout.place(n, values, places, power_db=0, guard=guard, superimposed=superimposed)
    gaps = [min((min((i - p) % n, (p - i) % n) for p in places), default=n) for i in range(n)]
    data = [i for i, gap in enumerate(gaps) if gap > guard or (gap == 0 and superimposed)]
    symbols = complex_normal(rng, (2, 3, len(data)))
    expected = np.zeros((2, 3, n), complex)
    expected[..., data] = symbols
    expected[..., places] += values
    assert_array_equal(layout.frame(symbols), expected)


def test_layouts_are_values():
    pilot, data = np.array([1, 0j]), np.array([False, True])
    layout = Layout(pilot, data)
    assert len({layout, Layout.place(2, [1], power_db=0), Layout(pilot.conj(), data)}) == 1
    assert layout != Layout(2 * pilot, data)
    assert layout != Layout(pilot, ~data)
    assert layout != Layout.place(2, [1], power_db=0, constellation="bpsk")
    pilot[0] = 5
    assert layout.pilot[0] == 1
    with pytest.raises(ValueError, match="read-only"):
        layout.data[0] = True


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: Layout(np.ones(3), np.ones(4)), r"both have shape \(N,\)"),
        (lambda: Layout.place(8, [np.inf]), "must be finite"),
        (lambda: Layout.place(8, np.ones(9)), "at most n = 8 values"),
        (lambda: Layout.place(8, [1], guard=-1), "guard must be from 0 to n = 8"),
        (lambda: Layout.place(8, [1], power_db=1e4), "from -300 to 300 dB"),
        (lambda: Layout.place(8, [1, 1], [0]), "2 pilot values need 2 indices"),
        (lambda: Layout.place(8, [1], [8]), "from 0 to 7"),
        (lambda: Layout.place(8, [1], [0.5]), "whole numbers"),
        (lambda: Layout.place(8, [1, 1], [3, 3]), "distinct"),
        (lambda: Layout.place(8, [1]).frame(np.ones(8)), "holds 7 data symbols, not 8"),
        (lambda: zadoff_chu(12, 3), "coprime root, such as 11"),
        (lambda: zadoff_chu(-1), "at least 0"),
    ],
)
def test_bad_input_is_refused(call, message):
    with pytest.raises(InputError, match=message):
        call()
