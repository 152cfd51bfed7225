import numpy as np
import pytest
from numpy.testing import assert_array_equal
from textbook import symbol_channel, waveforms

from afdmkit._errors import InputError
from afdmkit.model import Afdm, Layout, Link, embedded_guard
from afdmkit.model._guards import reach


def couplings(waveform, dopplers, delays):
    """Whether any whole-bin path takes a sent subcarrier (column) to a received one (row)."""
    paths = [[[1, 0, doppler, delay]] for doppler in dopplers for delay in delays]
    return sum(abs(symbol_channel(path, waveform)) for path in paths) > 1e-9


@pytest.mark.parametrize("name", waveforms(64))
def test_reach_and_guards_follow_the_dense_channel(name):
    waveform, sent = waveforms(64)[name], np.isin(np.arange(64), [2, 3, 41])
    paths = range(-1, 2), range(3)
    coupled = couplings(waveform, *paths)
    assert_array_equal(reach(waveform, sent, *paths), coupled @ sent)
    assert_array_equal(reach(waveform, sent, *paths, backward=True), sent @ coupled)
    assert_array_equal(embedded_guard(waveform, sent, 1, 1.5, 0), coupled @ sent @ coupled)


@pytest.mark.parametrize(("k_max", "l_max", "k_nu"), [(1, 10, 4), (2, 3, 0), (0, 0, 0)])
def test_the_afdm_guard_has_the_classic_width(k_max, l_max, k_nu):
    offsets = np.arange(256) - 128
    guard = embedded_guard(Afdm.for_doppler(256, k_max, k_nu), offsets == 0, k_max, l_max, k_nu)
    assert_array_equal(guard, abs(offsets) <= (l_max + 1) * (2 * (k_max + k_nu) + 1) - 1)


@pytest.mark.parametrize("margin", [0, 0.5, 1])
@pytest.mark.parametrize("name", ["afdm", "ofdm", "ocdm", "otfs"])
def test_the_window_is_what_no_data_reaches(name, margin):
    waveform, pilot = waveforms(96)[name], np.eye(96)[20]
    layout = Layout(pilot, ~embedded_guard(waveform, pilot != 0, 1, 2, 1))
    link = Link(waveform, layout, l_max=2, k_nu=1, search_margin=margin, window=True)
    extra = int(margin)
    coupled = couplings(waveform, range(-2 - extra, 3 + extra), range(-extra, 3 + extra))
    assert_array_equal(link.observed, ~(coupled @ layout.data))


def test_guards_and_windows_that_cannot_exist_are_refused():
    with pytest.raises(InputError, match="guard needs a cyclic prefix"):
        embedded_guard(Afdm(65, 0.01), np.arange(65) == 0, 1, 2, 1)
    with pytest.raises(InputError, match="window needs a cyclic prefix"):
        _ = Link.paper(n=255, pilot_length=1, guard=120, window=True).observed
    with pytest.raises(InputError, match="window holds no pilot echo"):
        _ = Link.paper(window=True).observed
