"""The checks that every block must pass."""

import json
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from typing import Any

import numpy as np

from afdmkit._arrays import blas_threads
from afdmkit._errors import InputError, RunError, unknown
from afdmkit.capture._manifest import as_data
from afdmkit.capture._reader import contents_of
from afdmkit.engine._block import Block, constructor_arguments, parameter_values
from afdmkit.engine._plan import Plan
from afdmkit.engine._registry import check_declarations, explain
from afdmkit.engine._scheduler import Scheduler
from afdmkit.engine._stream import Stream
from afdmkit.model import Waveform, complex_normal
from afdmkit.roles._facts import link_of
from afdmkit.roles._profile import Profile
from afdmkit.runner._run import Options, execute
from afdmkit.runner._study import prepare
from afdmkit.testing._bench import Bench
from afdmkit.testing._differences import difference
from afdmkit.testing._signals import Collector, Signal, signal_for
from afdmkit.testing._worker import run_on_worker

_SEED = 1
_LARGE_BATCH = 1000
# Seven divides no usual length, so its batches end in the middle of scenes and bursts.
_SMALL_BATCHES = (7, 1)
# At the paper's rate, the prefix is too short for most profiles.
_LINK_FOR_PROFILES = {"sample_rate": 1e6, "carrier": 4e9, "l_max": 20}

_DECLARED = "declared shapes and types"
_UNCHANGED = "inputs left unchanged"
_BATCH_SIZE = "independence of batch size"
_REPEATABLE = "repeatability"
_RECORDING = "survival of recording"
_WORKER = "survival of a worker process"


def check_block(
    block: Block,
    inputs: Mapping[str, Any] | None = None,
    settings: Mapping[str, Any] | None = None,
    *,
    tolerance: float = 1e-9,
) -> None:
    """Test a block of your own, and raise an AssertionError at the first check that it fails.

    The block must give the shapes and types that it declares, and leave its inputs unchanged. Its
    results must be the same in a second run, with any batch size, read back from a capture, and in
    a worker process. A sink's results are its public arrays and numbers.

    Args:
        block: The block, with its parameters set.
        inputs: What to feed to a port, by its name. By default a port gets 16 frames' worth of its
            kind from the `link` flowgraph, and a port of any kind gets received DAFT frames. Give
            another kind such as "samples", an array, a pair (Stream, array), a Stream for a
            facts-only port, or None to leave the port open.
        settings: Changes to the `link` flowgraph, as for `afdmkit.run`.
        tolerance: Results count as equal within this share of their largest value.

    Examples:
        >>> from afdmkit import Block
        >>> from afdmkit.testing import check_block
        >>> class Centre(Block):
        ...     def work(self, items):
        ...         return items - items.mean(axis=0)  # A mistake: this mixes the items of a batch.
        >>> check_block(Centre())  # doctest: +ELLIPSIS
        Traceback (most recent call last):
        AssertionError: Centre fails the check of independence of batch size: ...
    """
    if not isinstance(block, Block):
        raise InputError(f"check_block takes a block, such as Gain(), not {block!r}.")
    if not isinstance(inputs, Mapping | None):
        raise InputError('inputs go by port name, such as {"in": array}.')
    if not 0 <= tolerance < 1:
        raise InputError(f"tolerance must be at least 0 and below 1, not {tolerance!r}.")
    with _checking(block, _DECLARED):
        check_declarations(type(block))
    ports = [port.name for port in block.inputs]
    for name in (inputs or {}).keys() - ports:
        raise unknown(f"input of {block.name}", name, ports)
    if isinstance(block, Profile):
        settings = {**_LINK_FOR_PROFILES, **(settings or {})}
    with blas_threads().limit(limits=1):
        signals = {
            port.name: signal
            for port in block.inputs
            if (signal := signal_for(port, inputs or {}, settings or {}))
        }
        advice = "If it needs other inputs, give `inputs` or `settings`." if signals else ""
        with _checking(block, _DECLARED, advice):
            bench = Bench(block, signals)
        _Checks(bench, tolerance).run()


class _Fault(Exception):
    """What a block did wrong, and what to change. `check` overrides the one being run."""

    def __init__(self, text: str, check: str | None = None) -> None:
        super().__init__(text)
        self.check = check


@contextmanager
def _checking(block: Block, check: str, advice: str = "") -> Iterator[None]:
    """Turn any error into an AssertionError that names the block and the check that it fails."""
    try:
        yield
    except Exception as error:
        ours = isinstance(error, _Fault | InputError | RunError)
        text = str(error) if ours else explain(error)
        # The engine finds two faults by itself, whichever check is running.
        if "read-only" in text:
            check, advice = _UNCHANGED, ""
        elif "stateful = True" in text:
            check = _BATCH_SIZE
        if isinstance(error, _Fault):
            check, advice = error.check or check, ""
        message = f"{type(block).__name__} fails the check of {check}: {text} {advice}"
        raise AssertionError(message.strip()) from (error.__cause__ if ours else error)


