import tracemalloc

import numpy as np
import pytest
from chains import through

import afdmkit
from afdmkit import Block, Graph, Group, Port, RunError, Stream, Tag, param
from afdmkit_blocks import ArraySink, ArraySource, Function, Head, Repeat

BATCHES = [1, 7, 1000, None]


class Counter(Block):
    inputs = ()
    width: int = 1

    def describe(self):
        return Stream("items", float, (self.width,))

    def work(self):
        return np.arange(self.batch.count)[:, None] + np.full(self.width, float(self.batch.start))


class Uniform(Counter):
    def work(self):
        return self.batch.draw(lambda rng, count: rng.random((count, self.width)))


class Sum(Block):
    size: int

    def rates(self):
        return {"in": self.size}

    def work(self, items):
        return items.reshape(-1, self.size, *items.shape[1:]).sum(axis=1)


class Add(Block):
    inputs = (Port("a"), Port("b"))

    def work(self, a, b):
        return a + b


class RunningTotal(Block):
    stateful = True

    def start(self):
        self.total = 0

    def work(self, items):
        totals = self.total + items.cumsum(axis=0)
        self.total = totals[-1]
        return totals


class KeepAbove(Block):
    variable_rate = True
    level: float

    def work(self, items):
        return items[items.reshape(len(items), -1)[:, 0] > self.level]

    def finish(self):
        return None


class MarkOdd(Block):
    def work(self, items):
        for place in np.flatnonzero(items % 2):
            self.batch.tag(place, "odd", items[place])
        return items


class Discard(Block):
    outputs = ()

    def work(self, items):
        return None


@pytest.mark.parametrize("batch", BATCHES)
@pytest.mark.parametrize("seed", range(8))
def test_random_chains_equal_whole_array_arithmetic(seed, batch):
    rng = np.random.default_rng(seed)
    items = expected = rng.integers(-9, 10, 360).astype(float)
    blocks = []
    for choice, size in zip(rng.integers(5, size=5), rng.integers(2, 5, size=5), strict=True):
        size = int(size)
        if choice == 0:
            blocks, expected = [*blocks, Repeat(size)], expected.repeat(size)
        elif choice == 1:
            whole = len(expected) // size * size
            blocks += [Head(whole), Sum(size)]
            expected = expected[:whole].reshape(-1, size).sum(axis=1)
        elif choice == 2:
            blocks, expected = [*blocks, RunningTotal()], expected.cumsum()
        elif choice == 3:
            blocks, expected = [*blocks, KeepAbove(-3)], expected[expected > -3]
        else:
            blocks, expected = [*blocks, Head(100 * size)], expected[: 100 * size]
    np.testing.assert_array_equal(through(items, *blocks, batch=batch).items, expected)


@pytest.mark.parametrize("batch", BATCHES)
def test_branches_that_change_rate_meet_again(batch):
    source, add, graph = ArraySource(np.arange(120.0)), Add(), Graph()
    graph.connect(source, Sum(12), Repeat(12), add["a"]).connect(source, add["b"])
    found = afdmkit.run(graph.record("out", add), batch=batch)["out"]
    items = np.arange(120.0)
    np.testing.assert_array_equal(found, items + items.reshape(-1, 12).sum(axis=1).repeat(12))


def test_an_endless_source_lasts_as_long_as_the_finite_one():
    counter, add, graph = Counter(), Add(), Graph()
    graph.connect(counter, add["a"]).connect(ArraySource(np.ones((5, 1))), Repeat(3), add["b"])
    result = afdmkit.run(graph.record("count", counter).record("sum", add))
    assert result["count"].ravel().tolist() == list(range(15))
    assert result["sum"].ravel().tolist() == list(range(1, 16))


def test_a_head_shortens_only_its_own_branch():
    source, head = ArraySource(np.arange(50)), Head(3)
    graph = Graph().connect(source, head).record("all", source).record("first", head)
    result = afdmkit.run(graph, batch=7)
    assert (len(result["all"]), len(result["first"])) == (50, 3)


def test_an_empty_source_gives_an_empty_stream():
    assert through(np.ones((0, 4)), Repeat(2)).items.shape == (0, 4)


def test_a_partial_last_group_is_reported():
    with pytest.warns(UserWarning, match="last 2 of 10 are left out"):
        assert through(np.ones(10), Sum(4)).items.tolist() == [4, 4]


