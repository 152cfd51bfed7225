import numpy as np
import pytest
from numpy.testing import assert_allclose
from textbook import symbol_channel

import afdmkit
from afdmkit import Graph, InputError, link_of
from afdmkit.plots import plot
from afdmkit_blocks import Afdm, Epa


def test_the_image_is_the_matrix_of_the_chosen_scene():
    capture = afdmkit.run("ber", {"n": 32, "scenes": 2, "profile": "etu"}, workers=1)
    waveform = link_of(capture.stream("y").description).waveform
    expected = abs(symbol_channel(capture.stream("truth")[1], waveform, "centered"))
    (image,) = plot(capture, "channel", scene=1).axes[0].images
    assert_allclose(10 ** (np.asarray(image.get_array()) / 20), expected, atol=1e-10)


def test_a_large_matrix_keeps_its_thin_lines():
    capture = afdmkit.run("ber", {"n": 600, "scenes": 1, "profile": "awgn"}, workers=1)
    (image,) = plot(capture, "channel").axes[0].images
    assert_allclose(10 ** (np.asarray(image.get_array()) / 20), np.eye(300), atol=1e-9)


def test_fractional_delays_need_their_delay_model():
    capture = afdmkit.run(Graph().connect(Afdm(), Epa()).record("truth", "epa"), workers=1)
    with pytest.raises(InputError, match="which delay model"):
        plot(capture, "channel")