class _Checks:
    """Each check runs the block in another way, and compares the results with the first run's."""

    def __init__(self, bench: Bench, tolerance: float) -> None:
        self._bench, self._block, self._tolerance = bench, bench.block, tolerance
        self._expected: dict[str, Signal] = {}

    def run(self) -> None:
        for name, check in (
            (_DECLARED, self._declarations),
            (_REPEATABLE, self._repeatability),
            (_BATCH_SIZE, self._batch_sizes),
            (_BATCH_SIZE, self._late_start),
            (_RECORDING, self._recording),
            (_RECORDING, self._stored_parameters),
            (_WORKER, self._worker),
        ):
            with _checking(self._block, name):
                check()

    def _declarations(self) -> None:
        for stream in self._bench.outputs.values():
            if stream.kind == "waveform":
                _check_transform(link_of(stream).waveform)
        self._expected = self._results(self._bench.plan(_LARGE_BATCH))
        arrays = [signal.items for signal in self._expected.values() if signal.items is not None]
        if self._block.outputs and all(np.isnan(items).all() for items in arrays):
            raise _Fault(
                "it gave no items, or only NaN, so there is nothing to check. "
                "Give `inputs` that it responds to."
            )

    def _repeatability(self) -> None:
        self._require_same(
            self._results(self._bench.plan(_LARGE_BATCH)),
            "in a second run with the same seed",
            "Draw with self.batch.draw() in work(), or from a seed parameter elsewhere, and "
            "reset all state in start().",
        )

    def _batch_sizes(self) -> None:
        for size in _SMALL_BATCHES:
            self._require_same(
                self._results(self._bench.plan(size)),
                f"with batches of {size} in place of {_LARGE_BATCH}",
                "Never reduce over the item axis, count positions from self.batch.start, draw with "
                "self.batch.draw(), and keep what spans batches as state. If this is only "
                "rounding, raise `tolerance`.",
            )

    def _late_start(self) -> None:
        """A worker or a resumed run starts in the middle, with no memory of earlier items."""
        plan = self._bench.plan(_LARGE_BATCH)
        if not plan.steps or plan.steps < 2:
            return
        steps = range(int(plan.steps) // 2, int(plan.steps))
        found = self._results(plan, steps)
        for key, feed in plan.recorded.items():
            first = steps.start * plan.items_per_step(feed)
            early, late = self._expected[key], found[key]
            assert early.items is not None and late.items is not None
            late.items = np.concatenate([early.items[:first], late.items])
            late.tags[:0] = [tag for tag in early.tags if tag.position < first]
        self._require_same(
            found,
            "in a run that starts halfway",
            "It remembers earlier items: declare `stateful = True`. If it keeps a random "
            "generator, use self.batch.draw() in its place.",
        )

    def _recording(self) -> None:
        found = {}
        with execute(prepare(self._bench.graph(), _SEED), Options(workers=1)) as capture:
            for key, entry in contents_of(capture).manifest.entries.items():
                stored, stream = contents_of(capture).stored(key), self._expected[key].stream
                # A block among the facts is looked up by name, and may not be installed yet.
                plain = {
                    name: value
                    for name, value in entry.facts.items()
                    if not isinstance(stream.facts[name], Block)
                }
                read = entry.model_copy(update={"facts": plain}).stream()
                found[key] = Signal(stream.derive(**read.facts), stored[:], stored.tags)
        self._require_same(
            found, "read back from a capture", "Keep facts and tags to numbers and text."
        )

    def _stored_parameters(self) -> None:
        """A replay builds the block again, from the parameters in the capture."""
        stored = json.dumps(as_data(constructor_arguments(self._block)))
        if '"not_stored"' in stored:
            return
        advice = (
            "Keep all that configures it in parameters of numbers, text and lists, and derive "
            "the rest in describe()."
        )
        try:
            twin = type(self._block)(name=self._block.name, **json.loads(stored))
        except (InputError, TypeError) as error:
            raise _Fault(f"a replay could not build it from {stored}: {error} {advice}") from None
        found = self._results(self._bench.plan(_LARGE_BATCH, twin), block=twin)
        self._require_same(found, "built again from its stored parameters", advice)

    def _worker(self) -> None:
        if self._bench.sequential:
            # A graph with such a block never leaves the main process.
            return
        plan = self._bench.plan(_LARGE_BATCH)
        collector = Collector(plan)
        for batch in run_on_worker(plan, self._block, _SEED).batches:
            collector.store(*batch)
        self._require_same(
            collector.signals(),
            "in another process",
            "Keep what work() needs in attributes of the block, not in globals.",
        )

    def _results(
        self, plan: Plan, steps: range | None = None, block: Block | None = None
    ) -> dict[str, Signal]:
        collector = Collector(plan)
        Scheduler(plan, _SEED).run(collector.store, steps)
        for port, feed in self._bench.feeds.items():
            if change := difference({port: feed.signal}, {port: feed.played}, tolerance=0):
                raise _Fault(
                    f"afterwards, its input {change}. Inputs are shared: copy an array before "
                    "changing it, and change a Stream with derive().",
                    _UNCHANGED,
                )
        for key in collector.overwritten():
            raise _Fault(
                f"it overwrote items that it had already returned on {key.partition('/')[2]!r}. "
                "Return a new array from every call of work().",
                _BATCH_SIZE,
            )
        return collector.signals() or _public_values(block or self._block)

    def _require_same(self, found: dict[str, Signal], how: str, advice: str) -> None:
        if change := difference(self._expected, found, self._tolerance):
            raise _Fault(f"{how}, {change}. {advice}")


def _check_transform(waveform: Waveform) -> None:
    symbols = complex_normal(np.random.default_rng(_SEED), (2, waveform.n))
    for transform in (waveform.to_time, waveform.from_time):
        transform(given := symbols.copy())
        if not np.array_equal(given, symbols):
            raise _Fault(f"{transform.__name__}() changes its argument. Copy it first.", _UNCHANGED)


def _public_values(sink: Block) -> dict[str, Signal]:
    """A sink's results: the numbers and arrays that it adds to `Block`, other than parameters."""
    names = {name for name in dir(sink) if not name.startswith("_")}
    values = {name: getattr(sink, name) for name in names - {*dir(Block), *parameter_values(sink)}}
    return {
        name: Signal(Stream("values"), np.array(value, ndmin=1))
        for name, value in values.items()
        if isinstance(value, np.ndarray | np.number | int | float | complex)
        and np.asarray(value).dtype.kind in "biufc"
    }
