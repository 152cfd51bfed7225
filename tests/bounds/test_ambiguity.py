import dataclasses

import numpy as np
import pytest
from bounds_cases import SMALL_LINKS
from dense import Dense

from afdmkit._errors import InputError
from afdmkit.bounds import ambiguity
from afdmkit.model import Afdm, Layout, Link, Otfs
from afdmkit.search._ambiguity import alias_warning


@pytest.mark.parametrize("name", ["afdm", "odd_centered", "plugin", "window"])
def test_a_grid_matches_the_dense_inner_products(name):
    link, dopplers, delays = SMALL_LINKS[name], np.array([-1.2, 0, 0.4]), np.array([0.7, 2, 3.1, 5])
    echo = Dense(link).echo
    expected = [[np.vdot(echo(k, d), echo(0.3, 2.5)) for d in delays] for k in dopplers]
    grid = ambiguity(link, dopplers[:, None], delays, 0.3, 2.5)
    np.testing.assert_allclose(grid, expected, atol=1e-7)
    np.testing.assert_allclose(ambiguity(link, 0.3, 2.5, dopplers[:, None], delays), grid.conj())


def test_refusals():
    with pytest.raises(InputError, match="For a grid"):
        ambiguity(Link.paper(), np.zeros(3), np.zeros(4))
    with pytest.raises(InputError, match="finite real"):
        ambiguity(Link.paper(), np.nan, 0)
    with pytest.raises(InputError, match="cyclic"):
        ambiguity(dataclasses.replace(Link.paper(), waveform=Afdm(256, 0.1234)), 0, 0)


def test_none_of_the_papers_pilots_is_aliased():
    lengths = [*range(1, 20), 21, 23, 25, 28, 32, 36, 42, 51, 64]
    assert not any(alias_warning(Link.paper(pilot_length=length)) for length in lengths)


def test_an_ofdm_comb_aliases_only_if_the_box_holds_its_period():
    comb = dataclasses.replace(Link.paper(), waveform=Afdm(256, 0, 0), l_max=4)
    assert "0.00 Doppler bins and 3.01 delay bins" in alias_warning(comb)
    assert alias_warning(dataclasses.replace(comb, l_max=2)) is None


def test_one_ofdm_pilot_says_nothing_of_delay():
    link = dataclasses.replace(Link.paper(pilot_length=1), waveform=Afdm(256, 0, 0))
    assert alias_warning(link).startswith("aliased pilot")


def test_otfs_aliases_in_doppler_beyond_its_grid():
    link = Link(Otfs(64, 16), Layout.place(64, [1]), k_max=2, l_max=3)
    assert "4.00 Doppler bins" in alias_warning(link)
    assert alias_warning(dataclasses.replace(link, k_max=1)) is None
