import pickle
from pathlib import Path
from typing import Literal

import numpy as np
import pytest

import afdmkit
import afdmkit_blocks as blocks
from afdmkit import Block, Graph, InputError, Port, Stream, param
from afdmkit.engine._block import parameters_of
from afdmkit.engine._registry import registry


class Join(Block):
    inputs = (Port("a"), Port("b"))

    def work(self, a, b):
        return a + b


class Sieve(Block):
    variable_rate = True


class Tuned(Block):
    level: float = param(1.0, "A level.", ge=0, le=10, unit="V")
    taps: list[int] = param([1], ge=0)
    mode: Literal["fast", "exact"] = "fast"
    count: int | Literal["auto"] = param("auto", gt=0)
    file: str = param("", path=True)


def ones(count=4):
    return blocks.ArraySource(np.ones(count))


def joined(first, second):
    join = Join()
    return Graph().connect(*first, join["a"]).connect(*second, join["b"]).record("out", join)


def looped():
    join, head = Join(), blocks.Head(3)
    return Graph().connect(ones(), join["a"], head, join["b"]).record("out", join)


def split(source, *branch):
    return joined([source, *branch], [source])


@pytest.mark.parametrize(
    ("graph", "message"),
    [
        (lambda: Graph(), "has no blocks"),
        (
            lambda: Graph().connect(ones(), Join(), blocks.ArraySink()),
            r"join.b \(any kind\) is not connected",
        ),
        (lambda: Graph().connect(ones(), blocks.Head(1)), "head.out leads nowhere"),
        (lambda: Graph().connect(blocks.ArraySink(), ones()), "array_sink has no outputs"),
        (lambda: Graph().connect(blocks.Bits(), blocks.ArraySink()), "would never end. Put a head"),
        (
            lambda: Graph().connect(blocks.Bits(), Sieve(), blocks.ArraySink()),
            "array_sink would never end",
        ),
        (lambda: Graph().connect(blocks.Afdm(), blocks.ArraySink()), "carries only facts"),
        (lambda: Graph().connect(ones(), "nowhere"), "unknown block 'nowhere'"),
        (lambda: Graph().connect(ones(), blocks.Head), r"Call it: Head\(\)"),
        (lambda: Graph().connect(ones(), abs), "Wrap a function"),
        (lambda: Graph().connect(ones(), Join()["c"]), "unknown join port 'c'"),
        (
            lambda: Graph().connect(blocks.Head(1, name="x"), blocks.Head(1, name="x")),
            "already has a block named",
        ),
        (lambda: Graph().record("a/b", ones()), "cannot name a stream"),
        (lambda: Graph().record("a", ones()).record("a", ones()), "recorded already"),
        (
            lambda: Graph().record("a", blocks.ArraySource(np.ones((2, 2))), metric=True),
            "one real number per item",
        ),
        (
            lambda: Graph().connect(ones(), sink := blocks.ArraySink()).connect(ones(), sink),
            "is fed already",
        ),
        (lambda: joined([ones(4)], [ones(5)]), "a gets 4 items.*b gets 5 items"),
        (lambda: joined([ones(4), Sieve()], [ones(4)]), "a varying count"),
        (lambda: split(blocks.Bits(), blocks.Repeat(2)), "come from bits at different rates"),
        (lambda: split(ones(), Sieve()), "different rates"),
        (looped, "join -> head -> join is a loop|head -> join -> head is a loop"),
    ],
)
def test_bad_graphs_are_refused_before_any_work(graph, message):
    with pytest.raises(InputError, match=message):
        afdmkit.run(graph())


def test_a_kind_mismatch_names_both_ports_and_the_converter():
    source = blocks.ArraySource(np.ones((1, 266), complex), kind="time frames")
    graph = Graph().connect(source, blocks.Joint(), blocks.ArraySink())
    with pytest.raises(InputError) as error:
        afdmkit.run(graph)
    assert "array_source.out (time frames, 266 complex128) to joint.in (DAFT frames)" in str(
        error.value
    )
    assert "A demodulator block converts" in str(error.value)


