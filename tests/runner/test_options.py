"""`run`, `start` and `replay` spell out their keywords for their readers, and must agree."""

import inspect

import pytest

import afdmkit
from afdmkit.runner._run import Options


@pytest.mark.parametrize("other", [afdmkit.start, afdmkit.replay, Options])
def test_a_keyword_has_the_type_and_default_that_it_has_in_run(other):
    theirs, ours = (inspect.signature(one).parameters for one in (other, afdmkit.run))
    assert {"output", "force", "resume", "workers", "scheduler"} <= theirs.keys()
    for name in theirs.keys() & ours.keys():
        assert theirs[name].annotation == ours[name].annotation, name
        assert theirs[name].default == ours[name].default, name


def test_run_offers_every_option():
    assert (
        inspect.signature(Options).parameters.keys()
        <= inspect.signature(afdmkit.run).parameters.keys()
    )
