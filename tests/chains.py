"""Small graphs and comparisons that several test files use."""

import warnings

import numpy as np

import afdmkit
from afdmkit import Graph
from afdmkit.capture._reader import contents_of
from afdmkit_blocks import ArraySink, ArraySource

SMALL = {"n": 64, "l_max": 4, "k_nu": 1, "pilot_length": 5, "targets": 2, "scenes": 6, "frames": 5}


def flags(settings):
    return " ".join(f"--set {name}={value}" for name, value in settings.items())


def through(items, *blocks, kind="items", like=(), **options):
    """The sink after `items` have passed through `blocks`. `like` blocks supply the facts."""
    sink = ArraySink()
    afdmkit.run(Graph().connect(*like, ArraySource(items, kind=kind), *blocks, sink), **options)
    return sink


def quietly(function, *arguments, **options):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", UserWarning)
        return function(*arguments, **options)


def everything(capture):
    """Every stored stream's rows and tags, by path."""
    stored = {
        path: contents_of(capture).stored(path) for path in contents_of(capture).manifest.entries
    }
    return {path: (stream[:], stream.tags) for path, stream in stored.items()}


def assert_identical(one, other):
    one, other = everything(one), everything(other)
    assert one.keys() == other.keys()
    for path, (rows, tags) in one.items():
        np.testing.assert_array_equal(rows, other[path][0], err_msg=path)
        assert tags == other[path][1], path


def assert_prefix(part, whole):
    """Every row of `part` is right. Returns how many it has."""
    whole = everything(whole)
    count = 0
    for path, (rows, tags) in everything(part).items():
        np.testing.assert_array_equal(rows, whole[path][0][: len(rows)], err_msg=path)
        assert tags == [tag for tag in whole[path][1] if tag.position < len(rows)]
        count += len(rows)
    return count