@pytest.mark.parametrize(
    ("given", "message"),
    [
        ({"level": 11}, r"level must be a number from 0 to 10 \(V\), not 11"),
        ({"level": float("nan")}, "not nan"),
        ({"level": True}, "not True"),
        ({"level": "3"}, "not '3'"),
        ({"taps": [1, -1]}, "each entry a whole number of at least 0"),
        ({"mode": "quick"}, "one of 'fast', 'exact'"),
        ({"count": 2.5}, "a whole number above 0 or 'auto'"),
        ({"levle": 1}, "Did you mean 'level'"),
    ],
)
def test_parameters_are_checked(given, message):
    with pytest.raises(InputError, match=message):
        Tuned(**given)


def test_parameters_take_what_python_users_pass():
    block = Tuned(level=np.int64(3), taps=np.arange(2), mode="EXACT", count=1e3, file=Path("a"))
    assert (block.level, block.taps, block.mode, block.count, block.file) == (
        3,
        [0, 1],
        "exact",
        1000,
        "a",
    )
    assert pickle.loads(pickle.dumps(block)).taps == [0, 1]
    assert Tuned().taps is not Tuned().taps


def test_every_stock_limit_is_enforced_and_stated():
    checked = 0
    for block in registry().blocks.values():
        for parameter in parameters_of(block).values():
            for limit, step in ((parameter.ge, -1), (parameter.gt, 0), (parameter.le, 1)):
                if limit is not None and np.isfinite(limit):
                    with pytest.raises(InputError, match=f"{parameter.name} must be") as error:
                        parameter.validate(limit + step)
                    assert f"{limit:.12g}" in str(error.value)
                    checked += 1
    assert checked > 100


def test_blocks_are_callable_without_a_graph():
    assert blocks.Repeat(2)([1, 2]).tolist() == [1, 1, 2, 2]
    noisy = blocks.Noise(snr_db=10)(np.zeros((200, 100)), seed=3)
    assert np.var(noisy) == pytest.approx(0.1, rel=0.05)


def test_streams_refuse_what_a_capture_could_not_hold():
    with pytest.raises(InputError, match="hold numbers"):
        Stream("items", object)
    with pytest.raises(InputError, match="over the limit of 256 MB"):
        Stream("items", float, (10**5, 10**5))


def test_lists_stand_for_complex_numbers_tuples_and_arrays():
    class Rich(Block):
        gain: complex = 1j
        span: tuple[int, int] = (0, 1)
        taps: np.ndarray = param(np.ones(1))

    block = Rich(gain=[0, 2], span=[3, 4], taps=[1, 2, 3])
    assert (block.gain, block.span, block.taps.shape, Rich(gain=2).gain) == (2j, (3, 4), (3,), 2)


@pytest.mark.parametrize(
    ("body", "message"),
    [
        ({"step": param(0.1)}, "step needs a type"),
        ({"limit": 1.0, "__annotations__": {"limit": float}}, "every block uses the name limit"),
        ({"batch": param(1), "__annotations__": {"batch": int}}, "every block uses the name batch"),
    ],
)
def test_faulty_declarations_are_refused(body, message):
    with pytest.raises(InputError, match=message):
        type("Faulty", (Block,), body)()


def test_a_description_must_fit_its_port():
    class Mislabelled(Block):
        outputs = (Port("out", "bits"),)

        def describe(self, items):
            return items

    with pytest.raises(InputError, match=r"\(bits\) is described as items"):
        afdmkit.run(Graph().connect(ones(), Mislabelled(), blocks.ArraySink()))


@pytest.mark.parametrize(
    ("forward", "message"), [(np.fft.ifft, "not unitary"), (np.flip, "not unitary|not undo")]
)
def test_a_waveform_must_be_unitary(forward, message):
    class Sloppy(afdmkit.model.Ofdm):
        def to_time(self, symbols):
            return forward(symbols)

    class Plugin(afdmkit.WaveformBlock):
        def build(self):
            return Sloppy(self.n)

    with pytest.raises(InputError, match=message):
        afdmkit.run("link", {"waveform": Plugin})