@pytest.mark.parametrize("batch", BATCHES)
def test_tags_travel_with_their_items(batch):
    items = np.array([0, 0, 0, 3, 0, 0, 5, 0])
    assert through(items, MarkOdd(), Repeat(3), batch=batch).tags == [
        Tag(9, "odd", 3),
        Tag(18, "odd", 5),
    ]
    assert through(items, MarkOdd(), Sum(4), batch=batch).tags == [
        Tag(0, "odd", 3),
        Tag(1, "odd", 5),
    ]


def draws(name="noise", seed=0, batch=None, beside=False, width=3000):
    graph, head = Graph(), Head(40)
    if beside:
        graph.connect(Uniform(name="other"), Head(9), ArraySink())
    graph.connect(Uniform(name=name, width=width), head).record("out", head)
    return afdmkit.run(graph, seed=seed, batch=batch)["out"]


def test_draws_depend_on_seed_name_and_position_only():
    usual = draws()
    for same in (draws(batch=1), draws(batch=7), draws(batch=1000), draws(beside=True)):
        np.testing.assert_array_equal(same, usual)
    for other in (draws(name="hiss"), draws(seed=1)):
        assert not (other == usual).any()
    assert len(np.unique(usual)) == usual.size


def test_two_draws_in_one_call_are_independent():
    class Twice(Counter):
        def work(self):
            first, second = (
                self.batch.draw(lambda rng, count: rng.random((count, 1))) for _ in "ab"
            )
            return first - second

    sink = ArraySink()
    afdmkit.run(Graph().connect(Twice(), Head(4000), sink))
    assert sink.items.var() == pytest.approx(1 / 6, rel=0.1)


@pytest.mark.parametrize(
    "slow_branch",
    [
        lambda: [Function(lambda items: items[:, :1]), Sum(20_000)],
        lambda: [KeepAbove(1e9)],
        lambda: [KeepAbove(-1), Repeat(2)],
    ],
)
def test_memory_is_bounded_when_one_branch_lags(slow_branch):
    head, graph = Head(20_000), Graph()
    graph.connect(Counter(width=1000), head, *slow_branch(), Discard()).connect(head, Discard())
    tracemalloc.start()
    afdmkit.run(graph)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 0.1 * 20_000 * 1000 * 8


class Scale(Group):
    factor: float = param(2.0, ge=0)
    inputs = (Port("in"),)

    def build(self, graph):
        gain, add = Function(lambda items: (self.factor - 1) * items), Add()
        graph.connect(gain, add["a"])
        return {"in": [gain, add["b"]], "out": add}


class ScaleTwice(Group):
    def build(self, graph):
        first, second = Scale(factor=3), Scale(factor=5)
        graph.connect(first, second)
        return {"in": first, "out": second}


def test_groups_nest_and_take_settings():
    assert through([1.0, 2.0], ScaleTwice()).items.tolist() == [15, 30]
    scale = Scale()
    graph = Graph().connect(ArraySource([1.0]), scale).record("out", scale)
    assert afdmkit.run(graph, {"scale.factor": 7})["out"].tolist() == [7]


def test_a_failure_names_the_block_and_the_item():
    def fussy(items):
        if (items == 37).any():
            raise ZeroDivisionError("not this one")
        return items

    with pytest.raises(
        RunError, match=r"'picky' failed on item 37: ZeroDivisionError: not this one"
    ):
        through(np.arange(100), Function(fussy, name="picky"))


@pytest.mark.parametrize(
    "remember",
    [lambda block: block.seen.append(1), lambda block: setattr(block, "calls", block.calls + 1)],
)
def test_undeclared_state_is_refused(remember):
    class Forgetful(Block):
        def describe(self, items):
            self.seen, self.calls = [], 0
            return items

        def work(self, items):
            remember(self)
            return items

    with pytest.raises(RunError, match="stateful = True"):
        through(np.ones(3), Forgetful())


@pytest.mark.parametrize(
    ("result", "message"),
    [
        (lambda items: items[1:], r"shape \(4,\), but at item 0 it returned \(3,\)"),
        (lambda items: None, "returned NoneType"),
        (lambda items: items * 1j, "must return float64"),
        (lambda items: items.__iadd__(1), "copy one before changing it"),
    ],
)
def test_outputs_are_held_to_their_description(result, message):
    class Careless(Block):
        def work(self, items):
            return result(items)

    with pytest.raises(RunError, match=message):
        through(np.ones(4), Careless())
